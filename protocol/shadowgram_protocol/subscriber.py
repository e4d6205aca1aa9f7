"""Receiving every alert once and in order."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Self

import zmq
from pydantic import ValidationError

from shadowgram_protocol import endpoints
from shadowgram_protocol.connection import KeyFile, connect, reconnect
from shadowgram_protocol.messages import Alert, Candidate, Heartbeat
from shadowgram_protocol.queries import AlertsRequest, Page

SILENCE_S = 3.5
_RETRY_S = 1.0
_POLL_S = 0.25
_log = logging.getLogger(__name__)

Received = Alert | Candidate | Heartbeat
_MODELS: dict[bytes, type[Received]] = {
    model.topic.encode(): model for model in (Alert, Candidate, Heartbeat)
}


class Subscriber:
    """A daemon's alerts, with any that were missed fetched from its journal.

        with Subscriber("tcp://127.0.0.1:7411", since=0) as subscriber:
            for alert in subscriber:
                print(alert.id, alert.ra, alert.dec)

    It starts after the sequence `since`, or by default with the next alert. Without `query` it learns
    that endpoint from the heartbeats. `key` is your secret key file, and `server_key` the daemon's
    public one. `warn` is given a sentence when the daemon falls silent, returns, or has lost alerts.
    """

    def __init__(
        self,
        publish: str = endpoints.PUBLISH,
        query: str | None = None,
        *,
        since: int | None = None,
        key: KeyFile | None = None,
        server_key: KeyFile | None = None,
        warn: Callable[[str], object] = _log.warning,
    ) -> None:
        if since is not None and not 0 <= since < 2**63:
            raise ValueError(f"since is {since}, which is not a sequence")
        self.silent = False
        """Whether the daemon's heartbeats have stopped."""
        self.heartbeat: Heartbeat | None = None
        """The latest heartbeat."""
        self._publish, self._keys, self._warn = publish, (key, server_key), warn
        self._query, self._query_is_given = query, query is not None
        self._since = since
        self._accepted = since  # the last sequence put in `_ready`
        self._published = math.inf if since is not None else 0  # the last known to exist
        self._journal_id: str | None = None
        self._ready: deque[Received] = deque()
        self._created = time.monotonic()
        self._give_up_at = self._created + SILENCE_S
        self._asked = -math.inf
        self._unanswered = 0

        self._context = zmq.Context()
        self._live = self._context.socket(zmq.SUB)
        self._journal = self._context.socket(zmq.DEALER)
        self._journal.sndhwm = 2
        self._poller = zmq.Poller()
        self._poller.register(self._live, zmq.POLLIN)
        self._poller.register(self._journal, zmq.POLLIN)
        self._live.subscribe(b"")
        try:
            connect(self._live, publish, *self._keys)
            if query is not None:
                connect(self._journal, query, *self._keys)
        except ConnectionError:
            self.close()
            raise

    def __iter__(self) -> Iterator[Alert]:
        """Yield alerts for ever."""
        while True:
            if isinstance(message := self.receive(), Alert):
                yield message

    def receive(self, timeout_s: float = math.inf) -> Received | None:
        """Return the next alert, candidate or heartbeat, or None if none comes in `timeout_s`."""
        deadline = time.monotonic() + timeout_s
        while not self._ready:
            self._ask_if_behind()
            wait_s = min(_POLL_S, max(0, deadline - time.monotonic()))
            readable = dict(self._poller.poll(math.ceil(1000 * wait_s)))
            if self._journal in readable:
                self._read_page(self._journal.recv_multipart()[-1])
            if self._live in readable:
                self._read_live(self._live.recv_multipart())
            elif time.monotonic() > self._give_up_at:
                self._note_silence()
            if time.monotonic() >= deadline:
                break
        return self._ready.popleft() if self._ready else None

    def close(self) -> None:
        """Disconnect."""
        self._context.destroy(linger=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _note_silence(self) -> None:
        self._give_up_at = time.monotonic() + SILENCE_S
        reconnect(self._live, self._publish)
        if self._query is not None:
            reconnect(self._journal, self._query)
        if not self.silent:
            self.silent = True
            self._warn(f"the daemon at {self._publish} is silent: no heartbeat for {SILENCE_S:g} s")

    def _read_live(self, frames: list[bytes]) -> None:
        self._give_up_at = time.monotonic() + SILENCE_S
        if self.silent:
            self.silent = False
            self._warn(f"the daemon at {self._publish} is heard again")
        if frames[0] not in _MODELS:
            return  # a later daemon may have more topics
        try:
            message = _MODELS[frames[0]].model_validate_json(frames[-1])
        except ValidationError as error:
            self._warn(f"an unreadable {frames[0].decode()} was skipped: {error.errors()[0]['msg']}")
            return
        if isinstance(message, Alert):
            # One that comes too early is left for the journal to supply in its turn.
            self._published = max(self._published, message.sequence)
            if self._accepted not in (None, message.sequence - 1):
                return
            self._accepted = message.sequence
        elif isinstance(message, Heartbeat):
            self._note_heartbeat(message)
        self._ready.append(message)

    def _note_heartbeat(self, heartbeat: Heartbeat) -> None:
        if self._journal_id not in (None, heartbeat.journal_id):
            self._warn("the daemon has a new journal, so its sequence starts again")
            self._accepted = self._published = 0
        elif self._accepted is None:
            # A daemon that started after us has published nothing that is not ours.
            is_younger = heartbeat.uptime_s < time.monotonic() - self._created
            self._accepted = heartbeat.sequence - is_younger * heartbeat.counters.get("alerts", 0)
        elif self.heartbeat is None and heartbeat.sequence < (self._since or 0):
            self._warn(
                f"the journal ends at {heartbeat.sequence}, before {self._since}: going on from its end"
            )
            self._accepted = heartbeat.sequence
        self.heartbeat, self._journal_id = heartbeat, heartbeat.journal_id
        self._published = max(self._published, heartbeat.sequence)
        if not self._query_is_given and heartbeat.query_endpoint is not None:
            self._find_journal(heartbeat.query_endpoint)

    def _find_journal(self, bound: str) -> None:
        # The daemon knows its port, but not the name by which we reach its host.
        if bound.startswith("tcp:") and self._publish.startswith("tcp:"):
            bound = f"{self._publish.rpartition(':')[0]}:{bound.rpartition(':')[2]}"
        if bound != self._query:
            if self._query is not None:
                with suppress(zmq.ZMQError):
                    self._journal.disconnect(self._query)
            connect(self._journal, bound, *self._keys)
            self._query = bound

    def _ask_if_behind(self) -> None:
        if self._query is None or self._accepted is None or time.monotonic() - self._asked < _RETRY_S:
            return
        if self._accepted >= self._published and not self.silent:
            return
        self._asked = time.monotonic()
        self._unanswered += not self.silent
        if self._unanswered == 6 and not self.silent:
            self._warn(f"alerts are held up, because {self._query} does not serve this daemon's journal")
        with suppress(zmq.Again):
            self._journal.send_string(AlertsRequest(since=self._accepted).to_json(), zmq.NOBLOCK)

    def _read_page(self, reply: bytes) -> None:
        try:
            page = Page.model_validate_json(reply)
        except ValidationError:
            return  # asked again, and in the end reported
        if self._journal_id not in (None, page.journal_id) or self._accepted is None:
            return
        if page.since > self._accepted:
            return
        self._journal_id, self._unanswered = page.journal_id, 0
        self._published = (
            page.sequence if math.isinf(self._published) else max(self._published, page.sequence)
        )
        for alert in page.alerts:
            if alert.sequence > self._accepted:
                self._skip_to(alert.sequence - 1)
                self._accepted = alert.sequence
                self._ready.append(alert)
        if page.alerts:
            self._asked = -math.inf
        else:
            self._skip_to(page.sequence)

    def _skip_to(self, sequence: int) -> None:
        if self._accepted is not None and sequence > self._accepted:
            self._warn(f"alerts {self._accepted + 1} to {sequence} are lost: the daemon could not store them")
            self._accepted = sequence
