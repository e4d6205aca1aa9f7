"""`shadowgram image` on crowded fields: python -m tests.benchmarks.monitor [FIELDS]."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from shadowgram import load_instrument
from shadowgram.surveys.procedure import survey
from tests import skies
from tests.surveys.counted import counted_sky, matched, miss_deg, pull


def measure(name, instrument, fields, background_hz, count=15, is_catalogued=False, **scenario):
    pulls, inside, others, flagged, seconds = [], [], 0, 0, 0.0
    for seed in range(fields):
        sources = skies.crowd(rng := np.random.default_rng(seed), background_hz, count)
        batches, counts = counted_sky(instrument, sources, rng, background_hz, **scenario)
        began = time.process_time()
        found = survey(batches, instrument, skies.catalogue_of(sources) if is_catalogued else ())
        seconds += time.process_time() - began
        pairs = [each for each in zip(matched(found, sources), sources, counts, strict=True) if each[0]]
        pulls += [pull(listed, true_counts) for listed, _, true_counts in pairs]
        inside += [miss_deg(listed, true) < listed.error_deg for listed, true, _ in pairs if listed.error_deg]
        extra = set(found.sources) - {listed for listed, *_ in pairs}
        others, flagged = others + len(extra), flagged + sum(each.is_ambiguous for each in extra)
    print(
        f"{name}: {len(pulls)} of {count * fields} listed, {others} others ({flagged} ambiguous), "
        f"pulls {np.mean(pulls or 0):+.2f} +- {np.std(pulls or 0):.2f}, {sum(inside)} of {len(inside)} "
        f"within their radius, {seconds / fields:.1f} s each",
        flush=True,
    )


if __name__ == "__main__":
    fields = int(sys.argv[1]) if sys.argv[1:] else 10
    with tempfile.TemporaryDirectory() as folder:
        square, crossed = skies.square(Path(folder)), load_instrument("hete-wxm")
    measure("2-D", square, fields, 1500, duration_s=400)
    measure("2-D, empty", square, 5 * fields, 1500, count=0, duration_s=20)
    scan = {"duration_s": 400, "scan_deg_per_min": 2, "efficiency_scatter": 0.2}
    measure("2-D, scanning", square, max(fields // 10, 1), 1500, **scan)
    measure("crossed, catalogue", crossed, fields, 700, is_catalogued=True, duration_s=400)
    measure("crossed, 5 sources", crossed, fields, 700, count=5, duration_s=400)
    measure("crossed", crossed, fields, 700, duration_s=400)
