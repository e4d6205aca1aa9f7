"""Kafka: relaying a daemon's journal to a topic, and reading notices, each at least once."""

import logging
import math
import re
import ssl
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, NoReturn

import certifi
import structlog
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from pydantic import BaseModel, Field, ValidationError

from shadowgram.errors import InputError, explain
from shadowgram.outputs.files import write_whole
from shadowgram_protocol import Alert, Heartbeat, Subscriber

_PATIENCE_S = 3.0
_POLL_S = 0.25
_REPEAT_LOG_S = 60.0
_DEFAULTS = {
    "client.id": "shadowgram",
    "compression.type": "zstd",
    "enable.idempotence": True,
    # Stay connected and keep asking, so that a failure shows before a burst meets it.
    "enable.sparse.connections": False,
    "topic.metadata.refresh.interval.ms": 30_000,
    "linger.ms": 0,
    "message.max.bytes": 2**24,  # counted before compression
    "reconnect.backoff.max.ms": 1000,
}
# The guarantee rests on these: every replica has the alert, and no outage is too long.
_FIXED = {"acks": "all", "message.timeout.ms": 0, "delivery.report.only.error": False}
_FEED_DEFAULTS = {
    "client.id": "shadowgram",
    "max.poll.interval.ms": 86_400_000,  # a notice may wait for a daemon that is down
    "reconnect.backoff.max.ms": 1000,
}

log = structlog.get_logger()


class Bookmark(BaseModel):
    """The last alert that Kafka has confirmed."""

    version: Literal[1] = 1
    journal_id: str | None
    sequence: int = Field(ge=0, lt=2**63)


class _Reports:
    """What a client of Kafka says has gone wrong. Each kind of failure is logged once a minute."""

    def __init__(self) -> None:
        self._logged_s: dict[object, float] = {}
        self._fatal: KafkaError | None = None
        logger = logging.Logger("kafka")
        logger.parent = logging.getLogger()
        # Its lines are formatted from the facility, the client's name and the text.
        logger.addFilter(
            lambda line: self._is_news(line.args[0] if isinstance(line.args, tuple) else line.msg)
        )
        self.properties: dict[str, object] = {"logger": logger, "error_cb": self.note}

    def check(self) -> None:
        """Raise `InputError` for what can never be put right."""
        if self._fatal is not None:
            raise InputError(f"Kafka: {self._fatal.str()}")

    def note(self, error: KafkaError) -> None:
        if error.fatal():
            self._fatal = error
        if self._is_news(error.code()):
            log.error("Kafka is failing", cause=error.str())

    def _is_news(self, kind: object) -> bool:
        if is_news := time.monotonic() - self._logged_s.get(kind, -math.inf) > _REPEAT_LOG_S:
            self._logged_s[kind] = time.monotonic()
        return is_news


class Feed:
    """The messages of some topics. Without a `group.id` among the `properties`, only those from now on."""

    def __init__(self, topics: Sequence[str], properties: Mapping[str, object]) -> None:
        self._reports = _Reports()
        given = {"group.id": f"shadowgram-{uuid.uuid4()}", **_authorities(properties), **properties}
        try:
            self._consumer = Consumer(
                {**_FEED_DEFAULTS, **given, "enable.auto.offset.store": False, **self._reports.properties}
            )
            self._consumer.subscribe(list(topics))
        except KafkaException as error:
            raise InputError(f"Kafka's properties: {error.args[0].str()}") from None

    def __iter__(self) -> Iterator[bytes]:
        """Yield them for ever. One counts as read only once the next is asked for."""
        try:
            while True:
                message = self._consumer.poll(_POLL_S)
                self._reports.check()
                if message is not None and (error := message.error()):
                    self._reports.note(error)
                elif message is not None:
                    yield message.value() or b""
                    with suppress(KafkaException):  # the partition has gone to another reader
                        self._consumer.store_offsets(message)
        finally:
            self._consumer.close()


class Topic:
    """A Kafka topic. `properties` are librdkafka's, and must name the brokers."""

    def __init__(self, name: str, properties: Mapping[str, object]) -> None:
        self._name, self._reports = name, _Reports()
        try:
            self._producer = Producer(
                {**_DEFAULTS, **_authorities(properties), **properties, **_FIXED, **self._reports.properties}
            )
        except KafkaException as error:
            raise InputError(f"Kafka's properties: {error.args[0].str()}") from None

    def poll(self) -> None:
        """Log what has gone wrong since the last call. What can never be put right is an `InputError`."""
        self._producer.poll(0)
        self._reports.check()

    def deliver(self, alert: Alert) -> None:
        """Return once the brokers have `alert`, however long that takes. A refusal is an `InputError`."""
        errors: list[KafkaError | None] = []
        try:
            # The key keeps the records of one burst in one partition, and so in order.
            self._producer.produce(
                self._name, alert.to_json(), alert.id, on_delivery=lambda error, _: errors.append(error)
            )
            waited_s = 0.0
            while self._producer.flush(_POLL_S):  # signals are handled only between waits
                if (waited_s := waited_s + _POLL_S) == _PATIENCE_S:
                    log.warning("waiting for Kafka", sequence=alert.sequence)
        except KafkaException as error:
            errors.append(error.args[0])
        if refusal := errors[-1]:
            raise InputError(f"the topic {self._name} refused alert {alert.sequence}: {refusal.str()}")


def _authorities(properties: Mapping[str, object]) -> dict[str, str]:
    """Return the certificates to trust, for the brokers and for the login, unless `properties` say.

    Kafka's client brings its own OpenSSL and curl, which look for them where only some systems keep them.
    """
    files = [certifi.where(), ssl.get_default_verify_paths().cafile, properties.get("ssl.ca.location")]
    text = str(properties.get("ssl.ca.pem", ""))
    for file in filter(None, files):
        with suppress(OSError):
            text += Path(str(file)).read_text("ascii", "ignore")
    found = re.findall(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", text, re.DOTALL)
    return {
        f"{use}.ca.pem": "\n".join(dict.fromkeys(found)) + "\n"
        for use in ("ssl", "https")
        if not properties.keys() & {f"{use}.ca.location", f"{use}.ca.pem"}
    }


def relay_journal(subscribe: Callable[[int], Subscriber], topic: Topic, path: Path) -> NoReturn:
    """Relay every alert after the bookmark at `path`. `subscribe` starts a subscriber after a sequence."""
    bookmark = _read(path)
    _save(path, bookmark)  # a folder that cannot be written should fail now, not at the first burst
    log.info("relaying", since=bookmark.sequence)
    journal_id = bookmark.journal_id
    waiting: list[Alert] = []  # a sequence means nothing until its journal is known
    with subscribe(bookmark.sequence) as subscriber:
        subscriber.journal_id = journal_id
        while True:
            topic.poll()
            message = subscriber.receive(_POLL_S)
            if isinstance(message, Heartbeat):
                journal_id = message.journal_id
            elif isinstance(message, Alert):
                waiting.append(message)
            while waiting and journal_id is not None:
                topic.deliver(alert := waiting.pop(0))
                _save(path, Bookmark(journal_id=alert.journal_id or journal_id, sequence=alert.sequence))
                log.info("relayed", id=alert.id, sequence=alert.sequence)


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
