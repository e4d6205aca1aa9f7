"""Tilted cameras, and responses that depend on energy."""

import math
import sys

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from shadowgram import InputError, load_instrument
from shadowgram.instrument.area import effective_areas_cm2
from shadowgram.instrument.frames import tangent_from_vector, vector_from_angles
from shadowgram.instrument.response import response_of_materials
from shadowgram.instrument.shadow import exposures, optics_of
from tests import instruments
from tests.instrument.tilted import turned
from tests.recordings.samples import HETE, make_instrument

OPEN, SMALL = "element_mm = [900, 900]", "bins = [4, 4]\npitch_mm = [1, 1]\n"


def test_a_camera_turns_as_scipy_reads_its_quaternion(tmp_path):
    turn = Rotation.from_rotvec([0.3, -1.2, 0.7])
    (optics,) = optics_of(turned(tmp_path, instruments.plane_camera(tmp_path), [turn]))
    np.testing.assert_allclose(optics.to_instrument, turn.as_matrix(), atol=1e-12)


def test_parallel_cameras_are_exposed_by_their_open_fractions():
    vectors = vector_from_angles([0, 12, 37, 120], [0, 100, 215, 0])
    opened = np.hstack([optics.shadows(*tangent_from_vector(vectors)) for optics in optics_of(HETE)])
    assert (exposures(HETE, vectors) == opened).all()


def test_each_camera_has_its_own_projection(tmp_path):
    camera = instruments.camera_toml(
        tmp_path,
        "a",
        np.ones((1, 1), bool),
        10.0,
        {"element_mm": [99, 99]},
        {"bins": [1, 1], "pitch_mm": [1, 1]},
    )
    pair = turned(tmp_path, camera, Rotation.from_euler("y", [[0], [60]], degrees=True))
    found = exposures(pair, vector_from_angles([0, 30, 120], 0))
    np.testing.assert_allclose(found, [[1, 0.5], [1, 1], [0, 1]], atol=1e-6)


def test_bands_with_equal_responses_share_their_optics(tmp_path):
    assert all(optics_of(HETE, band) is optics_of(HETE) for band in range(3))
    leaky = make_instrument(tmp_path, [[0, 1]], "element_mm = [2, 9]\ntransmission = [0, 0, 0.1, 0.6]")
    assert optics_of(leaky, 0)[0] is optics_of(leaky, 1)[0]
    assert [exposures(leaky, [0, 0, 1], band).min() for band in range(4)] == pytest.approx([0, 0, 0.1, 0.6])
    assert 0 < exposures(leaky, [0, 0, 1]).min() < 0.1


@pytest.mark.parametrize("smearing", [0, 0.01, 0.7])
@pytest.mark.parametrize("phi", [30, 200])
def test_a_deep_detector_moves_and_dims_the_image_of_a_pinhole(tmp_path, smearing, phi):
    detector = f"bins = [500, 500]\npitch_mm = [0.2, 0.2]\nsmearing_mm = [{smearing}, {smearing}]\n"
    detector += "attenuation_length_mm = 12\nthickness_mm = 20"
    direction = vector_from_angles(15, phi)
    image = exposures(make_instrument(tmp_path, [[1]], detector=detector), direction).reshape(500, 500)
    path = (np.arange(10_000) + 0.5) / 10_000 * 20 / direction[2]
    stopped = np.exp(-path / 12) * (path[1] - path[0]) / 12
    assert image.sum() * 0.2**2 == pytest.approx(2 * 2 * stopped.sum(), rel=1e-3)
    centres = (np.arange(500) - 249.5) * 0.2
    centroid = [np.average(centres, weights=image.sum(axis=axis)) for axis in (0, 1)]
    expected = -direction[:2] * (100 / direction[2] + np.average(path, weights=stopped))
    assert centroid == pytest.approx(expected, abs=2e-3)


def test_materials_give_the_attenuation_of_the_nist_tables(tmp_path):
    # At 100 keV, NIST gives 4.438 cm2/g for tungsten and 1.671 cm2/g for cadmium telluride.
    mask = "element_mm = [2, 2]\nthickness_mm = 0.1\nmaterial = 'Tungsten'"
    detector = SMALL + "thickness_mm = 2\nmaterial = 'CdTe'\ndensity_g_cm3 = 6.2"
    response = make_instrument(tmp_path, [[1]], mask, detector, "band_edges_kev = [99.5, 100.5]").response(
        0, 0
    )
    assert response == pytest.approx((math.exp(-4.438 * 19.25 * 0.01), 10 / (1.671 * 6.2)), rel=0.01)


def test_a_material_without_the_extra_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "xraydb", None)
    response_of_materials.cache_clear()
    with pytest.raises(InputError, match=r"shadowgram\[materials\]"):
        make_instrument(tmp_path, [[1]], OPEN + "\nthickness_mm = 1\nmaterial = 'gold'")


@pytest.mark.parametrize(
    ("mask", "detector", "cause"),
    [
        ("transmission = [0, 0.5]", "", "has 2 values, and band_edges_kev makes 4 bands"),
        ("transmission = 60", "", "^[^;]*transmission.*less than 1$"),
        ("material = 'lead'", "", "material needs thickness_mm"),
        ("material = 'lead'\nthickness_mm = 1\ntransmission = 0.1", "", "not both"),
        ("material = 'cheese'\nthickness_mm = 1", "", "unknown material 'cheese'"),
        ("", "thickness_mm = 2", "needs attenuation_length_mm or material"),
    ],
)
def test_a_wrong_response_is_refused(tmp_path, mask, detector, cause):
    with pytest.raises(InputError, match=cause):
        make_instrument(tmp_path, [[1]], f"element_mm = [2, 2]\n{mask}", SMALL + detector)


def test_effective_area_falls_with_the_projection(tmp_path):
    assert effective_areas_cm2(make_instrument(tmp_path, [[1]], OPEN), np.eye(3)) is None
    path = tmp_path / "instrument.toml"
    path.write_text(path.read_text().replace("height_mm", "effective_area_cm2 = [10, 20, 30, 40]\nheight_mm"))
    areas = effective_areas_cm2(load_instrument(path), vector_from_angles([0, 60, 100], 0), 1)
    assert areas == pytest.approx([20, 10, 0])
