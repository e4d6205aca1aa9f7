"""Do the stated errors of t90, t50 and net_counts cover? Bursts of S/N 15, beside a steady source."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import structlog

from shadowgram.simulation import Scenario, SteadySource
from shadowgram.simulation.profiles import pulse
from shadowgram.studies.streams import alert_for, last_records, search_stream
from shadowgram.studies.workers import start_workers
from tests import instruments, skies

PER_STREAM, STREAMS, SPACING_S = 20, 5, 14


def true_duration(burst, share):
    times = pulse(0, burst.duration_s, 200_000, burst.shape).draw(
        0, burst.duration_s, np.random.default_rng(0)
    )
    return np.diff(np.quantile(times, [(1 - share) / 2, (1 + share) / 2]))[0]


def pulls(instrument, shape, rng):
    """Return each burst's errors in units of the stated ones."""
    bursts = [
        skies.burst_amid(rng, 20 + SPACING_S * n, np.exp(rng.uniform(-1, 1.5)), 1000, shape=shape)
        for n in range(PER_STREAM)
    ]
    steady = [SteadySource(rate_hz=500, theta_deg=5)]
    scenario = Scenario(duration_s=20 + SPACING_S * PER_STREAM, bursts=bursts, steady_sources=steady)
    records = last_records(search_stream(instrument, scenario, rng))
    found = [(burst, record.message) for burst in bursts if (record := alert_for(instrument, burst, records))]
    return [
        [
            (alert.t90 - true_duration(burst, 0.9)) / alert.t90_error,
            (alert.t50 - true_duration(burst, 0.5)) / alert.t50_error,
            (alert.net_counts - burst.counts) / alert.net_counts_error,
        ]
        for burst, alert in found
        if alert.t90
    ]


def main():
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("warning"))
    instrument = instruments.plane(Path(tempfile.mkdtemp()))
    with start_workers() as workers:
        for shape in ("box", "gaussian", "fred"):
            found = np.concatenate(workers.trials(partial(pulls, instrument, shape), STREAMS, 0))
            within = ", ".join(str((np.abs(found) < errors).mean(axis=0).round(2)) for errors in (1, 2))
            print(
                f"{shape}, {len(found)} bursts: t90, t50 and net_counts within one and two errors {within}",
                flush=True,
            )
            print(f"  median pulls {np.median(found, axis=0).round(2)}")


if __name__ == "__main__":
    main()
