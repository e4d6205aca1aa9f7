"""The whole daemon, with nothing dropped, beside a bare PULL loop that only histograms the same batches."""

import multiprocessing
import time

import numpy as np
import zmq

from shadowgram import load_instrument
from shadowgram_protocol import PhotonBatch, Sender
from tests.benchmarks.live import BATCH_EVENTS, background, live_daemon

BATCHES = 10_000


def send(endpoint, batches):
    with Sender(endpoint) as sender:
        for batch in batches:
            sender.send_batch(batch)


def histogram(pipe, batches, width, bins):
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        pipe.send(socket.bind_to_random_port("tcp://127.0.0.1"))
        counts = np.zeros(bins, np.int64)
        for _ in range(batches):
            batch = PhotonBatch.decode(socket.recv())
            counts += np.bincount(batch.y.astype(np.intp) * width + batch.x, minlength=bins)
        pipe.send(counts.sum())
        pipe.recv()


def bare_rate(instrument, rate_hz):
    width, height = np.max([camera.detector.bins for camera in instrument.cameras], axis=0)
    if len(instrument.cameras) > 1:  # crossed cameras: x + y is the bin along each
        width, height = 1, width + height
    processes = multiprocessing.get_context("spawn")
    ours, theirs = processes.Pipe()
    loop = processes.Process(target=histogram, args=(theirs, BATCHES, width, width * height))
    loop.start()
    port, batches = ours.recv(), background(instrument, rate_hz, BATCHES)
    began = time.perf_counter()
    send(f"tcp://127.0.0.1:{port}", batches)
    rate = ours.recv() / (time.perf_counter() - began)
    ours.send("done")
    loop.join()
    return rate


def daemon_rate(instrument, rate_hz):
    with live_daemon(instrument.name) as daemon:
        batches = background(instrument, rate_hz, BATCHES)
        began = time.perf_counter()
        send(daemon.ingest, batches)
        status = daemon.wait_until_searched(BATCHES)
        elapsed_s = time.perf_counter() - began
        assert status.counters["events"] == BATCHES * BATCH_EVENTS, status.counters
        return status.counters["events"] / elapsed_s, daemon.resident_mb()


def main():
    print("instrument  counts/s in the stream  daemon (M events/s)  bare loop  ratio  resident MB")
    for name, rate_hz in (("hete-wxm", 1e5), ("hete-wxm", 1e6), ("ibis-isgri", 1e5), ("ibis-isgri", 1e6)):
        instrument = load_instrument(name)
        bare, (whole, resident_mb) = bare_rate(instrument, rate_hz), daemon_rate(instrument, rate_hz)
        rates = f"{whole / 1e6:20.1f} {bare / 1e6:10.1f} {whole / bare:6.2f}"
        print(f"{name:<11} {rate_hz:22.0e} {rates} {resident_mb:12.0f}")


if __name__ == "__main__":
    main()
