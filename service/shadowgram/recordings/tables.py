"""What CSV and FITS tables have in common: named columns, units, and the OGIP conventions for time."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError
from shadowgram.instrument.clock import epoch_from_mjd
from shadowgram.recordings.csvtable import CsvTable
from shadowgram.recordings.fitstable import FitsTable, is_fits, read_tables

Table = CsvTable | FitsTable

_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "d": 86400.0, "day": 86400.0, "h": 3600.0, "min": 60.0}
_SECONDS |= {"ks": 1e3, "ms": 1e-3, "us": 1e-6, "\N{MICRO SIGN}s": 1e-6, "ns": 1e-9}
_KEV = {"": 1.0, "kev": 1.0, "ev": 1e-3, "mev": 1e3}


def open_table(path: Path, expected: Collection[str]) -> Table:
    """Return the first table in a CSV or FITS file that has one of the `expected` columns."""
    if not is_fits(path):
        return CsvTable(path, expected)
    for table in read_tables(path):
        if find_column(table, *expected):
            return table
    raise InputError(f"{path}: no table has a column named {' or '.join(expected)}")


def find_column(table: Table, *names: str) -> str | None:
    """Return the first of `names` that is a column of the table, in lower case."""
    return next((name.lower() for name in names if name.lower() in table.names), None)


def require_column(table: Table, *names: str) -> str:
    """Return the first of `names` that is a column of the table, or raise `InputError`."""
    if name := find_column(table, *names):
        return name
    wanted, found = " or ".join(dict.fromkeys(names)), ", ".join(filter(None, table.names))
    raise InputError(f"{table.path}: there is no column named {wanted}, only {found[:300]}")


def read_columns(table: Table, *names: str) -> Sequence[FloatArray]:
    """Return whole columns, of a table that has rows."""
    chunks = list(table.chunks(list(dict.fromkeys(names))))
    if not any(len(chunk[names[0]]) for chunk in chunks):
        raise InputError(f"{table.path}: the table with the column {names[0]} has no rows")
    return [np.concatenate([chunk[name] for chunk in chunks]) for name in names]


def kev_per_unit(table: Table, column: str) -> float:
    """Return the factor that turns a column of energies into keV."""
    if (unit := table.units[column].strip()).lower() not in _KEV:
        raise InputError(f"{table.path}: {column} is in {unit!r}, not in eV, keV or MeV")
    return _KEV[unit.lower()]


def seconds_per_unit(table: Table, column: str | None = None, default: float = 1.0) -> float:
    """Return the factor that turns a column of times, or else the header's times, into seconds."""
    unit = table.units[column].strip() if column else ""
    if not unit and isinstance(table, FitsTable):
        unit = str(table.header.get("TIMEUNIT", "")).strip()
    if not unit:
        return default
    if factor := _SECONDS.get(unit.lower()) or _SECONDS.get(unit.lower().removesuffix("s")):
        return factor
    raise InputError(f"{table.path}: times are in {unit!r}, not in one of {', '.join(_SECONDS)}")


def time_zero_s(table: Table, column: str) -> float:
    """Return what the header adds to every time in a column."""
    if isinstance(table, CsvTable):
        return 0.0
    zero = table.number("TIMEZERI") + table.number("TIMEZERF") or table.number("TIMEZERO")
    return zero * seconds_per_unit(table, default=seconds_per_unit(table, column))


def stream_times(table: Table, column: str, values: FloatArray) -> FloatArray:
    """Return the values of a column of times as seconds since the table's epoch."""
    return values * seconds_per_unit(table, column) + time_zero_s(table, column)


def read_epoch(table: Table) -> int | None:
    """Return the instant from which a table counts its times, if it says."""
    if isinstance(table, CsvTable):
        return None
    if "MJDREFI" in table.header:
        day, fraction = table.number("MJDREFI"), table.number("MJDREFF")
    elif "MJDREF" in table.header:
        day, fraction = divmod(table.number("MJDREF"), 1)
    else:
        return None
    try:
        if "UTCFINIT" in table.header and table.header.get("CLOCKAPP") is not True:
            return _swift_epoch(day, table.number("TSTART"), table.number("UTCFINIT"))
        return epoch_from_mjd(day, fraction, str(table.header.get("TIMESYS", "UTC")).strip().upper())
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None


def _swift_epoch(day: float, start_s: float, correction_s: float) -> int:
    """Swift's UTC is MJDREFI + (TIME + UTCFINIT) / 86400, where UTCFINIT holds leap seconds and drift."""
    days, seconds = divmod(start_s + correction_s, 86400)
    return epoch_from_mjd(day + days, 0.0, "UTC") + round((seconds - start_s) * 1e6) * 1000
