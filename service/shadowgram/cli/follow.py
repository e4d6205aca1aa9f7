"""`shadowgram follow`: a search for each notice of another observatory."""

import os
import signal
import sys
import time
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from shadowgram.cli.options import Key, ServerKey
from shadowgram.cli.search import After, Before
from shadowgram.errors import InputError
from shadowgram_protocol import endpoints

if TYPE_CHECKING:
    from shadowgram_protocol import SearchClient, SearchRequest

_RETRY_S = 1.0
_REMEMBERED = 1000  # requests, so that a notice that comes twice is searched once


def follow(
    query: Annotated[
        str, Option(metavar="EP", envvar="SHADOWGRAM_QUERY", help="The daemon's query endpoint.")
    ] = endpoints.QUERY,
    before: Before = 20.0,
    after: After = 20.0,
    brokers: Annotated[
        str | None, Option(metavar="HOST:PORT,...", help="Read from Kafka, not from standard input.")
    ] = None,
    topic: Annotated[list[str] | None, Option(metavar="NAME", help="A Kafka topic. May be repeated.")] = None,
    properties: Annotated[
        Path | None, Option(metavar="FILE", help="librdkafka's properties in TOML, such as for TLS and SASL.")
    ] = None,
    tests: Annotated[bool, Option("--tests", help="Follow test notices too.")] = False,
    key: Key = None,
    server_key: ServerKey = None,
) -> None:
    """Ask a daemon for a search on each GCN notice in JSON, and print the results."""
    import structlog

    from shadowgram.targeted.following import Printer
    from shadowgram.targeted.notices import Ignored, parsed, request_for
    from shadowgram.targeted.requests import requests_for
    from shadowgram_protocol import SearchClient

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    requests_for([0], before, after, None, None)  # a bad window is the user's mistake, and no notice's
    log, client = structlog.get_logger(), SearchClient(query, key=key, server_key=server_key)
    texts, asked, unread = _texts(brokers, topic, properties), dict[int, None](), 0
    list(client.results(since=2**62))  # a wrong endpoint should fail now, not at the first notice
    printer = Printer(client)
    for number, text in enumerate(texts, 1):
        try:
            request, remark = request_for(parsed(text), before, after, tests)
            if (digest := hash(request.to_json())) in asked:
                raise Ignored("the same search has been asked for")
            search_id = _submit(client, request, is_patient=brokers is not None)
        except Ignored as reason:
            log.info("notice ignored", notice=number, cause=str(reason))
        except ValueError as error:
            log.error("notice skipped", notice=number, cause=str(error))
            unread += 1
        else:
            if remark:
                log.warning("a position could not be used", notice=number, cause=remark)
            log.info("search asked for", notice=number, search_id=search_id, ref_ID=request.ref_ID)
            printer.expect(search_id)
            asked[digest] = None
            if len(asked) > _REMEMBERED:
                del asked[next(iter(asked))]
    printer.finish()
    if unread:
        raise Exit(2)


def _texts(brokers: str | None, topics: list[str] | None, properties: Path | None) -> Iterable[str | bytes]:
    if brokers is None:
        if topics or properties:
            raise InputError("--topic and --properties need --brokers")
        from shadowgram.targeted.notices import texts_in

        return texts_in(iter(lambda: os.read(0, 2**16), b""))
    if not (find_spec("confluent_kafka") and find_spec("certifi")):
        raise InputError("--brokers needs Kafka's client: pip install 'shadowgram[kafka]'")
    if not topics or not brokers.strip(", "):
        raise InputError("Kafka needs a broker in --brokers, and at least one --topic")
    from shadowgram.cli.relay import dotted
    from shadowgram.outputs.kafka import Feed
    from shadowgram.textfiles import read_toml

    return Feed(
        topics, (dotted(read_toml(properties)) if properties else {}) | {"bootstrap.servers": brokers}
    )


def _submit(client: "SearchClient", request: "SearchRequest", is_patient: bool) -> int:
    """Wait for room in the queue and, if `is_patient`, for a daemon that has gone."""
    import structlog

    from shadowgram_protocol import QueueFullError

    has_warned = False
    while True:
        try:
            return client.submit(request)
        except ConnectionError as error:
            if not (is_patient or isinstance(error, QueueFullError)):
                raise
            if not has_warned:
                structlog.get_logger().warning("waiting for the daemon", cause=str(error))
            has_warned = True
            time.sleep(_RETRY_S)
