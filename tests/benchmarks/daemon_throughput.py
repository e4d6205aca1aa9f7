"""The whole daemon, with nothing dropped, beside a bare PULL loop that only histograms the same batches.

The batches are encoded beforehand, so that the sender holds back neither.
"""

import multiprocessing
import time

import numpy as np
import zmq

from shadowgram import load_instrument
from shadowgram_protocol import PhotonBatch
from tests.benchmarks.live import BATCH_EVENTS, background, live_daemon

BATCHES = 6_000


def send(endpoint, frames):
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.connect(endpoint)
        for frame in frames:
            socket.send(frame, copy=False)


def histogram(pipe, batches, width, bins):
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        pipe.send(socket.bind_to_random_port("tcp://127.0.0.1"))
        counts = np.zeros(bins, np.int64)
        for _ in range(batches):
            batch = PhotonBatch.decode(socket.recv())
            counts += np.bincount(batch.y.astype(np.intp) * width + batch.x, minlength=bins)
        pipe.send(counts.sum())
        pipe.recv()


def bare_rate(instrument, frames):
    width, height = np.max([camera.detector.bins for camera in instrument.cameras], axis=0)
    if len(instrument.cameras) > 1:  # crossed cameras: x + y is the bin along each
        width, height = 1, width + height
    processes = multiprocessing.get_context("spawn")
    ours, theirs = processes.Pipe()
    loop = processes.Process(target=histogram, args=(theirs, BATCHES, width, width * height))
    loop.start()
    port = ours.recv()
    began = time.perf_counter()
    send(f"tcp://127.0.0.1:{port}", frames)
    rate = ours.recv() / (time.perf_counter() - began)
    ours.send("done")
    loop.join()
    return rate


def daemon_rate(instrument, frames):
    with live_daemon(instrument.name) as daemon:
        began = time.perf_counter()
        send(daemon.ingest, frames)
        status = daemon.wait_until_searched(BATCHES)
        elapsed_s = time.perf_counter() - began
        assert status.counters["events"] == BATCHES * BATCH_EVENTS, status.counters
        return status.counters["events"] / elapsed_s, daemon.resident_mb()


def main():
    print("instrument  counts/s in the stream  daemon (M events/s)  bare loop  ratio  resident MB")
    for name, rate_hz in (("hete-wxm", 1e5), ("hete-wxm", 1e6), ("ibis-isgri", 1e5), ("ibis-isgri", 1e6)):
        instrument = load_instrument(name)
        frames = [batch.encode() for batch in background(instrument, rate_hz, BATCHES)]
        bare, (whole, resident_mb) = bare_rate(instrument, frames), daemon_rate(instrument, frames)
        rates = f"{whole / 1e6:20.1f} {bare / 1e6:10.1f} {whole / bare:6.2f}"
        print(f"{name:<11} {rate_hz:22.0e} {rates} {resident_mb:12.0f}")


if __name__ == "__main__":
    main()
