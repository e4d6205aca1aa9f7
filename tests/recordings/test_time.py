"""Dates, Unix times, astropy's columns, and times that stand for frames."""

import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time, TimeDelta
from astropy.utils import iers

import shadowgram.replaying
from shadowgram import InputError, load_instrument
from shadowgram.instrument.clock import epoch_from_iso, utc_from_stream
from tests.recordings.samples import (
    TT,
    intervals,
    photons,
    read,
    read_with_warnings,
    table,
    write_csv,
    write_fits,
)

# Two seconds apart, across a leap second.
DATES = [
    "2016-12-31T23:59:56.25",
    "2016-12-31T23:59:58.25",
    "2016-12-31T23:59:60.25",
    "2017-01-01T00:00:01.25",
]
UNIX_2017 = 1_483_228_800


@pytest.fixture(autouse=True)
def _offline():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


def dates_in(path, **options):
    events, _, batches = read(path, **options)
    return [utc_from_stream(batches[0].epoch_tai_ns, time + 1e-4)[:22] for time in events.time]


def write_times(path, heading, cells):
    path.write_text(f"{heading},x\n" + "".join(f"{cell},1\n" for cell in cells))
    return path


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("time", [f"{date}Z" for date in DATES]),
        ("UTC", [date.replace("T", " ") for date in DATES]),
        (
            "Time (UTC)",
            [
                *(f"2017-01-01T00:59:{second}.25+01:00" for second in (56, 58, 60)),
                "2016-12-31T20:30:01.25-03:30",
            ],
        ),
        ("time_tai,time (TT)", [f"0,2017-01-01T00:01:{second:02}.434" for second in (4, 6, 8, 10)]),
    ],
)
def test_dates_in_text_count_the_leap_second(tmp_path, heading, cells):
    path = write_times(tmp_path / "a.csv", heading, cells)
    assert dates_in(path) == DATES
    events = read(path, epoch_tai_ns=epoch_from_iso("2016-12-31T23:59:50"))[0]
    np.testing.assert_allclose(events.time, [6.25, 8.25, 10.25, 12.25])


@pytest.mark.parametrize(
    ("heading", "scale", "epoch"),
    [("unix_time", 1, None), ("time (unix ms)", 1000, None), ("time", 1, "1970-01-01")],
)
def test_unix_time_gets_its_leap_second_back(tmp_path, heading, scale, epoch):
    unix = UNIX_2017 + np.array([-0.75, 0.25, 0.875, 0.125, 1.25])  # the second at the leap comes twice
    path = write_times(tmp_path / "a.csv", heading, unix * scale)
    assert [date[11:] for date in dates_in(path, epoch_tai_ns=epoch and epoch_from_iso(epoch))] == [
        *("23:59:59.25", "23:59:60.25", "23:59:60.87", "00:00:00.12", "00:00:01.25")
    ]


def test_days_under_a_plain_heading_are_reported(tmp_path):
    assert "count of days" in read_with_warnings(write_csv(tmp_path / "a.csv", [44962.4274, 44962.4275]))[3]


def test_a_bare_number_like_unix_time_is_not_guessed(tmp_path):
    *_, batches, warnings = read_with_warnings(write_csv(tmp_path / "a.csv", UNIX_2017 + np.arange(3)))
    assert batches[0].epoch_tai_ns is None
    assert "--epoch 1970-01-01" in warnings


@pytest.mark.parametrize(
    ("name", "scale", "form"),
    [
        ("a.fits", "utc", "isot"),
        ("a.fits", "tt", "mjd"),
        ("a.ecsv", "tt", "isot"),
        ("a.ecsv", "tai", "mjd"),
        ("a.ecsv", "tai", "gps"),
        ("a.csv", "utc", "iso"),
    ],
)
def test_times_as_astropy_writes_them(tmp_path, name, scale, form):
    times = getattr(Time(DATES), scale).replicate(format=form)
    Table({"TIME": times, "X": [1, 2, 3, 4]}).write(tmp_path / name)
    assert dates_in(tmp_path / name) == DATES


def test_other_columns_of_dates_and_durations(tmp_path):
    text = table("EVENTS", {"TIME": (DATES, {"format": "22A"}), "X": [1] * 4})
    assert dates_in(write_fits(tmp_path / "a.fits", text)) == DATES
    days = table("EVENTS", {"TIME": (Time(DATES).tt.mjd, {"unit": "d"}), "X": [1] * 4}, TIMESYS="TT")
    assert dates_in(write_fits(tmp_path / "b.fits", days)) == DATES
    Table({"TIME": TimeDelta([1.5, 2.5], format="sec"), "X": [1, 2]}).write(tmp_path / "c.fits")
    np.testing.assert_allclose(read(tmp_path / "c.fits")[0].time, [1.5, 2.5])


def test_a_scale_that_is_not_understood_needs_an_epoch(tmp_path):
    path = write_fits(tmp_path / "a.fits", table("EVENTS", photons(10), **TT | {"TIMESYS": "LOCAL"}))
    with pytest.raises(InputError, match=r"LOCAL.*--epoch"):
        read(path)
    assert read(path, epoch_tai_ns=7)[2][0].epoch_tai_ns == 7


@pytest.mark.parametrize(
    ("keywords", "is_far"),
    [
        ({"TIMEREF": "SOLARSYSTEM"}, True),
        ({"TREFPOS": "BARYCENTER"}, True),
        ({"TIMEREF": "LOCAL", "TREFPOS": "TOPOCENTER"}, False),
    ],
)
def test_barycentred_times_are_reported(tmp_path, keywords, is_far):
    path = write_fits(tmp_path / "a.fits", table("EVENTS", photons(10), **TT, **keywords))
    assert ("8 minutes off" in read_with_warnings(path)[3]) == is_far


def frames(time, step, position=0.0):
    return (np.floor(time / step) + position) * step


COARSE = {
    "stated frames": lambda time: (frames(time, 0.1), {"TIMEDEL": 0.1, "TIMEPIXR": 0}),
    "frames tagged in the middle": lambda time: (frames(time, 2.5, 0.5), {"TIMEDEL": 2.5}),
    "frames that no keyword states": lambda time: (frames(time, 0.05), {}),
    "float32": lambda time: ((time, {"format": "E"}), {}),
    "float32, widened": lambda time: (time.astype("f4").astype("f8"), {}),
    "float32, printed": lambda time: (time.astype("f4").astype(str).astype("f8"), {}),
}


@pytest.mark.parametrize("form", COARSE)
def test_coarse_times_become_a_poisson_process_again(tmp_path, form):
    start = 2**20 - 16  # where the spacing of float32 goes from 1/16 s to 1/8 s
    columns = photons(30_000, start, start + 30)
    time, keywords = COARSE[form](columns["TIME"])
    path = write_fits(tmp_path / "a.fits", table("EVENTS", columns | {"TIME": time}, **keywords))
    events = read(path)[0]
    counts = np.histogram(events.time, start + np.arange(1, 29, 1 / 256))[0]
    assert counts.var() / counts.mean() == pytest.approx(1, abs=0.06)
    assert events.time.mean() == pytest.approx(columns["TIME"].mean(), abs=0.015, rel=0)
    np.testing.assert_array_equal(read(path)[0].time, events.time)


def test_frames_give_no_candidate(tmp_path):
    time = frames(photons(12_000, 0, 30)["TIME"], 0.2)
    path = write_fits(
        tmp_path / "a.fits", table("EVENTS", {"TIME": time}, TIMEDEL=0.2, TIMEPIXR=0), intervals(0, 30)
    )
    assert list(shadowgram.replaying.replay(path, load_instrument("fermi-gbm"), candidates=True)) == []


def test_floats_seconds_apart_lose_the_ends_that_they_fill_in_part(tmp_path):
    def write(name, start):
        columns = photons(30_000, start + 1.5, start + 61)
        return write_fits(
            tmp_path / name, table("EVENTS", columns | {"TIME": (columns["TIME"], {"format": "E"})})
        )

    events, good, _, warnings = read_with_warnings(write("a.fits", 2**25))
    assert "32-bit floats, 4 s apart" in warnings
    counts = np.histogram(events.time, np.arange(*good[0]))[0]
    assert np.abs(counts - 30_000 / 59.5).max() < 4 * np.sqrt(500)
    with pytest.raises(InputError, match="64 s apart"):
        read(write("b.fits", 2**29))


def test_times_finer_than_timedel_are_left_alone(tmp_path):
    columns = photons()
    events = read(write_fits(tmp_path / "a.fits", table("EVENTS", columns, TIMEDEL=1.0)))[0]
    np.testing.assert_array_equal(events.time, columns["TIME"])


def test_a_shower_on_a_millisecond_clock_stays_together(tmp_path):
    time = np.sort(np.r_[frames(photons(9000, 0, 3)["TIME"], 1e-3), np.full(80, 1.5)])
    events = read(write_csv(tmp_path / "a.csv", time))[0]
    counts = np.unique(events.time, return_counts=True)[1]
    assert counts.max() >= 80
    assert (counts == 1).sum() > 8900
