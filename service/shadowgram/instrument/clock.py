"""Stream time and UTC. An epoch is the instant of stream time 0, in ns from 1970-01-01T00:00:00 TAI.

The arithmetic is ERFA's, as in astropy.time, with the leap seconds that astropy ships. ERFA's bare ufuncs
return a status where astropy would warn or download, so the last known offset simply holds for ever.
"""

import math
import re
from functools import cache

import erfa
import numpy as np
from astropy_iers_data import IERS_LEAP_SECOND_FILE

from shadowgram.errors import InputError

_DAY_NS = 86400 * 10**9
_JD_1970, _MJD_1970 = 2440587.5, 40587
_AHEAD_OF_TAI_NS = {"TAI": 0, "TT": 32_184_000_000, "TDB": 32_184_000_000, "GPS": -19 * 10**9}
_FIRST_DAY, _LAST_DAY = -719_161, 2_932_895  # of the years with four digits
_ISO = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d*)?))?)?\s*(?:Z|UTC|([+-])(\d\d):?(\d\d)?)?",
    re.IGNORECASE,
)


def epoch_from_iso(text: str) -> int:
    """Return the epoch at a UTC date such as 2022-10-12T15:09:35.5, or raise `InputError`."""
    _load_leap_seconds()
    if match := _ISO.fullmatch(text.strip()):
        *fields, second, sign, zone_hours, zone_minutes = match.groups("0")
        *utc, status = erfa.ufunc.dtf2d(b"UTC", *map(int, fields), float(second))
        if status in (0, 1):  # 1 only says that the year is beyond the table of leap seconds
            zone_s = (int(zone_hours) * 3600 + int(zone_minutes) * 60) * (-1 if sign == "-" else 1)
            return _checked(_tai_ns_from_utc(*utc) - zone_s * 10**9, text)
    raise InputError(f"{text!r} is not a UTC date such as 2022-10-12T15:09:35")


def epoch_from_mjd(day: float, fraction: float, scale: str) -> int:
    """Return the epoch at the modified Julian date `day` + `fraction` of a FITS time scale.

    TDB, which stays within 2 ms of TT, is taken for TT.
    """
    if scale == "UTC":
        _load_leap_seconds()
        tai_ns = _tai_ns_from_utc(day - _MJD_1970 + _JD_1970, fraction)
    elif scale in _AHEAD_OF_TAI_NS:
        tai_ns = _ns_from_days(day - _MJD_1970) + _ns_from_days(fraction) - _AHEAD_OF_TAI_NS[scale]
    else:
        raise InputError(f"the time scale {scale!r} is not one of UTC, {', '.join(_AHEAD_OF_TAI_NS)}")
    return _checked(tai_ns, f"MJD {day + fraction}")


def mjd_from_epoch(epoch_tai_ns: int) -> tuple[int, float]:
    """Return the epoch as a modified Julian date in TT: the day and its fraction."""
    days, rest_ns = divmod(epoch_tai_ns + _AHEAD_OF_TAI_NS["TT"], _DAY_NS)
    return days + _MJD_1970, rest_ns / _DAY_NS


def utc_from_stream(epoch_tai_ns: int, stream_time: float) -> str:
    """Return a date such as 2022-10-12T15:09:35.000000Z. An absurd time stops at the year 1 or 9999."""
    _load_leap_seconds()
    fraction, seconds = math.modf(min(max(stream_time, -1e13), 1e13))
    days, rest_ns = divmod(epoch_tai_ns + int(seconds) * 10**9 + round(fraction * 1e9), _DAY_NS)
    *utc, _ = erfa.ufunc.taiutc(_JD_1970 + min(max(days, _FIRST_DAY), _LAST_DAY), rest_ns / _DAY_NS)
    year, month, day, (hour, minute, second, micro), _ = erfa.ufunc.d2dtf(b"UTC", 6, *utc)
    return f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{micro:06}Z"


def _tai_ns_from_utc(julian_day: float, fraction: float) -> int:
    julian_day, fraction, _ = erfa.ufunc.utctai(julian_day, fraction)
    return _ns_from_days(julian_day - _JD_1970) + _ns_from_days(fraction)


def _ns_from_days(days: float) -> int:
    fraction, whole = math.modf(days)
    return int(whole) * _DAY_NS + round(fraction * _DAY_NS)


def _checked(tai_ns: int, date: str) -> int:
    if abs(tai_ns) >= 2**63:
        raise InputError(f"an epoch must lie between the years 1678 and 2261, and {date} does not")
    return tai_ns


@cache
def _load_leap_seconds() -> None:
    fields = [("month", "i4"), ("year", "i4"), ("tai_utc", "f8")]
    table = np.loadtxt(IERS_LEAP_SECOND_FILE, fields, usecols=(2, 3, 4))
    erfa.leap_seconds.update(table)
