"""Requests to the query endpoint, and its replies."""

from typing import Literal

import zmq
from pydantic import Field

from shadowgram_protocol.connection import KeyFile, connect
from shadowgram_protocol.messages import Alert, Message

MAX_PAGE = 100


class AlertsRequest(Message):
    """Asks for a `Page` of the journal."""

    request: Literal["alerts"] = "alerts"
    since: int = Field(default=0, ge=0, lt=2**63)
    """The page starts after this sequence."""
    limit: int = Field(default=MAX_PAGE, ge=1)
    """The most alerts wanted. The daemon may send fewer."""


class Page(Message):
    """Alerts from the journal, in order."""

    journal_id: str
    """Names the journal that the sequence numbers belong to."""
    since: int
    """As in the request."""
    sequence: int
    """The last sequence in the journal. If the page ends before it, ask again."""
    alerts: list[Alert]


def ask(
    endpoint: str, request: str, key: KeyFile | None, server_key: KeyFile | None, timeout_s: float
) -> bytes:
    """Return the daemon's reply to one request, or raise `ConnectionError`."""
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        connect(socket, endpoint, key, server_key)
        socket.sndtimeo = socket.rcvtimeo = int(1000 * timeout_s)
        try:
            socket.send_string(request)
            reply: bytes = socket.recv()
        except zmq.Again:
            raise ConnectionError(
                f"no answer from {endpoint} in {timeout_s:g} s: no daemon is there, or it wants other keys"
            ) from None
        return reply
