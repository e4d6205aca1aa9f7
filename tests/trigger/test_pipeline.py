import gc
import tracemalloc
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shadowgram.pipeline import Pipeline
from shadowgram.simulation import NoisyPixels, Scenario, Shower, Slew, simulate
from tests import instruments
from tests.trigger.running import LEVEL, burst

EVENTFUL = Scenario(
    start_s=7e8,
    duration_s=40,
    epoch="2000-01-01T00:00:00",
    attitude=LEVEL,
    bursts=[burst(7e8 + 12.3, 0.2), burst(7e8 + 21, 3)],
    noisy_pixels=[NoisyPixels(rate_hz=200, x=3, start_s=7e8 + 15.4, stop_s=7e8 + 19)],
    showers=[Shower(start_s=7e8 + 14)],
    gaps=[(7e8 + 27.31, 7e8 + 28.77)],
    slews=[Slew(start_s=7e8 + 33, duration_s=2, angle_deg=5)],
)


def messages(pipeline, batches):
    return [notice.message.to_json() for batch in batches for notice in pipeline.process(batch)]


def cut(batches, times):
    pieces = []
    for batch in batches:
        edges = [batch.start, *sorted({t for t in times if batch.start < t < batch.stop}), batch.stop]
        for start, stop in pairwise(edges):
            kept = (batch.time >= start) & (batch.time < stop)
            columns = {name: getattr(batch, name)[kept] for name in ("time", "energy", "x", "y", "camera")}
            final = batch.final and stop == batch.stop
            pieces.append(
                replace(batch, start=start, stop=stop, sequence=len(pieces), final=final, **columns)
            )
    return pieces


@pytest.fixture(scope="module")
def eventful(crossed):
    batches = list(simulate(crossed, EVENTFUL, np.random.default_rng(0), batch_s=100))
    expected = messages(Pipeline(crossed), batches)
    assert len(expected) >= 4
    return batches, expected


@settings(derandomize=True, max_examples=5, deadline=None)
@given(st.lists(st.floats(0, 40), max_size=30), st.sampled_from([0.003, 0.0625, 0.37, 7.0]))
def test_the_messages_do_not_depend_on_the_batches(crossed, eventful, times, period):
    batches, expected = eventful
    assert (
        messages(Pipeline(crossed), cut(batches, 7e8 + np.r_[times, np.arange(11, 17, period)])) == expected
    )


def test_a_restored_background_needs_no_warm_up(plane):
    batches = list(
        simulate(plane, Scenario(duration_s=40, bursts=[burst(33, 0.3)]), np.random.default_rng(0))
    )
    before, restarted = Pipeline(plane), Pipeline(plane)
    messages(before, batches[:30])
    restarted.restore(before.snapshot())
    assert '"initial"' in messages(restarted, batches[32:])[0]
    assert messages(Pipeline(plane), batches[32:]) == []


def test_a_damaged_or_foreign_snapshot_is_refused(plane, crossed):
    pipeline = Pipeline(plane)
    messages(pipeline, simulate(plane, Scenario(duration_s=3), np.random.default_rng(0)))
    snapshot = pipeline.snapshot()
    with pytest.raises(ValueError, match="another instrument"):
        Pipeline(crossed).restore(snapshot)
    with pytest.raises(ValueError, match="counts"):
        Pipeline(plane).restore(snapshot | {"counts": snapshot["counts"] * np.nan})


def test_what_the_pipeline_holds_stops_growing(tmp_path):
    small = instruments.plane(tmp_path, (12, 10))
    pipeline, held = Pipeline(small), []
    batches = simulate(
        small, Scenario(duration_s=7800, background_hz=20), np.random.default_rng(0), batch_s=640
    )
    for number, batch in enumerate(batches):
        if number == 4:
            tracemalloc.start()
        pipeline.process(batch)
        # Until the longest memory, of an hour, has turned over, traced objects replace untraced ones.
        if number in (9, 11):
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] < held[0] + 1280 * 40  # bytes for each second between


def test_silence_is_leapt_over_and_a_burst_in_it_is_found(plane):
    scenario = Scenario(duration_s=40_000, background_hz=0.01, bursts=[burst(30_000, 0.5, 15)])
    pipeline, batches = Pipeline(plane), simulate(plane, scenario, np.random.default_rng(0), batch_s=64)
    found = [notice.message for batch in batches for notice in pipeline.process(batch)]
    assert {round(message.trigger_stream_time) for message in found} == {30_000}
    assert found[-1].instrument_theta == pytest.approx(10, abs=0.3)
    assert len(pipeline.view().time) == 600
    assert np.ptp(pipeline.view().time) > 10_000


def test_events_without_energies_get_no_energy_range(crossed):
    batches = simulate(crossed, Scenario(duration_s=20, bursts=[burst(15)]), np.random.default_rng(0))
    unknown = (replace(batch, energy=np.full(len(batch), np.nan, np.float32)) for batch in batches)
    found = messages(Pipeline(crossed), unknown)
    assert found
    assert not any("energy_range" in message for message in found)
