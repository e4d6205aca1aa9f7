"""Flags, channels, sky positions, and the columns of light curves."""

import numpy as np
import pytest

from shadowgram import InputError, load_instrument
from shadowgram.recordings.lightcurve import read_light_curve
from shadowgram.recordings.writing import write_batches
from tests.recordings.samples import make_instrument, read, read_with_warnings, table, write_fits

PLAIN = {"TIME": [1, 2, 3], "X": [0, 1, 2], "Y": [0, 0, 0]}


def naming(folder, **names):
    top = "[events]\n" + "".join(f'{role} = "{name}"\n' for role, name in names.items())
    return make_instrument(folder, np.eye(4), top=top)


@pytest.mark.parametrize("role", ["flag", "energy", "camera", "x"])
def test_a_column_that_the_instrument_names_must_be_there(tmp_path, role):
    path = write_fits(tmp_path / "a.fits", table("EVENTS", PLAIN | {"PI": [1, 1, 1]}))
    with pytest.raises(InputError, match=f"no column named own, only time, x, y, pi.* `{role}`"):
        read(path, instrument=naming(tmp_path, **{role: "OWN"}))


@pytest.mark.parametrize(
    ("name", "names"), [("b.csv", {"x": "DETX", "flag": "BAD"}), ("b.fits", {"flag": "BAD"})]
)
def test_the_simulators_files_need_no_missions_names(tmp_path, name, names):
    write_batches(tmp_path / name, read(write_fits(tmp_path / "a.fits", table("EVENTS", PLAIN)))[2])
    assert read(tmp_path / name, instrument=naming(tmp_path, **names))[0].x.tolist() == [0, 1, 2]


@pytest.mark.parametrize(("form", "width"), [("32X", 32), ("11X", 11), ("2L", 2), ("3I", 3)])
def test_an_event_with_any_bit_of_its_flag_set_is_left_out(tmp_path, form, width):
    flags = np.zeros((3, width), bool)
    flags[1, -1] = True
    columns = {"STATUS": (flags * 1 if form == "3I" else flags, {"format": form}), **PLAIN}
    path = write_fits(tmp_path / "a.fits", table("EVENTS", columns))
    assert read(path, instrument=naming(tmp_path, flag="STATUS"))[0].x.tolist() == [0, 2]


def test_flags_in_text(tmp_path):
    (tmp_path / "a.csv").write_text("time,x,y,bad\n1,0,0,False\n2,1,0,0x40\n3,2,0,0x0\n4,3,0,TRUE\n")
    assert read(tmp_path / "a.csv", instrument=naming(tmp_path, flag="bad"))[0].x.tolist() == [0, 2]


@pytest.mark.parametrize(
    ("name", "form"), [("ISGRI_PI", {}), ("ENERGY", {"unit": "chan"}), ("AMPL", {"format": "I"})]
)
def test_a_channel_is_never_taken_for_kev(tmp_path, name, form):
    instrument, events = naming(tmp_path, energy=name), table("EVENTS", PLAIN | {name: ([10, 11, 12], form)})
    found, *_, warnings = read_with_warnings(write_fits(tmp_path / "a.fits", events), instrument=instrument)
    assert np.isnan(found.energy).all()
    assert "holds channels" in warnings
    bounds = table("EBOUNDS", {"CHANNEL": [12, 10], "E_MIN": [40, 2], "E_MAX": [60, 4]})
    found = read(write_fits(tmp_path / "b.fits", events, bounds), instrument=instrument)[0]
    np.testing.assert_array_equal(found.energy, [3, np.nan, 50])


def test_each_camera_has_its_own_channels(tmp_path):
    events = table("EVENTS", {"TIME": [1, 2], "CAMERA": [0, 1], "X": [0, 0], "Y": [0, 0], "PHA": [7, 7]})
    bounds = [table("EBOUNDS", {"CHANNEL": [7], "E_MIN": [n], "E_MAX": [n + 2]}, CAMERA=n) for n in (1, 0)]
    assert read(write_fits(tmp_path / "a.fits", events, *bounds))[0].energy.tolist() == [1, 2]


def test_sky_positions_are_not_bins(tmp_path):
    sky = {"TIME": [1, 2], "X": [4096.5, 3.0], "Y": [512, -7]}
    assert (
        len(
            read(
                write_fits(tmp_path / "a.fits", table("EVENTS", sky)), instrument=load_instrument("fermi-gbm")
            )[0]
        )
        == 2
    )
    typed = table("EVENTS", {"TIME": [1, 2], "X": ([5, 6], {"coord_type": "RA---TAN"})})
    with pytest.raises(InputError, match="x is a position on the sky"):
        read(write_fits(tmp_path / "b.fits", typed))


STARTS, FRACTIONS = 100 + 2.0 * np.arange(4), np.array([1, 0.25, 0, 1])
CURVES = {
    "counts and FRACEXP": {"TIME": STARTS + 1, "COUNTS": 80 * FRACTIONS, "FRACEXP": FRACTIONS},
    "rate and FRACEXP": {"TIME": STARTS + 1, "RATE": [40, 40, 0, 40], "FRACEXP": FRACTIONS},
    "EXPOSURE": {"TIME": STARTS + 1, "COUNTS": 80 * FRACTIONS, "EXPOSURE": 2 * FRACTIONS},
    "bands": {
        "TIME": STARTS + 1,
        "RATE1": [10] * 4,
        "ERROR1": [3] * 4,
        "RATE2": [30] * 4,
        "FRACEXP": FRACTIONS,
    },
    "a total beside its bands": {
        "TIME": STARTS + 1,
        "RATE1": [10] * 4,
        "RATE": [40] * 4,
        "FRACEXP": FRACTIONS,
    },
    "TIMEDEL": {"TIME": STARTS + FRACTIONS, "RATE": [40] * 4, "TIMEDEL": 2 * FRACTIONS},
    "edges": {"TSTART": STARTS, "TSTOP": STARTS + 2 * FRACTIONS, "COUNTS": 80 * FRACTIONS},
    "no time": {"RATE": [40] * 4, "FRACEXP": FRACTIONS},
}


@pytest.mark.parametrize("form", CURVES)
def test_a_steady_light_curve_is_steady_whatever_its_exposure(tmp_path, form):
    rates = table("RATE", CURVES[form], TIMEDEL=2.0, TIMEZERO=101 if form == "no time" else 0)
    curve = read_light_curve(write_fits(tmp_path / "a.lc", rates))
    assert curve.counts.tolist() == [80, 20, 80]
    assert curve.good_time.tolist() == [[100, 102.5], [106, 108]]


def test_bands_in_a_text_light_curve(tmp_path):
    (tmp_path / "a.csv").write_text("time,rate1,rate2\n0,1,2\n2,3,4\n")
    assert read_light_curve(tmp_path / "a.csv").counts.tolist() == [6, 14]
