"""Numbering messages, journalling them, and then sending them out."""

import threading
from collections import Counter
from collections.abc import Callable
from itertools import chain, count

import zmq

from shadowgram.daemon.journal import Journal
from shadowgram.daemon.sockets import Sockets, address_of
from shadowgram_protocol.messages import Alert, Candidate, Heartbeat

_MAX_OPEN_IDS = 1000


class Publisher:
    """The publish endpoint. It never waits: a subscriber that falls behind catches up from the journal."""

    def __init__(self, sockets: Sockets, endpoint: str, journal: Journal) -> None:
        self.counters: Counter[str] = Counter()
        self.sequence = journal.last_sequence
        """The last one sent."""
        self._journal = journal
        self._socket = sockets.bind(zmq.PUB, endpoint, "subscribers", sndhwm=200, maxmsgsize=4096, linger=300)
        self.endpoint = address_of(self._socket)
        self._sending = threading.Lock()
        self._published_ids: dict[str, str] = {}  # by the pipeline's id

    def publish(self, message: Alert | Candidate) -> Alert | Candidate:
        """Send a message from the pipeline, and return it as sent: with the journal's id and sequence."""
        if isinstance(message, Candidate):
            message = message.model_copy(update={"id": self._unused(message.id)})
            with self._sending:
                self._send(message.topic, message.to_json())
                self.counters["candidates"] += 1
            return message
        alert = message.model_copy(update={"id": self._id_of(message), "sequence": self.sequence + 1})
        json = alert.to_json()
        self._journal.append(alert, json)
        with self._sending:
            self._send(alert.topic, json)
            self.sequence = alert.sequence
            self.counters["alerts"] += 1
        return alert

    def beat(self, describe: Callable[[], Heartbeat]) -> None:
        """Send a heartbeat, made while no alert can overtake it."""
        with self._sending:
            self._send(Heartbeat.topic, describe().to_json())

    def _send(self, topic: str, json: str) -> None:
        self._socket.send_multipart([topic.encode(), json.encode()])

    def _id_of(self, alert: Alert) -> str:
        if alert.record_number == 1 or alert.id not in self._published_ids:
            self._published_ids.pop(alert.id, None)
            self._published_ids[alert.id] = self._unused(alert.id)
            if len(self._published_ids) > _MAX_OPEN_IDS:
                del self._published_ids[next(iter(self._published_ids))]
        return self._published_ids[alert.id]

    def _unused(self, wanted: str) -> str:
        """Return `wanted`, with a suffix if the journal has it, as it does when a recording is sent again."""
        names = chain([wanted], (f"{wanted}_{number}" for number in count(2)))
        return next(name for name in names if not self._journal.has_id(name))
