"""A billion events through one daemon, with a burst every 100 s of stream time, watching its memory."""

import sys
from dataclasses import replace

import numpy as np

from shadowgram import load_instrument
from shadowgram.simulation import Burst, Scenario, simulate
from shadowgram.stream.events import join
from shadowgram_protocol import Sender
from shadowgram_protocol.batch import ATTITUDE
from tests.benchmarks.builds import CURRENT
from tests.benchmarks.live import BATCH_EVENTS, background, live_daemon


def with_burst(instrument, batch, rng):
    span_s = batch.stop - batch.start
    burst = Burst(
        start_s=batch.start, duration_s=span_s, counts=3000, theta_deg=5, phi_deg=rng.uniform(0, 360)
    )
    scenario = Scenario(start_s=batch.start, duration_s=span_s, background_hz=0, bursts=[burst])
    return replace(join([batch, *simulate(instrument, scenario, rng)]), tense=batch.tense)


def soak(events, build=CURRENT):
    """Feed a hete-wxm daemon as fast as it searches. Returns its last status, and 100 readings of memory.

    A reading is in MB: the daemon's own process, and that with its children.
    """
    instrument, rng, batches = load_instrument("hete-wxm"), np.random.default_rng(0), events // BATCH_EVENTS
    attitude = np.array([(0, np.inf, (0, 0, 0, 1))], ATTITUDE)  # without one, no sky map would be drawn
    readings = []
    with live_daemon(instrument.name, build) as daemon:
        with Sender(daemon.ingest) as sender:
            for i, batch in enumerate(background(instrument, 1e5, batches), 1):
                batch = with_burst(instrument, batch, rng) if i % 1000 == 500 else batch
                sender.send_batch(replace(batch, attitude=attitude, epoch_tai_ns=17 * 10**17))
                if i % (batches // 100) == 0:
                    readings.append((daemon.resident_mb(), daemon.family_mb()))
        return daemon.wait_until_searched(batches), np.array(readings)


def main(events=10**9):
    status, readings = soak(events)
    resident_mb = readings[:, 1]
    low, high = min(resident_mb[10:]), max(resident_mb[10:])
    print(
        f"{status.counters['events']:,} events, {status.sequence} alert records, degraded: {status.degraded}"
    )
    print("resident MB with children, at each tenth:", *(f"{each:.0f}" for each in resident_mb[9::10]))
    print(f"after the first tenth: {low:.0f} to {high:.0f} MB, {high / low - 1:.1%}")


if __name__ == "__main__":
    main(*(int(float(each)) for each in sys.argv[1:]))
