"""The tracer against geometry worked out by hand, and against tau."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import chi2, norm

from shadowgram.instrument.frames import vector_from_angles, vector_from_tangent
from shadowgram.instrument.shadow import tau
from shadowgram.recordings.events import Events
from shadowgram.simulation import Burst, Scenario, SteadySource, simulate
from shadowgram.simulation.tracing import LOST, Tracer
from tests.instrument.tilted import turned
from tests.instruments import camera_toml, plane_camera
from tests.recordings.samples import HETE, make_instrument

PHOTONS = 200_000


def arriving(instrument, tan_x, tan_y=0.0):
    """Return the share of each bin's photons that is recorded."""
    direction = vector_from_tangent(tan_x, tan_y)
    bins = Tracer(instrument).trace(np.tile(direction, (PHOTONS, 1)), np.random.default_rng(0))
    shape = instrument.cameras[0].detector.shape
    counts = np.bincount(bins[bins != LOST], minlength=np.prod(shape))
    return counts.reshape(shape) * counts.size / (PHOTONS * direction[2])


def test_the_shadow_moves_away_from_the_source_and_walls_are_opaque(tmp_path):
    instrument = make_instrument(tmp_path, [[0, 0], [0, 1]], "element_mm = [2, 2]\ntransmission = 0.25")
    expected = np.array(
        [[0.25, 0.25, 0.25, 0], [0.25, 0.625, 0.625, 0], [0.25, 1, 1, 0], [0.125, 0.5, 0.5, 0]]
    )
    np.testing.assert_allclose(arriving(instrument, 0.01, 0.005), expected, atol=0.04)


def test_a_thick_mask_narrows_a_hole(tmp_path):
    mask, detector = "element_mm = [2, 2]\nthickness_mm = 50", "bins = [1, 1]\npitch_mm = [8, 8]"
    instrument = make_instrument(tmp_path, [[0, 0, 0], [0, 1, 0], [0, 0, 0]], mask, detector)
    assert arriving(instrument, 0.02, -0.01) == pytest.approx((2 - 1) * (2 - 0.5) / 64, rel=0.05)


def test_a_ray_cannot_cut_the_corner_between_two_holes(tmp_path):
    mask, detector = "element_mm = [2, 2]\nthickness_mm = 100", "bins = [1, 1]\npitch_mm = [8, 8]"
    instrument = make_instrument(tmp_path, [[1, 0], [0, 1]], mask, detector)
    assert arriving(instrument, 0.01, 0.01) == pytest.approx(2 * 1 * 1 / 64, rel=0.05)


def test_smearing_active_size_and_dead_bins(tmp_path):
    detector = (
        "bins = [9, 1]\npitch_mm = [1, 1]\nactive_mm = [0.5, 1]\nsmearing_mm = [1, 0]\ndead_columns = [3]"
    )
    image = arriving(make_instrument(tmp_path, [[1]], "element_mm = [1, 1]", detector), 0)[0]
    landing, centre = np.linspace(-0.5, 0.5, 101)[:, None], np.arange(9) - 4
    expected = (norm.cdf(centre + 0.25 - landing) - norm.cdf(centre - 0.25 - landing)).mean(axis=0)
    np.testing.assert_allclose(image, expected * (np.arange(9) != 3), atol=0.01)


@pytest.mark.parametrize(("theta", "phi"), [(7, 200), (16, 125)])
def test_traced_shadows_agree_with_tau(tmp_path, theta, phi):
    mask = "element_mm = [3, 4]\noffset_mm = [1.3, -2]\nthickness_mm = 4\ntransmission = 0.1"
    detector = "bins = [20, 14]\npitch_mm = [1.5, 2]\nactive_mm = [1.2, 1.9]\n"
    detector += "smearing_mm = [0.5, 0.3]\ndead_rows = [2]"
    rng = np.random.default_rng(0)
    for instrument in (HETE, make_instrument(tmp_path, rng.random((13, 17)) < 0.5, mask, detector)):
        counts = Tracer(instrument).shadow(vector_from_angles(theta, phi), 100_000, rng)
        expected = 100_000 * np.concatenate([image.ravel() for image in tau(instrument, theta, phi)])
        lit = expected > 10
        assert counts.sum() == 100_000
        assert chi2.sf(((counts - expected)[lit] ** 2 / expected[lit]).sum(), lit.sum() - 1) > 1e-4


def agreement(instrument, events, theta, phi, band=None):
    """Return the chance of a worse chi-squared between the events and tau."""
    expected = len(events) * np.concatenate([image.ravel() for image in tau(instrument, theta, phi, band)])
    columns = np.array([camera.detector.bins[0] for camera in instrument.cameras])[events.camera]
    bins = np.array(instrument.first_bins)[events.camera] + events.y * columns + events.x
    counts, lit = np.bincount(bins, minlength=len(expected)), expected > 10
    assert expected[lit].sum() > 0.98 * len(events)
    return chi2.sf(((counts - expected)[lit] ** 2 / expected[lit]).sum(), lit.sum() - 1)


def photons_of(instrument, **sky):
    scenario = Scenario(duration_s=1, background_hz=0, **sky)
    return Events.join(list(simulate(instrument, scenario, np.random.default_rng(0))))


@pytest.mark.parametrize(("theta", "phi"), [(72, 10), (105, 350)])
def test_tilted_cameras_agree_with_tau_even_behind_the_instrument(tmp_path, theta, phi):
    turns = Rotation.from_euler("zy", [[0, 60], [30, 95]], degrees=True)
    instrument = turned(tmp_path, plane_camera(tmp_path, (16, 12)), turns)
    events = photons_of(instrument, bursts=[Burst(start_s=0, counts=1e5, theta_deg=theta, phi_deg=phi)])
    assert agreement(instrument, events, theta, phi) > 1e-4


@pytest.mark.parametrize("kind", ["burst", "steady"])
def test_each_band_has_its_own_transmission_and_depth(tmp_path, kind):
    mask = {"element_mm": [2, 400], "transmission": [0, 0.1, 0.6]}
    detector = {"bins": [100, 1], "pitch_mm": [1, 100], "smearing_mm": [0.3, 0]}
    detector |= {"thickness_mm": 25, "attenuation_length_mm": [0.5, 6, 40]}
    camera = camera_toml(tmp_path, "a", np.random.default_rng(1).random((1, 200)) < 0.4, 180, mask, detector)
    turns = Rotation.from_euler("y", [[0], [35]], degrees=True)
    instrument = turned(tmp_path, camera, turns, "band_edges_kev = [2, 4, 8, 16]\n")
    source = {"theta_deg": 25, "phi_deg": 30, "photon_index": 1}
    if kind == "burst":
        events = photons_of(instrument, bursts=[Burst(start_s=0, counts=2e5, **source)])
        assert np.histogram(events.energy, [2, 4, 8, 16])[0] == pytest.approx(2e5 / 3, rel=0.02)
    else:
        events = photons_of(instrument, steady_sources=[SteadySource(rate_hz=2e5, **source)])
    for band in range(3):
        in_band = events[np.digitize(events.energy, [4, 8]) == band]
        assert agreement(instrument, in_band, 25, 30, band) > 1e-4
        assert agreement(instrument, in_band, 25, 30, 1 if band != 1 else 0) < 1e-9
