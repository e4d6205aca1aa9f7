"""Relaying a daemon's journal to a Kafka topic, at least once."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Literal, NoReturn

import structlog
from confluent_kafka import KafkaError, KafkaException, Producer
from pydantic import BaseModel, Field, ValidationError

from shadowgram.errors import InputError, explain
from shadowgram.outputs.files import write_whole
from shadowgram_protocol import Alert, Heartbeat, Subscriber

_PATIENCE_S = 3.0
_DEFAULTS = {
    "client.id": "shadowgram",
    "compression.type": "zstd",
    "enable.idempotence": True,
    "linger.ms": 0,
    "message.max.bytes": 2**24,  # counted before compression
    "reconnect.backoff.max.ms": 1000,
}
# The guarantee rests on these: every replica has the alert, and no outage is too long.
_FIXED = {"acks": "all", "message.timeout.ms": 0, "delivery.report.only.error": False}

log = structlog.get_logger()


class Bookmark(BaseModel):
    """The last alert that Kafka has confirmed."""

    version: Literal[1] = 1
    journal_id: str | None
    sequence: int = Field(ge=0, lt=2**63)


class Topic:
    """A Kafka topic. `properties` are librdkafka's, and must name the brokers."""

    def __init__(self, name: str, properties: Mapping[str, object]) -> None:
        self._name = name
        try:
            self._producer = Producer(
                {**_DEFAULTS, **properties, **_FIXED, "logger": logging.getLogger("kafka")}
            )
        except KafkaException as error:
            raise InputError(f"Kafka's properties: {error.args[0].str()}") from None

    def deliver(self, alert: Alert) -> None:
        """Return once the brokers have `alert`, however long that takes. A refusal is an `InputError`."""
        errors: list[KafkaError | None] = []
        try:
            # The key keeps the records of one burst in one partition, and so in order.
            self._producer.produce(
                self._name, alert.to_json(), alert.id, on_delivery=lambda error, _: errors.append(error)
            )
            waited_s = 0.0
            while self._producer.flush(0.25):  # in short waits, since signals are handled only between them
                if (waited_s := waited_s + 0.25) == _PATIENCE_S:
                    log.warning("waiting for Kafka", sequence=alert.sequence)
        except KafkaException as error:
            errors.append(error.args[0])
        if refusal := errors[-1]:
            raise InputError(f"the topic {self._name} refused alert {alert.sequence}: {refusal.str()}")


def relay_journal(subscribe: Callable[[int], Subscriber], topic: Topic, path: Path) -> NoReturn:
    """Relay every alert after the bookmark at `path`. `subscribe` starts a subscriber after a sequence."""
    bookmark = _read(path)
    _save(path, bookmark)  # a folder that cannot be written should fail now, not at the first burst
    log.info("relaying", since=bookmark.sequence)
    while True:
        with subscribe(bookmark.sequence) as subscriber:
            journal_id = _follow(subscriber, topic, path, bookmark)
        log.warning("the daemon has a new journal, which is relayed from its start")
        bookmark = Bookmark(journal_id=journal_id, sequence=0)


def _follow(subscriber: Subscriber, topic: Topic, path: Path, bookmark: Bookmark) -> str:
    """Relay until a heartbeat names another journal than the bookmark's, and return that name."""
    journal_id: str | None = None
    waiting: list[Alert] = []  # a sequence means nothing until a heartbeat has named its journal
    while True:
        message = subscriber.receive()
        if isinstance(message, Heartbeat):
            if (journal_id or bookmark.journal_id) not in (None, message.journal_id):
                return message.journal_id
            journal_id = message.journal_id
        elif isinstance(message, Alert):
            waiting.append(message)
        if journal_id is not None:
            for alert in waiting:
                topic.deliver(alert)
                _save(path, Bookmark(journal_id=journal_id, sequence=alert.sequence))
                log.info("relayed", id=alert.id, sequence=alert.sequence)
            waiting.clear()


def _read(path: Path) -> Bookmark:
    try:
        return Bookmark.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return Bookmark(journal_id=None, sequence=0)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ValidationError as error:
        raise explain(error, f"{path} is not a bookmark (without one, the whole journal is sent)") from None


def _save(path: Path, bookmark: Bookmark) -> None:
    write_whole(path, f"{bookmark.model_dump_json()}\n".encode())
