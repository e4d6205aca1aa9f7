"""The pipeline's time and peak memory at ten times the event rate, the pixels and the length."""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from shadowgram import load_instrument
from shadowgram.pipeline import Pipeline
from shadowgram.simulation import Burst, Scenario, simulate
from tests.instruments import plane

CASES = {
    "64 x 52 pixels, 2000/s, 300 s": ((64, 52), 2e3, 300),
    "ten times the rate": ((64, 52), 2e4, 300),
    "ten times the pixels (32,768)": ((256, 128), 2e3, 300),
    "ten times the length": ((64, 52), 2e3, 3000),
    "32,768 pixels for 3000 s": ((256, 128), 2e3, 3000),
    "hete-wxm, 100,000/s, 300 s": (None, 1e5, 300),
}


def run(bins, rate_hz, seconds):
    instrument = plane(Path(tempfile.mkdtemp()), bins) if bins else load_instrument("hete-wxm")
    bursts = [Burst(start_s=start, snr=20, theta_deg=5) for start in range(50, seconds, 100)]
    pipeline, spent = Pipeline(instrument), 0.0
    pipeline.prepare()
    for batch in simulate(
        instrument,
        Scenario(duration_s=seconds, background_hz=rate_hz, bursts=bursts),
        np.random.default_rng(0),
    ):
        began = time.perf_counter()
        pipeline.process(batch)
        spent += time.perf_counter() - began
    return spent, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    print(f"{'a burst every 100 s':<32} seconds  peak MB (with the simulator)")
    for name, case in CASES.items():
        with multiprocessing.get_context("spawn").Pool(1) as process:
            seconds, peak_mb = process.apply(run, case)
        print(f"{name:<32} {seconds:7.2f} {peak_mb:8.0f}", flush=True)


if __name__ == "__main__":
    main()
