"""What a crowded, moving sky costs: beside an empty one, and on a camera of Swift/BAT's size in a slew."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import structlog

from shadowgram.pipeline import Pipeline
from shadowgram.simulation import Slew, simulate
from tests import skies


def seconds_for(instrument, batches, sources):
    pipeline = Pipeline(instrument, catalogue=skies.catalogue_of(sources))
    pipeline.prepare()
    began = time.process_time()
    for batch in batches:
        pipeline.process(batch)
    return time.process_time() - began


def main():
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("warning"))
    rng, square = np.random.default_rng(0), skies.square(Path(tempfile.mkdtemp()))
    sources = skies.crowd(rng, 700, 20, along_deg=40)
    sky = skies.scenario(duration_s=600, background_hz=700, steady_sources=sources, scan_deg_per_min=4)
    crowded = list(simulate(square, sky, rng))
    empty = list(
        simulate(square, skies.scenario(duration_s=600, background_hz=sum(map(len, crowded)) / 600), rng)
    )
    busy_s, idle_s = seconds_for(square, crowded, sources), seconds_for(square, empty, [])
    print(
        f"crowded and scanning: {busy_s:.2f} s; empty and still: {idle_s:.2f} s; ratio {busy_s / idle_s:.1f}"
    )

    del crowded, empty
    large = skies.square(Path(tempfile.mkdtemp()), (286, 173), 4.2, 5.0, 1000.0, (487, 243))
    sources, slew = skies.crowd(rng, 2000, 30, along_deg=20), Slew(start_s=0, duration_s=40, angle_deg=40)
    batches = list(
        simulate(
            large,
            skies.scenario(duration_s=40, background_hz=2000, steady_sources=sources, slews=[slew]),
            rng,
        )
    )
    speed, rate_hz = 40 / seconds_for(large, batches, sources), sum(map(len, batches)) / 40
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"286 x 173 bins, {rate_hz:.0f} counts/s, 1 degree/s: {speed:.1f} times real time, {peak_mb:.0f} MB"
    )


if __name__ == "__main__":
    main()
