"""The targeted search: its p-values on empty times, its sensitivity and limits, and its speed.

python -m tests.benchmarks.targeted empty steady|crowded|scanning|bat [TIMES] [REACH_S]
python -m tests.benchmarks.targeted bursts steady|crowded|scanning [BURSTS] [SNR] [PER_STREAM]
python -m tests.benchmarks.targeted speed
python -m tests.benchmarks.targeted latency
Put the name of a preset last to use it in place of the 80 x 80 camera.
"""

import math
import os
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np

from shadowgram import load_instrument
from shadowgram.instrument.frames import angles_from_vector, separation_deg, vector_from_radec
from shadowgram.instrument.geometry import geometry_of
from shadowgram.recordings import read_batches
from shadowgram.simulation import Scenario, simulate
from shadowgram.simulation.pointing import Pointing
from shadowgram.targeted.searcher import Outcome, Searcher
from shadowgram.targeted.streams import Setup
from shadowgram_protocol import SearchClient, SearchRequest, SearchResult
from tests import skies
from tests.benchmarks import alert_latency
from tests.benchmarks.live import live_daemon

DATA = Path(os.environ.get("SHADOWGRAM_DATA", "../shared/data"))
RATE_HZ, LEAD_S = 1500, 30


def sky(name, rng, duration_s):
    """Return the fields of a scenario, and its rate."""
    fields = {"background_hz": RATE_HZ, "duration_s": duration_s}
    if name == "steady":
        return fields, RATE_HZ
    scan = {"scan_deg_per_min": 4.0} if name == "scanning" else {}
    sources = skies.crowd(rng, RATE_HZ, along_deg=4.0 * duration_s / 60 * bool(scan))
    return fields | scan | {"steady_sources": sources}, RATE_HZ + sum(source.rate_hz for source in sources)


def answers(instrument, scenario, times, reach_s, rng):
    setup = Setup(instrument, catalogue=skies.catalogue_of(scenario.steady_sources))
    requests = [SearchRequest(at=at, before_s=reach_s, after_s=reach_s) for at in times]
    return setup.answers(simulate(instrument, scenario, rng), requests)


def empty_streams(name, count, reach_s, rng):
    if name != "bat":
        for first in range(0, count, 100):
            times = LEAD_S + reach_s * (1 + 2 * np.arange(min(count - first, 100)))
            yield skies.scenario(**sky(name, rng, times[-1] + reach_s + 5)[0]), times
        return
    from shadowgram.recordings.lightcurve import read_light_curve

    # Runs of windows that begin at random moments of live time, so that every kind of orbit has its share.
    paths = sorted((DATA / "bat-rates").glob("sw*"))
    moments = [(path, start) for path in paths for start in read_light_curve(path).start[::500]]
    for number in rng.choice(len(moments), count // 10, replace=False):
        path, start = moments[number]
        times = start + reach_s * (1 + 2 * np.arange(10))
        span = {"start_s": start - 100, "duration_s": 105 + 20 * reach_s}
        yield Scenario(light_curve=path, background_hz=RATE_HZ, **span), times


def empty(instrument, name, count=1000, reach_s=2.0):
    rng, results = np.random.default_rng(1), []
    # Positions cost as much again, and the p-value does not depend on them.
    with mock.patch.object(Searcher, "_placed", lambda _, fields, *__: Outcome(SearchResult(**fields))):
        for scenario, times in empty_streams(name, int(count), reach_s, rng):
            results += [each.message for each in answers(instrument, scenario, times, reach_s, rng)]
    results = [result for result in results if result.status == "searched"]
    print(f"{name}: {len(results)} empty windows of {2 * reach_s:g} s")
    for field in ("p_value", "rate_p_value", "image_p_value"):
        values = np.array([getattr(result, field) or 1.0 for result in results])
        shares = (f"below {level}: {(values < level).mean():.3f}" for level in (0.5, 0.1, 0.03, 0.01))
        print(f"  {field:<14}", *shares, f"least: {values.min():.1e}", sep="  ")


def bursts(instrument, name, count=200, snr=4.7, per_stream=1):
    """Several bursts in a stream are 30 s apart, so that they lie in each other's off-source time."""
    rng, rows = np.random.default_rng(2), []
    times = LEAD_S + 30.0 * np.arange(per_stream)
    while len(rows) < count:
        fields, rate_hz = sky(name, rng, times[-1] + 10)
        lengths = np.exp(rng.uniform(math.log(0.15), math.log(1.5), len(times)))
        planted = [
            skies.burst_amid(rng, at + rng.uniform(-2, 2 - length), length, rate_hz, snr)
            for at, length in zip(times, lengths, strict=True)
        ]
        scenario = skies.scenario(bursts=planted, **fields)
        for burst, outcome in zip(planted, answers(instrument, scenario, times, 2.0, rng), strict=True):
            rows.append(marks(instrument, scenario, burst, outcome))
    print(f"{name}: {len(rows)} bursts of S/N {snr}")
    for what in rows[0]:
        share = np.mean([row[what] for row in rows])
        print(f"  {what:<22}{share:.3f} +- {math.sqrt(share * (1 - share) / len(rows)):.3f}")


def marks(instrument, scenario, burst, outcome):
    result, truth = outcome.message, Pointing(instrument, scenario).sky_vector(burst, burst.start_s)
    miss_deg = separation_deg(vector_from_radec(result.ra, result.dec), truth)
    is_placed = miss_deg < math.degrees(geometry_of(instrument).resolution_rad)
    level = outcome.posterior.credible_level(*angles_from_vector(outcome.attitude.apply(truth, inverse=True)))
    limit = next(each for each in result.upper_limits if each.duration >= burst.duration_s)
    return {
        "p < 0.01": result.p_value < 0.01,
        "right place": is_placed,
        "both": result.p_value < 0.01 and is_placed,
        "in the 68.3% region": level < 0.683,
        "in the 95.5% region": level < 0.955,
        "below the limit": burst.counts < limit.counts,
    }


def speed(instrument):
    rng, isgri = np.random.default_rng(3), load_instrument("ibis-isgri")
    cases = []
    for name in ("steady", "crowded"):
        scenario = skies.scenario(**sky(name, rng, 240)[0])
        setup = Setup(instrument, catalogue=skies.catalogue_of(scenario.steady_sources))
        cases.append((name, setup, list(simulate(instrument, scenario, rng))))
    cases.append(
        ("ISGRI", Setup(isgri), list(read_batches([DATA / "isgri/sgr1935_events.fits.gz"], isgri))[:240])
    )
    for name, setup, batches in cases:
        seconds = []
        for offset in (140, 150, 170, 190):  # the first loads the kernels
            began = time.process_time()
            next(setup.answers(batches, [SearchRequest(at=batches[0].start + offset)])).message.to_json()
            seconds.append(time.process_time() - began)
        print(
            f"{name}: 40 s searched in {np.median(seconds[1:]):.2f} s of CPU, at most {max(seconds[1:]):.2f}"
        )


def latency(_):
    """The latency of alerts, first alone and then while the daemon is never without a search to run."""
    instrument = load_instrument("hete-wxm")
    batches, stopping = alert_latency.telemetry(instrument, 12, 20), threading.Event()

    def ask(daemon):
        client, searches = SearchClient(daemon.query), 0
        while not stopping.is_set():
            at = max((daemon.status().stream_time or 0) - 7, 25)
            searches += client.search(at, before_s=2, after_s=2).status == "searched"
        return searches

    @contextmanager
    def busy_daemon(name):
        with live_daemon(name) as daemon, ThreadPoolExecutor(1) as pool:
            asking = pool.submit(ask, daemon)
            yield daemon
            stopping.set()
            print(f"{asking.result()} searches ran")

    for name, daemon in (("alone", live_daemon), ("with searches", busy_daemon)):
        with mock.patch.object(alert_latency, "live_daemon", daemon):
            measured = alert_latency.latencies_ms(instrument, batches)
        print(
            f"{name}: {len(measured)} alerts, median {np.median(measured):.0f}, most {max(measured):.0f} ms"
        )


if __name__ == "__main__":
    what, *words = sys.argv[1:]
    preset = words.pop() if words and "-" in words[-1] else None
    with tempfile.TemporaryDirectory() as folder:
        camera = load_instrument(preset) if preset else skies.square(Path(folder))
        {"empty": empty, "bursts": bursts, "speed": speed, "latency": latency}[what](
            camera, *words[:1], *map(float, words[1:])
        )
