"""Bursts of S/N 12, from 50 ms to 8 s and within 25 degrees, through the pipeline of two TOML instruments."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from shadowgram.simulation import Scenario
from shadowgram.studies.calibration import coverage
from shadowgram.studies.streams import alert_for, last_records, random_burst, search_stream
from shadowgram.studies.workers import start_workers
from tests.instruments import crossed, plane

PER_STREAM, SPACING_S = 10, 40


def stream(instrument, rng):
    """Return some bursts, and the pipeline's messages."""
    bursts = [
        random_burst(
            instrument,
            25,
            rng,
            start_s=SPACING_S * (number + 1) + rng.random(),
            duration_s=np.exp(rng.uniform(np.log(0.05), np.log(8))),
            shape=rng.choice(["box", "fred", "gaussian"]).item(),
            snr=12,
        )
        for number in range(PER_STREAM)
    ]
    scenario = Scenario(duration_s=SPACING_S * (PER_STREAM + 1), bursts=bursts)
    return bursts, list(search_stream(instrument, scenario, rng))


def search(instrument, rng):
    """Return the truth's credible level for each burst that is placed, and the number of other alerts."""
    bursts, notices = stream(instrument, rng)
    records = last_records(notices)
    found = [(burst, alert_for(instrument, burst, records)) for burst in bursts]
    levels = [n.posterior.credible_level(burst.theta_deg, burst.phi_deg) for burst, n in found if n]
    return levels, len(records) - len(levels)


def main(bursts=1000):
    with start_workers() as workers:
        for make in (crossed, plane):
            instrument = make(Path(tempfile.mkdtemp()))
            streams = workers.trials(partial(search, instrument), bursts // PER_STREAM, 0)
            levels, others = [level for found, _ in streams for level in found], sum(n for _, n in streams)
            held = ", ".join(f"{row.hits / len(levels):.3f} ({row.sigmas:+.1f})" for row in coverage(levels))
            print(f"{instrument.name}: {len(levels)} of {bursts} placed, {others} other alerts; held {held}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
