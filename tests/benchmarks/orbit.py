"""Sixteen hours of Swift/BAT rates as uncoded background, with and without injected bursts."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import structlog

from shadowgram.simulation import Scenario
from shadowgram.simulation.stream import timeline
from shadowgram.studies.streams import alert_for, last_records, random_burst, search_stream
from shadowgram.studies.workers import start_workers
from tests.conftest import find_flight_data
from tests.instruments import plane

REAL_BURSTS = {"sw00010385001": 531662229.2, "sw00085791007": 531848706.5}
SPACING_S, SETTLING_S, SNR = 150.0, 20.0, 15.0


def search_file(instrument, seed, task):
    path, inject = task
    rng, bursts = np.random.default_rng([int(path.name[2:13]), inject, seed]), []
    span = timeline(Scenario(light_curve=path))
    for start, stop in span.good if inject else ():
        for time in np.arange(start + SETTLING_S, stop - SETTLING_S, SPACING_S):
            seconds = np.exp(rng.uniform(np.log(0.05), np.log(8)))
            # The detector is off in the South Atlantic Anomaly, and then counts nothing.
            if min(span.background.expected(t, t + 1) for t in np.arange(time - 10, time + 10)) > 0:
                bursts.append(
                    random_burst(
                        instrument, 15, rng, start_s=time + rng.random(), duration_s=seconds, snr=SNR
                    )
                )
    notices = search_stream(instrument, Scenario(light_curve=path, bursts=bursts), rng)
    records = last_records(notices)
    found = [alert_for(instrument, burst, records) for burst in bursts]
    levels = [
        n.posterior.credible_level(b.theta_deg, b.phi_deg) for b, n in zip(bursts, found, strict=True) if n
    ]
    missed = [
        (round(b.start_s, 1), round(b.duration_s, 2)) for b, n in zip(bursts, found, strict=True) if not n
    ]
    others = [n.message.trigger_stream_time for n in records if n not in found]
    candidates = [n.message.trigger_stream_time for n in notices if n.message.topic == "candidate"]
    return np.diff(span.good).sum() / 3600, levels, missed, others, candidates


def main(seed=0):
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger("warning"))
    instrument = plane(Path(tempfile.mkdtemp()))
    paths = sorted((find_flight_data() / "bat-rates").glob("*.lc.gz"))
    with start_workers() as workers:
        for inject in (False, True):
            results = list(
                workers.map(partial(search_file, instrument, seed), [(path, inject) for path in paths])
            )
            for path, (*_, candidates) in zip(paths, results, strict=True):
                if not inject and (real := REAL_BURSTS.get(path.name[:13])):
                    lag = min(np.array(candidates) - real, key=abs)
                    print(f"{path.name}: a candidate {lag:+.2f} s from its burst")
            hours, *lists = zip(*results, strict=True)
            levels, missed, others, candidates = (
                [item for part in parts for item in part] for parts in lists
            )
            print(
                f"{sum(hours):.1f} hours: {len(others)} other alerts {others}, {len(candidates)} candidates",
                flush=True,
            )
            if inject:
                held = ", ".join(f"{np.mean(np.array(levels) < p):.3f}" for p in (0.683, 0.955, 0.997))
                print(f"{len(levels)} placed, in regions that hold {held}; {len(missed)} missed {missed}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
