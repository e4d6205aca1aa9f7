from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import binom

from shadowgram.instrument.frames import separation_deg, vector_from_angles, vector_from_radec
from shadowgram.instrument.shadow import tau
from shadowgram.simulation import NoisyPixels
from shadowgram.studies.streams import alert_for, random_burst
from shadowgram.trigger.catalogue import KnownSource
from tests import instruments
from tests.instruments import plane_camera
from tests.trigger.running import LEVEL, Run, burst

both = pytest.mark.parametrize("name", ["crossed", "plane"])


@both
def test_bursts_of_signal_to_noise_12_are_placed_in_regions_that_hold_them(request, name):
    instrument, rng, count = request.getfixturevalue(name), np.random.default_rng(1), 40
    durations = np.geomspace(0.05, 8, count)
    starts = 30 + np.cumsum(durations + 5) - durations
    bursts = [
        random_burst(instrument, 25, rng, start_s=t, duration_s=d, snr=12)
        for t, d in zip(starts, durations, strict=True)
    ]
    run = Run(instrument, duration_s=starts[-1] + 15, bursts=bursts)
    found = [(each, alert_for(instrument, each, run.records)) for each in bursts]
    levels = np.array(
        [record.posterior.credible_level(each.theta_deg, each.phi_deg) for each, record in found if record]
    )
    assert 0.95 * count <= len(levels) <= len(run.records) <= count + 1
    for level in (0.683, 0.955):
        low, high = binom.interval(0.999, len(levels), level)
        assert low <= (levels < level).sum() <= high


def test_an_initial_alert_comes_early_and_updates_use_the_whole_burst(plane):
    run = Run(plane, duration_s=50, epoch="2016-12-31T23:59:40", bursts=[burst(30, 10, 60)])
    first, last = run.alerts[0], run.alerts[-1]
    assert [a.alert_type for a in run.alerts] == ["initial"] + ["update"] * (len(run.alerts) - 1)
    assert (
        [a.record_number for a in run.alerts]
        == [a.sequence for a in run.alerts]
        == list(range(1, len(run.alerts) + 1))
    )
    assert len({(a.id, a.trigger_time, a.trigger_stream_time) for a in run.alerts}) == 1
    # 30 s after the epoch, across the leap second at the end of 2016.
    assert "2017-01-01T00:00:08.9" < first.trigger_time < first.alert_datetime < "2017-01-01T00:00:10"
    assert (last.image_start_stream_time, last.image_duration) == pytest.approx((30, 10), abs=0.2)
    assert last.regions[0].area_deg2 < first.regions[0].area_deg2 / 5


@both
def test_bursts_seconds_apart_are_separate_even_from_one_source(request, name):
    bursts = [burst(20, 0.1, 30), burst(22, 0.1, 30), burst(25, 4, 100, shape="fred"), burst(31, 1)]
    Run(
        request.getfixturevalue(name), {"episode_gap_s": 0}, duration_s=36, bursts=bursts
    ).assert_each_burst_is_placed_and_nothing_else()


@both
def test_a_second_source_during_a_burst_gets_its_own_alert(request, name):
    bursts = [burst(20, 12, 50), burst(26, 0.5, 15, theta_deg=15, phi_deg=200)]
    Run(
        request.getfixturevalue(name), duration_s=38, bursts=bursts
    ).assert_each_burst_is_placed_and_nothing_else()


def test_a_camera_with_no_mask_beside_one_with_a_mask(tmp_path):
    camera = plane_camera(tmp_path)
    counter = '[[cameras]]\nname = "bare"\n[cameras.detector]\nbins = [1, 1]\npitch_mm = [50, 50]\n'
    mixed = instruments.load(tmp_path, "mixed", counter, camera, counter)
    Run(mixed, duration_s=45, bursts=[burst(20, snr=25)]).assert_each_burst_is_placed_and_nothing_else()


def test_a_million_counts_give_one_alert(crossed):
    run = Run(crossed, duration_s=45, efficiency_scatter=0.3, bursts=[burst(20, 0.3, 1000)])
    run.assert_each_burst_is_placed_and_nothing_else()


def test_a_slow_transient_is_found_by_its_image_alone_and_only_once(plane):
    run = Run(plane, {"rate_sigma": 100}, duration_s=700, background_hz=100, bursts=[burst(300, 400, 25)])
    run.assert_each_burst_is_placed_and_nothing_else()
    assert (run.alerts[0].trigger_type, run.alerts[0].rate_snr) == ("image", None)
    assert run.alerts[-1].image_duration > 90


def test_a_source_made_of_pixels_that_prove_noisy_is_retracted(plane):
    lit = np.argwhere(tau(plane, 10, 40)[0] > 0.999 * tau(plane, 10, 40)[0].max())
    pixels = lit[np.random.default_rng(0).choice(len(lit), 60, replace=False)]
    flash = [NoisyPixels(rate_hz=250, x=x, y=y, start_s=20, stop_s=20.004) for y, x in pixels]
    noise = [NoisyPixels(rate_hz=1000, x=x, y=y, start_s=22 + n / 10) for n, (y, x) in enumerate(pixels)]
    run = Run(plane, duration_s=29, noisy_pixels=flash + noise)
    assert (run.alerts[0].alert_type, run.alerts[-1].alert_type) == ("initial", "retraction")
    assert run.alerts[-1].id == run.alerts[0].id
    assert run.alerts[-1].instrument_theta is None


def test_an_uncoded_flash_is_a_candidate_and_candidates_are_limited(plane):
    flashes = [point for t in range(20, 40, 4) for point in [(t, 1), (t, 5), (t + 0.2, 5), (t + 0.2, 1)]]
    run = Run(plane, duration_s=45, background_profile=flashes)
    assert run.alerts == []
    assert [c.trigger_stream_time for c in run.candidates] == [pytest.approx(20, abs=0.05)]
    assert run.counters["candidates_held_back"] >= 3


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sky_position_follows_the_attitude_and_the_boresight(tmp_path, sign):
    pointing, mount = (
        Rotation.from_euler("zyz", [30, 80, 0.02], degrees=True),
        Rotation.from_euler("x", 2, degrees=True),
    )
    camera = plane_camera(tmp_path)
    tilted = instruments.load(
        tmp_path, "tilted", f"boresight_quaternion = {mount.as_quat().tolist()}\n", camera
    )
    (record,) = Run(
        tilted, duration_s=22, attitude=tuple(sign * pointing.as_quat()), bursts=[burst(20, 0.2, 40)]
    ).records
    expected = pointing.apply(mount.apply(vector_from_angles(10, 40)))
    assert (
        separation_deg(vector_from_radec(record.message.ra, record.message.dec), expected)
        < 4 * record.message.ra_dec_error
        < 0.3
    )


def test_a_known_source_is_named_and_a_systematic_error_widens_the_regions(plane):
    scenario = {
        "duration_s": 26,
        "attitude": LEVEL,
        "bursts": [burst(20, 0.2, 30), burst(24, 0.2, 30, phi_deg=140)],
    }
    plain = Run(
        plane, catalogue=[KnownSource("near", 43, 80), KnownSource("here", 40, 80)], **scenario
    ).records
    assert [record.message.known_source for record in plain] == ["here", None]
    wide = Run(plane, {"systematic_error_deg": 0.3}, **scenario).records[0].message
    assert (plain[0].message.systematic_included, wide.systematic_included) == (False, True)
    assert wide.ra_dec_error == pytest.approx(np.hypot(0.3, plain[0].message.ra_dec_error), rel=0.05)
    assert wide.regions[0].area_deg2 == pytest.approx(np.pi * wide.ra_dec_error**2, rel=0.05)


def test_energy_bands_sharpen_the_position_of_a_hard_burst(plane):
    def without_energies(batches):
        return (replace(batch, energy=np.full(len(batch), np.nan, np.float32)) for batch in batches)

    scenario = {
        "duration_s": 70,
        "background_hz": 3000,
        "background_index": 2.5,
        "bursts": [burst(60, 2, 14, photon_index=0)],
    }
    (with_bands,), (without,) = (
        Run(plane, **scenario).records,
        Run(plane, edit=without_energies, **scenario).records,
    )
    assert with_bands.message.regions[0].area_deg2 < without.message.regions[0].area_deg2 / 2
