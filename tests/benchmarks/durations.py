"""t90, t50 and net_counts of bursts beside a steady source: how close they are, and whether errors cover."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import structlog

from shadowgram.simulation import Scenario, SteadySource
from shadowgram.simulation.profiles import pulse
from shadowgram.studies.streams import alert_for, last_records, search_stream
from tests import instruments, skies

PER_STREAM, SPACING_S = 20, 14
TOLERANCES = {"t90": 0.15, "t50": 0.15, "net_counts": 0.1}


def truth_of(burst):
    profile = pulse(0, burst.duration_s, 1, burst.shape)
    t5, t25, t75, t95 = np.interp([0.05, 0.25, 0.75, 0.95], profile.cumulative, profile.times)
    return {"t90": t95 - t5, "t50": t75 - t25, "net_counts": burst.counts}


def measured(instrument, shape, snr, rng):
    """Return the truth and the last alert of each burst that is placed."""
    bursts = [
        skies.burst_amid(rng, 20 + SPACING_S * n, np.exp(rng.uniform(-1, 1.5)), 1000, snr, shape=shape)
        for n in range(PER_STREAM)
    ]
    steady = [SteadySource(rate_hz=500, theta_deg=5)]
    scenario = Scenario(duration_s=20 + SPACING_S * PER_STREAM, bursts=bursts, steady_sources=steady)
    records = last_records(search_stream(instrument, scenario, rng))
    found = [(burst, alert_for(instrument, burst, records)) for burst in bursts]
    return [(truth_of(burst), record.message) for burst, record in found if record and record.message.t90]


def main(snr, streams):
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("warning"))
    with tempfile.TemporaryDirectory() as folder:
        instrument, rng = instruments.plane(Path(folder)), np.random.default_rng(0)
    for shape in ("box", "gaussian", "fred"):
        found = [each for _ in range(streams) for each in measured(instrument, shape, snr, rng)]
        print(f"{shape}: {len(found)} of {streams * PER_STREAM} bursts of S/N {snr:g}")
        for name, tolerance in TOLERANCES.items():
            true, value, error = np.transpose(
                [
                    (truth[name], getattr(alert, name), getattr(alert, f"{name}_error"))
                    for truth, alert in found
                ]
            )
            miss = np.abs(value - true)
            one, two, close = (np.mean(miss < limit) for limit in (error, 2 * error, tolerance * true))
            print(f"  {name:<11} within one error {one:.2f}, two {two:.2f}, {tolerance:.0%} {close:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr", type=float, default=15)
    parser.add_argument("--streams", type=int, default=10, help=f"of {PER_STREAM} bursts, for each shape")
    main(**vars(parser.parse_args()))
