"""Bursts of S/N 15 on cameras that look different ways, and on one whose response depends on energy.

python -m tests.benchmarks.cameras [STREAMS]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import structlog

from shadowgram import load_instrument
from shadowgram.instrument.frames import angles_from_vector
from shadowgram.instrument.geometry import geometry_of
from shadowgram.pipeline import Pipeline
from shadowgram.simulation import Burst, simulate
from shadowgram.studies.streams import last_records
from shadowgram.studies.workers import start_workers
from shadowgram.trigger.settings import TriggerSettings
from tests import instruments, skies
from tests.benchmarks.sky import report

PER_STREAM, SPACING_S = 20, 6.0
CODED_SHARE = 0.3  # of the best that any direction has


def in_the_field(instrument, rng):
    """Return a burst from any direction that is well coded, in one field or several."""
    vectors = rng.normal(size=(2000, 3))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    coded = geometry_of(instrument).coded_fraction(vectors)
    theta, phi = angles_from_vector(vectors[coded > CODED_SHARE * coded.max()][0])
    return {"theta_deg": theta, "phi_deg": phi}


def off_axis(photon_index, instrument, rng):
    return {"theta_deg": 25, "phi_deg": rng.uniform(0, 360), "photon_index": photon_index}


def search(real, believed, direction, rng):
    bursts = [
        Burst(
            start_s=15 + SPACING_S * n,
            duration_s=np.exp(rng.uniform(-3, 0.7)),
            snr=15,
            **direction(real, rng),
        )
        for n in range(PER_STREAM)
    ]
    scenario = skies.scenario(duration_s=15 + SPACING_S * PER_STREAM, bursts=bursts)
    pipeline = Pipeline(believed, TriggerSettings(episode_gap_s=0))
    records = last_records(n for batch in simulate(real, scenario, rng) for n in pipeline.process(batch))
    levels, others = skies.outcome(real, scenario, records)
    missed = [
        (round(b.theta_deg), round(b.phi_deg))
        for b, level in zip(bursts, levels, strict=True)
        if np.isnan(level)
    ]
    return levels, missed, [round(n.message.trigger_stream_time, 1) for n in others], np.nan


def deep_and_clear(folder):
    """Return crossed cameras with 25 mm of gas and a mask 60% clear in the top band, and ideal ones."""
    instruments.crossed(folder)
    text = (folder / "crossed.toml").read_text().replace("\n", "\nband_edges_kev = [2, 5, 10, 25]\n", 1)
    (folder / "ideal.toml").write_text(text)
    text = text.replace("[cameras.mask]", "[cameras.mask]\ntransmission = [0, 0.1, 0.6]")
    text = text.replace(
        "[cameras.detector]", "[cameras.detector]\nthickness_mm = 25\nattenuation_length_mm = [1, 4, 20]"
    )
    (folder / "real.toml").write_text(text)
    return load_instrument(folder / "real.toml"), load_instrument(folder / "ideal.toml")


def main(streams=10):
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("warning"))
    folder = Path(tempfile.mkdtemp())
    pair, trio, (real, ideal) = (
        instruments.tilted_pair(folder, 25),
        load_instrument("crossed-trio"),
        deep_and_clear(folder),
    )
    cases = {
        "two 2-D cameras, 25 degrees to either side": (pair, pair, in_the_field),
        "hard bursts, deep detector": (real, real, partial(off_axis, 0.5)),
        "soft bursts, deep detector": (real, real, partial(off_axis, 2.5)),
        "three crossed pairs": (trio, trio, in_the_field),
        "hard bursts, response left out": (real, ideal, partial(off_axis, 0.5)),
        "soft bursts, response left out": (real, ideal, partial(off_axis, 2.5)),
    }
    with start_workers() as workers:
        for title, case in cases.items():
            report(title, workers.trials(partial(search, *case), streams, 0))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
