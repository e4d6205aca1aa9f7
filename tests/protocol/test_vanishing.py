"""A sender tells a daemon that is gone from one that is only busy."""

import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np
import pytest
import zmq

from shadowgram_protocol import PhotonBatch, Sender
from tests.protocol.links import Link
from tests.protocol.test_sender import bind, pull, read_stream

__all__ = ["pull"]

PATIENCE_S = 30
needs_filters = pytest.mark.skipif(sys.platform != "linux", reason="only Linux filters a socket's packets")


def stream_until_refused(sender):
    """Return the error that ends a stream too thin to fill any buffer, or None."""
    for tick in range(50 * PATIENCE_S):
        try:
            sender.send(tick, tick + 1, [tick], 0)
        except ConnectionError as error:
            return error
        time.sleep(0.02)
    return None


@needs_filters
def test_a_host_that_vanishes_is_an_error_and_its_return_is_noticed(pull):
    with (
        closing(Link()) as link,
        suppress(InterruptedError),
        Sender(link.to(bind(pull)), timeout_s=1) as sender,
    ):
        sender.send(-1, 0, [], [])
        pull.recv()
        link.vanish()
        assert "has stopped answering" in str(stream_until_refused(sender))
        link.come_back()
        for _ in range(PATIENCE_S):
            with suppress(ConnectionError):
                sender.send(1e6, 1e6 + 1, [], [])
                break
        while PhotonBatch.decode(pull.recv()).start != 1e6:
            pass
        raise InterruptedError  # which leaves without ending the stream


@needs_filters
def test_closing_says_so_if_the_last_batches_went_to_a_vanished_host(pull):
    with closing(Link()) as link:
        sender = Sender(link.to(bind(pull)), timeout_s=1)
        sender.send(0, 1, [], [])
        pull.recv()
        link.vanish()
        with pytest.raises(ConnectionError):
            sender.close()


def test_back_pressure_may_last_far_longer_than_it_takes_to_notice_a_vanished_host(pull):
    endpoint = bind(pull)

    def send():
        with Sender(endpoint, timeout_s=0.5) as sender:
            for i in range(300):
                sender.send(i, i + 1, np.full(10_000, i), x=0)

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(send)
        time.sleep(3.5)
        assert not sending.done()
        assert [each.sequence for each in read_stream(pull)] == list(range(301))
        sending.result()


def test_a_tunnel_that_accepts_and_leads_nowhere_is_an_error_in_the_end(monkeypatch):
    monkeypatch.setattr("shadowgram_protocol.presence.FROZEN_S", 0)
    with zmq.Context() as context, context.socket(zmq.PULL) as daemon, closing(Link()) as link:
        daemon.linger = 0
        sender = Sender(link.to(bind(daemon)), timeout_s=1)
        sender.send(-1, 0, [], [])
        daemon.recv()
        monkeypatch.setattr(link, "_forward", lambda *_: None)
        with pytest.raises(ConnectionError, match="has stopped answering"), sender:
            raise stream_until_refused(sender)


def test_close_returns_after_thousands_of_broken_connections(monkeypatch):
    class Hasty(zmq.Context):
        def __init__(self):
            super().__init__()
            self.reconnect_ivl = 1

    monkeypatch.setattr(zmq, "Context", Hasty)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(3)
        sender = Sender(f"tcp://127.0.0.1:{listener.getsockname()[1]}")
        with suppress(TimeoutError):
            for _ in range(1200):
                listener.accept()[0].close()
    (closer := threading.Thread(target=sender.close, daemon=True)).start()
    closer.join(PATIENCE_S)
    assert not closer.is_alive()
