import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shadowgram import InputError, load_instrument
from shadowgram.instrument import frames
from tests.instruments import plane_camera
from tests.recordings.samples import make_instrument

GOOD = """name = "a"
[[cameras]]
name = "x"
height_mm = 100.0
[cameras.mask]
file = "mask.txt"
element_mm = [2.0, 50.0]
[cameras.detector]
bins = [4, 1]
pitch_mm = [1.0, 20.0]
"""


@pytest.mark.parametrize(
    ("text", "mask", "cause"),
    [
        (GOOD + "colour = 1", "0 1", r"cameras\[0\].detector.colour: unknown key"),
        (GOOD.replace("height_mm = 100.0", ""), "0 1", "needs height_mm"),
        (GOOD.replace("100.0", "-1"), "0 1", "height_mm: Input should be greater than 0"),
        (GOOD.replace("mask.txt", "none.txt"), "0 1", "none.txt"),
        (GOOD, "0 2", "row 1, column 2 is 2"),
        (GOOD, "0 0", "no open element"),
        (GOOD + "dead_bins = [[4, 0]]", "0 1", "off a detector"),
        (GOOD + "active_mm = [2, 2]", "0 1", "larger than pitch_mm"),
        (GOOD.replace("[4, 1]", "[4000, 4000]"), "0 1", "more than the limit"),
        ("band_edges_kev = [5, 2]\n" + GOOD, "0 1", "must rise"),
        ("name = ", "0 1", "instrument.toml"),
    ],
)
def test_a_wrong_file_is_refused_with_its_place_and_cause(tmp_path, text, mask, cause):
    (tmp_path / "instrument.toml").write_text(text)
    (tmp_path / "mask.txt").write_text(mask)
    with pytest.raises(InputError, match=cause):
        load_instrument(tmp_path / "instrument.toml")


def test_an_unknown_name_lists_the_presets():
    with pytest.raises(InputError, match="hete-wxm, ibis-isgri"):
        load_instrument("hete")


@settings(derandomize=True, max_examples=100)
@given(st.floats(0, 89), st.floats(-720, 720))
def test_a_direction_survives_every_frame(theta, phi):
    vector = frames.vector_from_angles(theta, phi)
    ra, dec = frames.radec_from_vector(vector)
    assert 0 <= ra < 360
    for again in (
        frames.vector_from_angles(*frames.angles_from_vector(vector)),
        frames.vector_from_tangent(*frames.tangent_from_vector(vector)),
        frames.vector_from_radec(ra, dec),
    ):
        assert frames.separation_deg(vector, again) < 1e-9


def test_the_axes_are_where_the_manual_says():
    assert frames.vector_from_angles(90, 90) == pytest.approx([0, 1, 0])
    assert frames.vector_from_radec(0, 90) == pytest.approx([0, 0, 1])
    assert frames.radec_from_vector(np.array([1, -1e-20, 0])) == (0, 0)


def test_a_bad_mask_is_the_only_complaint(tmp_path):
    (tmp_path / "camera.toml").write_text('name = "x"\n' + plane_camera(tmp_path))
    (tmp_path / "plane.txt").write_text("")
    with pytest.raises(InputError, match=r"no rows of numbers in it$"):
        load_instrument(tmp_path / "camera.toml")


@pytest.mark.parametrize("rows", [1, 60])
def test_a_geometry_that_needs_a_giant_table_is_refused(tmp_path, rows):
    with pytest.raises(InputError, match=r"^[^;]*are element_mm, pitch_mm and smearing_mm in mm\?$"):
        make_instrument(tmp_path, np.ones((rows, 60)), "element_mm = [5000, 5000]")


def test_a_size_in_metres_is_warned_of(tmp_path, caplog):
    make_instrument(tmp_path, [[0, 1]])
    assert not caplog.records
    make_instrument(tmp_path, [[0, 1]], "element_mm = [0.005, 0.005]")
    assert "cameras[0].mask.element_mm = [0.005, 0.005]: is that in mm?" in caplog.text


def test_a_preset_is_named_in_any_case():
    assert load_instrument("HETE-WXM") == load_instrument("hete-wxm")
