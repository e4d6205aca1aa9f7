"""What an orbit does gives no alert, and hides no burst."""

from dataclasses import replace

import numpy as np
import pytest

from shadowgram.simulation import NoisyPixels, Shower, Slew, SteadySource
from tests.trigger.running import LEVEL, Run, burst

both = pytest.mark.parametrize("name", ["crossed", "plane"])
BRIGHT = [SteadySource(rate_hz=1000, theta_deg=5, phi_deg=20)]


@both
def test_a_tenfold_ramp(request, name):
    run = Run(
        request.getfixturevalue(name),
        duration_s=240,
        background_hz=200,
        background_profile=[(30, 1), (230, 10)],
        bursts=[burst(130)],
    )
    run.assert_each_burst_is_placed_and_nothing_else()
    assert 0 < len(run.candidates) <= 240 / 30


@both
@pytest.mark.parametrize("width", [1, 8])
def test_noisy_bins_are_masked_while_noisy_and_then_released(request, name, width):
    size = (width, width if name == "plane" else 1)
    noise = NoisyPixels(rate_hz=250, x=0, y=0, size=size, start_s=20, stop_s=35)
    run = Run(
        request.getfixturevalue(name), duration_s=50, noisy_pixels=[noise], bursts=[burst(20), burst(30)]
    )
    run.assert_each_burst_is_placed_and_nothing_else()
    assert run.counters["veto_noisy_bins"] == run.counters["released_bins"] == size[0] * size[1]


def test_a_pixel_that_was_always_hot_is_masked(plane):
    run = Run(plane, duration_s=30, noisy_pixels=[NoisyPixels(rate_hz=250, x=20, y=9)], bursts=[burst(25)])
    run.assert_each_burst_is_placed_and_nothing_else()
    assert np.argwhere(run.pipeline.view().masked[0]).tolist() == [[9, 20]]


@both
def test_showers_are_removed_and_counted(request, name):
    showers = [Shower(start_s=12.01 + 0.25 * n) for n in range(40)]
    run = Run(
        request.getfixturevalue(name), duration_s=25, showers=showers, bursts=[burst(15), burst(20, 0.02)]
    )
    run.assert_each_burst_is_placed_and_nothing_else()
    assert (run.counters["veto_shower"], run.candidates) == (40, [])


@pytest.mark.parametrize("clock_s", [0, 1e-3, 0.064])
def test_neither_a_bright_flash_nor_a_coarse_clock_is_a_shower(plane, clock_s):
    def coarsen(batches):
        for batch in batches:
            yield (
                replace(batch, time=np.maximum(batch.time // clock_s * clock_s, batch.start))
                if clock_s
                else batch
            )

    run = Run(plane, edit=coarsen, duration_s=16, background_hz=3000, bursts=[burst(14.03, 0.004, 50)])
    assert "veto_shower" not in run.counters
    assert len(run.records) == 1


@both
def test_a_gap_is_dead_time(request, name):
    run = Run(
        request.getfixturevalue(name), duration_s=250, gaps=[(20, 220), (235, 237.3)], bursts=[burst(222)]
    )
    run.assert_each_burst_is_placed_and_nothing_else()
    assert run.candidates == []


def test_a_detector_that_is_switched_off_is_dead_time_too(plane):
    off = [(20, 1), (20, 0), (80, 0), (80, 1)]
    run = Run(plane, duration_s=95, background_profile=off, bursts=[burst(83)])
    run.assert_each_burst_is_placed_and_nothing_else()
    assert run.candidates == []


@both
@pytest.mark.parametrize("attitude", [LEVEL, None])
def test_a_slew_with_a_bright_steady_source_whether_reported_or_not(request, name, attitude):
    slew = Slew(start_s=40, duration_s=20, angle_deg=12)
    run = Run(
        request.getfixturevalue(name),
        duration_s=110,
        attitude=attitude,
        slews=[slew],
        steady_sources=BRIGHT,
        bursts=[burst(100, snr=20)],
    )
    run.assert_each_burst_is_placed_and_nothing_else()
    assert run.counters["veto_slew" if attitude else "veto_sky_changed"] >= 1


def test_a_stale_attitude_gives_no_sky_position(plane):
    run = Run(
        plane,
        {"episode_gap_s": 0},
        duration_s=50,
        attitude=LEVEL,
        attitude_lost=[(20, 35)],
        bursts=[burst(15), burst(30), burst(45)],
    )
    assert [record.message.ra is not None for record in run.records] == [True, False, True]
    assert run.records[1].message.regions[0].sky_rings is run.records[1].message.ra_dec_error is None
    assert run.counters["veto_no_attitude"] >= 1


@both
def test_steady_sources_and_uneven_pixels_are_background(request, name):
    run = Run(
        request.getfixturevalue(name),
        duration_s=200,
        steady_sources=BRIGHT,
        efficiency_scatter=0.3,
        bursts=[burst(100, 8, phi_deg=200)],
    )
    run.assert_each_burst_is_placed_and_nothing_else()


@both
@pytest.mark.parametrize("profile", [[(30, 5), (70, 1)], [(30, 1), (70, 5)]])
def test_a_steady_source_does_not_seem_to_change_when_the_background_does(request, name, profile):
    scenario = {"duration_s": 100, "background_profile": profile, "steady_sources": BRIGHT}
    run = Run(request.getfixturevalue(name), bursts=[burst(80, 2, 25, phi_deg=200)], **scenario)
    run.assert_each_burst_is_placed_and_nothing_else()
    assert "veto_sky_changed" not in run.counters


def test_a_burst_in_the_trough_of_a_pulsing_background_is_placed(plane):
    pulses = [(5 * n, 1.0 if n % 2 else 2.0) for n in range(13)]
    run = Run(plane, duration_s=50, background_hz=4000, background_profile=pulses, bursts=[burst(34, 2)])
    run.assert_each_burst_is_placed_and_nothing_else()
