"""From sending the batch that decides a trigger to a subscriber's receipt, journal included.

The stream has 100,000 events/s and runs in real time, in batches of 10 ms. An offline run of the same
batches tells which one decides each alert.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from shadowgram import load_instrument
from shadowgram.pipeline import Pipeline
from shadowgram.simulation import Burst, Scenario, simulate
from shadowgram_protocol import Alert, Sender, Subscriber
from tests.benchmarks.live import live_daemon

QUIET_S, SPACING_S, BATCH_S = 30, 2.5, 0.01


def telemetry(instrument, bursts, max_theta_deg):
    rng = np.random.default_rng(0)
    scenario = Scenario(
        duration_s=QUIET_S + SPACING_S * (bursts + 1),
        epoch="2026-01-01T00:00:00",
        attitude=(0, 0, 0, 1),
        background_hz=1e5,
        bursts=[
            Burst(
                start_s=QUIET_S + 1 + SPACING_S * i,
                duration_s=0.1,
                snr=25,
                theta_deg=max_theta_deg * np.sqrt(rng.random()),
                phi_deg=rng.uniform(0, 360),
            )
            for i in range(bursts)
        ],
    )
    return list(simulate(instrument, scenario, rng, BATCH_S))


def deciding_batches(instrument, batches):
    """Return, for each alert record in turn, the index of the batch that decides it."""
    pipeline = Pipeline(instrument)
    pipeline.prepare()
    notices = ((i, notice) for i, batch in enumerate(batches) for notice in pipeline.process(batch))
    return [i for i, notice in notices if isinstance(notice.message, Alert)]


def latencies_ms(instrument, batches):
    deciding, sent_s = deciding_batches(instrument, batches), {}
    quiet = round(QUIET_S / BATCH_S)

    def send():
        with Sender(daemon.ingest) as sender:
            for batch in batches[:quiet]:
                sender.send_batch(batch)
            daemon.wait_until_searched(quiet)
            began = time.perf_counter() - QUIET_S
            for i, batch in enumerate(batches[quiet:], quiet):
                time.sleep(max(0, began + batch.stop - time.perf_counter()))
                sent_s[i] = time.perf_counter()
                sender.send_batch(batch)

    initial = []
    with (
        live_daemon(instrument.name) as daemon,
        Subscriber(daemon.publish, daemon.query, since=0) as subscriber,
        ThreadPoolExecutor(1) as source,
    ):
        sending = source.submit(send)
        for i, alert in zip(deciding, subscriber, strict=False):
            if alert.alert_type == "initial" and i in sent_s:
                initial.append(1000 * (time.perf_counter() - sent_s[i]))
        sending.result()
    return initial


def main(bursts=100):
    print("instrument  alerts  median (ms)   p90   p99   max")
    for name, max_theta_deg in (("hete-wxm", 20), ("ibis-isgri", 7)):
        instrument = load_instrument(name)
        measured = latencies_ms(instrument, telemetry(instrument, bursts, max_theta_deg))
        median, *tail = np.percentile(measured, [50, 90, 99, 100])
        print(f"{name:<11} {len(measured):6} {median:12.1f}" + "".join(f"{each:6.1f}" for each in tail))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
