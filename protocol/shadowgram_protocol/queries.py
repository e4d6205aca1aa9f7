"""Requests to the query endpoint, and its replies."""

from typing import Literal

from pydantic import Field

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
