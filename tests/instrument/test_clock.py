import pytest
from astropy.time import Time, TimeDelta
from astropy.utils import iers

from shadowgram.errors import InputError
from shadowgram.instrument.clock import epoch_from_iso, epoch_from_mjd, mjd_from_epoch, utc_from_stream


def test_an_epoch_counts_tai_from_1970():
    assert epoch_from_iso("2020-01-01T00:00:00.25Z") == (1_577_836_800 + 37) * 10**9 + 250_000_000


@pytest.mark.parametrize(
    "text", ["2020-03-01", "2020-03-01 00:00", "2020-03-01T02:00:00+02:00", "2020-02-29T19:00-05"]
)
def test_spellings_of_one_instant(text):
    assert utc_from_stream(epoch_from_iso(text), 0) == "2020-03-01T00:00:00.000000Z"


@pytest.mark.parametrize(
    ("seconds", "utc"),
    [(0.5, "2016-12-31T23:59:59.5"), (1.5, "2016-12-31T23:59:60.5"), (2.5, "2017-01-01T00:00:00.5")],
)
def test_a_leap_second_is_counted(seconds, utc):
    assert utc_from_stream(epoch_from_iso("2016-12-31T23:59:59"), seconds) == f"{utc}00000Z"
    assert epoch_from_iso(utc) - epoch_from_iso("2016-12-31T23:59:59") == seconds * 1e9


def test_fermi_time_agrees_with_astropy():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        expected = (
            Time(51910, 7.428703703703703e-4, format="mjd", scale="tt")
            + TimeDelta(569192227.625898, format="sec")
        ).utc
    expected.precision = 6
    epoch = epoch_from_mjd(51910, 7.428703703703703e-4, "TT")
    assert utc_from_stream(epoch, 569192227.625898) == f"{expected.isot}Z"
    assert epoch == epoch_from_mjd(51910, 0, "UTC") == epoch_from_mjd(*mjd_from_epoch(epoch), "TT")


def test_future_and_absurd_times_neither_warn_nor_fail():
    assert utc_from_stream(epoch_from_iso("2150-06-01"), 86400.0) == "2150-06-02T00:00:00.000000Z"
    assert utc_from_stream(0, 1e300).startswith("9999-")
    assert utc_from_stream(0, -1e300).startswith("0001-")


@pytest.mark.parametrize(
    "text", ["yesterday", "2021-02-29", "2021-01-01T23:59:60", "01/02/2024", "3000-01-01"]
)
def test_a_bad_date_is_named(text):
    with pytest.raises(InputError, match=text):
        epoch_from_iso(text)
