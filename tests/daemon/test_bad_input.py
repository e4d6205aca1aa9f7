"""Rubbish, overload, and peers without a listed key."""

import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np
import pytest
import zmq

from shadowgram.config import Config
from shadowgram.daemon.intake import Intake
from shadowgram.daemon.sockets import Sockets
from shadowgram_protocol import Sender
from shadowgram_protocol.batch import MAX_BATCH_BYTES
from shadowgram_protocol.queries import ask
from tests.daemon.processes import wait_for
from tests.daemon.streams import offline, telemetry, unstamped


@pytest.fixture
def push():
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger, socket.sndtimeo = 0, 60_000
        yield socket


def test_a_burst_is_found_among_100000_malformed_messages(serve, push):
    daemon, stream, rng = serve(), telemetry(20, batch_s=0.3), np.random.default_rng(0)
    push.connect(daemon.ingest)
    for batch in stream:
        frame = batch.encode()
        for size in rng.integers(0, 300, 250):
            push.send(rng.bytes(size))
            push.send(frame[:size])
            push.send(frame[:4] + b"\xff" + frame[5:size])
            push.send(frame[:16] + b"\xff" * 4 + frame[20:size])
        push.send(frame + b"\0")
        push.send_multipart([frame, frame])
        push.send(frame)
    wait_for(lambda: daemon.count("batches") == len(stream))
    assert daemon.count("malformed_batches") == 1002 * len(stream) >= 100_000
    assert unstamped(daemon.journal()) == unstamped(offline(stream))
    assert 10 <= len(daemon.command.logs("malformed batch dropped")) < 100


def test_an_oversized_frame_costs_only_its_connection(serve, push):
    daemon = serve()
    with push.get_monitor_socket(zmq.EVENT_DISCONNECTED) as monitor:
        push.connect(daemon.ingest)
        push.send(bytes(2 * MAX_BATCH_BYTES))
        assert monitor.poll(30_000)
        push.disable_monitor()
    daemon.send(telemetry(20))
    assert unstamped(daemon.journal()) == unstamped(offline(telemetry(20)))


def test_a_message_of_many_small_frames_is_neither_echoed_nor_kept(serve, push):
    daemon, frames = serve(), [bytes(4000)] * 2500
    with push.context.socket(zmq.DEALER) as client:
        client.linger, client.rcvtimeo = 0, 60_000
        client.connect(daemon.query)
        for envelope in (frames, frames[:2], [b"x"] * 30_000):
            client.send_multipart([*envelope, b'{"request": "status"}'])
            (reply,) = client.recv_multipart()
            assert b"more than 4096 bytes or 8 frames" in reply
        client.send_multipart([b"proxy", b"", b'{"request": "status"}'])
        assert client.recv_multipart()[:2] == [b"proxy", b""]
    push.connect(daemon.ingest)
    push.send_multipart(frames)
    wait_for(lambda: daemon.count("malformed_batches"))
    daemon.send(telemetry(20))
    assert (daemon.count("malformed_batches"), daemon.count("batches")) == (1, len(telemetry(20)))


def test_a_full_queue_that_may_drop_keeps_the_newest_batches_within_its_size():
    config = Config(ingest="tcp://127.0.0.1:*", queue_mb=0.05, when_full="drop")
    stream, stopping = telemetry(20), threading.Event()
    with closing(Sockets(config)) as sockets, ThreadPoolExecutor() as pool:
        intake = Intake(sockets, config)
        pool.submit(intake.read, stopping)
        try:
            with Sender(intake.endpoint) as sender:
                for batch in stream:
                    sender.send_batch(batch)
            wait_for(lambda: any(arrival.batch.final for arrival in intake._queue.copy()))
        finally:
            stopping.set()
    kept = list(iter(lambda: intake.take(0), None))
    dropped = intake.counters["overload_batches"]
    assert [arrival.batch.sequence for arrival in kept] == [batch.sequence for batch in stream[dropped:]]
    assert 0 < sum(len(arrival.frame) for arrival in kept[:-1]) <= 50_000


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--ingest", "tcp://0.0.0.0:*", "not on loopback"),
        ("--publish", "tcp://*:*", "not on loopback"),
        ("--query", "tcp://[::]:*", "not on loopback"),
        ("--http", "0.0.0.0:0", "not on loopback"),
        ("--ingest", "127.0.0.1:7410", "is not an endpoint"),
        ("--state-dir", "/dev/null/state", "cannot be the state directory"),
    ],
)
def test_a_bad_option_is_one_message(launch, tmp_path, option, value, cause):
    free = [word for name in ("--ingest", "--publish", "--query") for word in (name, "tcp://127.0.0.1:*")]
    refused = launch("serve", "--instrument", "hete-wxm", "--state-dir", tmp_path, *free, option, value)
    assert refused.wait() == 2
    (message,) = refused.stderr.splitlines()
    assert cause in message


def test_a_port_in_use_is_one_message(serve, launch, tmp_path):
    daemon = serve()
    refused = launch(*daemon.arguments, "--state-dir", tmp_path / "other")
    assert refused.wait() == 2
    assert refused.stderr == f"shadowgram: cannot listen at {daemon.ingest}: Address already in use\n"


def test_only_listed_keys_can_send_or_read(serve, launch, tmp_path):
    for name in ("daemon", "sender", "reader", "stranger"):
        assert launch("keygen", tmp_path / name).wait() == 0
    assert launch("keygen", tmp_path / "daemon").wait() == 2
    assert stat.S_IMODE((tmp_path / "daemon.key_secret").stat().st_mode) == 0o600

    def keys(name):
        if name is None:
            return {"key": None, "server_key": None}
        return {"key": tmp_path / f"{name}.key_secret", "server_key": tmp_path / "daemon.key"}

    curve = (
        '[curve]\nsecret_key = "daemon.key_secret"\nsenders = ["sender.key"]\nsubscribers = ["reader.key"]'
    )
    daemon, stream = serve(curve, keys("reader")), telemetry(20)
    for name in ("stranger", "reader", None):
        with pytest.raises(ConnectionError), Sender(daemon.ingest, timeout_s=0.2, **keys(name)) as sender:
            sender.send_batch(stream[0])
    assert daemon.count("batches") == 0

    outsiders = [daemon.subscriber(since=0, **keys(name)) for name in ("stranger", "sender", None)]
    with daemon.subscriber() as listed:
        wait_for(lambda: listed.receive(0.1))
        daemon.send(stream, **keys("sender"))
    assert unstamped(daemon.journal()) == unstamped(offline(stream))
    for outsider in outsiders:
        with outsider:
            assert outsider.receive(0.1) is None
    with pytest.raises(ConnectionError):
        ask(daemon.query, '{"request": "alerts"}', timeout_s=0.2, **keys("sender"))
    assert {entry["not_among"] for entry in daemon.command.logs("key refused")} == {"senders", "subscribers"}


def test_refused_peers_get_in_once_their_key_is_listed(serve, launch, tmp_path, monkeypatch):
    monkeypatch.setattr("shadowgram_protocol.subscriber.SILENCE_S", 1.2)
    for name in ("daemon", "old", "new"):
        launch("keygen", tmp_path / name).wait()
    old, new = (
        {"key": tmp_path / f"{name}.key_secret", "server_key": tmp_path / "daemon.key"}
        for name in ("old", "new")
    )
    curve = (
        '[curve]\nsecret_key = "daemon.key_secret"\nsubscribers = ["old.key"{0}]\nsenders = ["old.key"{0}]'
    )
    daemon = serve(curve.format(""), old)
    with (
        daemon.subscriber(since=0, **new) as subscriber,
        Sender(daemon.ingest, timeout_s=0.2, **new) as sender,
    ):

        def is_sent():
            with suppress(ConnectionError):
                sender.send(0, 1, [], [])
                return True

        assert not is_sent()
        wait_for(lambda: len(daemon.command.logs("key refused")) >= 3)
        daemon.command.terminate()
        (tmp_path / "config.toml").write_text(curve.format(', "new.key"'))
        daemon.start()
        wait_for(is_sent)
        wait_for(lambda: subscriber.receive(0.1) and subscriber.heartbeat.counters.get("batches"))
