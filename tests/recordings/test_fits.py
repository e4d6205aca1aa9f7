import numpy as np
import pytest
from astropy.io import fits
from scipy.spatial.transform import Rotation

from shadowgram import InputError, load_instrument
from shadowgram.instrument.clock import utc_from_stream
from shadowgram.instrument.frames import radec_from_vector
from shadowgram.recordings.lightcurve import read_light_curve
from tests.recordings.samples import TT, read, table, write_fits

TIMES = 1000.25 + np.arange(10)
GOOD = np.array([[1000.0, 1004.0], [1006.0, 1010.0]])
KEPT = [0, 1, 2, 3, 6, 7, 8, 9]


def tables(times=TIMES, good=GOOD, column=None, gti="GTI", gti_keywords=None, **keywords):
    def times_in(values):
        return values, column or {}

    intervals = {"START": times_in(good[:, 0]), "STOP": times_in(good[:, 1])}
    return [
        table("EVENTS", {"Time": times_in(times), "x": (np.arange(10), {"format": "B"})}, **keywords),
        table(gti, intervals, **(keywords if gti_keywords is None else gti_keywords)),
    ]


CONVENTIONS = {
    "plain": lambda: tables(**TT),
    "MJDREF": lambda: tables(MJDREF=58849 + 69.184 / 86400, TIMESYS="TT"),
    "UTC": lambda: tables(MJDREF=58849, TIMESYS="UTC"),
    "TIMEZERO": lambda: tables(TIMES - 900, GOOD - 900, TIMEZERO=900, **TT),
    "TIMEZERO meant for both": lambda: tables(TIMES - 900, GOOD - 900, gti_keywords={}, TIMEZERO=900, **TT),
    "TIMEZERO for events alone": lambda: tables(TIMES - 900, gti_keywords={}, TIMEZERO=900, **TT),
    "JDREF": lambda: tables(JDREF=2458849.5, TIMESYS="UTC"),
    "JDREFI": lambda: tables(JDREFI=2458849, JDREFF=0.5 + 37 / 86400, TIMESYS="TAI"),
    "DATEREF": lambda: tables(DATEREF="2020-01-01T00:01:09.184", TIMESYS="TT(TAI)"),
    "MJDREF before DATEREF": lambda: tables(DATEREF="1999-01-01", **TT),
    "the column's own scale": lambda: tables(column={"coord_type": "TT"}, **TT | {"TIMESYS": "UTC"}),
    "good time without TIMESYS": lambda: tables(gti_keywords={"MJDREF": 58849 + 69.184 / 86400}, **TT),
    "TIMEOFFS": lambda: tables(TIMES - 900, GOOD - 900, TIMEOFFS=900, **TT),
    "TIMEOFFS and TIMEZERO": lambda: tables(TIMES - 900, GOOD - 900, TIMEOFFS=900, TIMEZERO=900, **TT),
    "TZERO": lambda: tables(TIMES.copy(), GOOD.copy(), column={"bzero": 1000.0}, **TT),
    "TIMEUNIT": lambda: tables(TIMES / 86400 - 1, GOOD / 86400 - 1, TIMEUNIT="d", TIMEZERO=1, **TT),
    "TUNIT": lambda: tables(TIMES / 86400, GOOD / 86400, column={"unit": "d"}, **TT),
    "good time first, under another name": lambda: tables(gti="WHEN", **TT)[::-1],
    "after an image": lambda: [fits.ImageHDU(np.ones((50, 50))), *tables(**TT)],
    "ASCII": lambda: [
        fits.TableHDU.from_columns(
            [fits.Column("TIME", "D20.12", array=TIMES), fits.Column("X", "I4", array=np.arange(10))],
            fits.Header(TT),
            name="EVENTS",
        ),
        tables(**TT)[1],
    ],
}


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_every_convention_gives_the_same_stream(tmp_path, convention):
    events, good, batches = read(write_fits(tmp_path / "a.fits.gz", *CONVENTIONS[convention]()))
    np.testing.assert_allclose(events.time, TIMES[KEPT], atol=1e-9, rtol=0)
    np.testing.assert_allclose(good, GOOD, atol=1e-9, rtol=0)
    assert events.x.tolist() == KEPT
    assert utc_from_stream(batches[0].epoch_tai_ns, 1000.0004).startswith("2020-01-01T00:16:40.000")


@pytest.mark.parametrize(("applied", "utc"), [(False, "00:16:19.5"), (True, "00:16:40.0")])
def test_swifts_clock_correction(tmp_path, applied, utc):
    path = write_fits(tmp_path / "a.fits", *tables(TSTART=1000), UTCFINIT=-20.5, CLOCKAPP=applied, **TT)
    assert utc_from_stream(read(path)[2][0].epoch_tai_ns, 1000) == f"2020-01-01T{utc}00000Z"


def test_channels_become_energies_only_through_ebounds(tmp_path):
    events = table("EVENTS", {"TIME": [1, 2, 3], "X": [0, 0, 0], "PHA": ([2, 1, 9], {"format": "I"})})
    bounds = table("EBOUNDS", {"CHANNEL": [1, 2], "E_MIN": [2, 4], "E_MAX": [4, 10]})
    np.testing.assert_array_equal(
        read(write_fits(tmp_path / "a.fits", events, bounds))[0].energy, [7, 3, np.nan]
    )
    assert np.isnan(read(write_fits(tmp_path / "b.fits", events))[0].energy).all()


def test_mistakes_are_named(tmp_path):
    whole = write_fits(tmp_path / "a.fits", *tables()).read_bytes()
    (tmp_path / "cut.fits").write_bytes(whole[: 2 * 2880 + 20])
    for path, message in {
        tmp_path / "cut.fits": "cut short",
        write_fits(tmp_path / "b.fits", tables()[1]): "no table named EVENTS, only GTI",
        write_fits(tmp_path / "c.fits", *tables(TIMEUNIT="fortnight")): "fortnight",
        write_fits(tmp_path / "d.fits", *tables(MJDREF="soon")): "MJDREF is 'soon'",
        write_fits(tmp_path / "e.fits", *tables(good=GOOD + 5000)): "no event lies in good time",
    }.items():
        with pytest.raises(InputError, match=f"{path.name}: .*{message}"):
            read(path)


def test_isgri_agrees_with_astropy(flight_data):
    path = flight_data / "isgri" / "sgr1935_events.fits.gz"
    events, good, batches = read(path, instrument=load_instrument("ibis-isgri"))
    with fits.open(path) as units:
        rows, header = units[1].data, units[1].header
        in_good = np.any(
            [(rows["TIME"] >= start) & (rows["TIME"] < stop) for start, stop in units[2].data], axis=0
        )
        rows = rows[in_good & (rows["SELECT_FLAG"] == 0)]
    for ours, theirs in (
        (events.time, rows["TIME"] * 86400),
        (events.x, rows["DETY"]),
        (events.y, rows["DETZ"]),
    ):
        np.testing.assert_array_equal(ours, theirs)
    assert len(good) == 3
    assert utc_from_stream(batches[0].epoch_tai_ns, good[0, 0]).startswith("2022-10-12T15:09:35.000")
    axes = Rotation.from_quat(batches[-1].attitude["quaternion"][0]).apply([[0, 0, 1], [0, 1, 0]])
    expected = [[header["RA_SCX"], header["RA_SCZ"]], [header["DEC_SCX"], header["DEC_SCZ"]]]
    np.testing.assert_allclose(radec_from_vector(axes), expected, atol=1e-4)


def test_gbm_with_its_backward_step(flight_data):
    path = flight_data / "gbm" / "glg_tte_n3_bn080916009_v01.fit.gz"
    events, _, batches = read(path, instrument=load_instrument("fermi-gbm"))
    # The file's last event is at the very end of its good time.
    np.testing.assert_array_equal(events.time, np.sort(fits.getdata(path, "EVENTS")["TIME"])[:-1])
    assert events.energy[0] == pytest.approx((958.0466 + 2000) / 2)
    assert utc_from_stream(batches[0].epoch_tai_ns, 243216766.614).startswith("2008-09-16T00:12:45.614")


def test_bat_light_curve(flight_data):
    path = flight_data / "bat-rates" / "sw00010385001brtms.lc.gz"
    curve, rows = read_light_curve(path), fits.getdata(path, "RATE")
    assert curve.counts.sum() == rows["COUNTS"].sum()
    assert len(curve.good_time) == 2
    assert np.diff(curve.good_time).sum() == pytest.approx(0.064 * len(rows))
    assert utc_from_stream(curve.epoch_tai_ns, 531662229.2) == "2017-11-06T11:56:49.242560Z"
