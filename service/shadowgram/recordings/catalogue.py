"""The operator's catalogue of known sources."""

import math
import re
from pathlib import Path

from shadowgram.errors import InputError
from shadowgram.recordings.csvtable import CsvTable
from shadowgram.recordings.tables import require_column
from shadowgram.textfiles import check_code_page, parse_number
from shadowgram.trigger.catalogue import KnownSource

MAX_SOURCES = 1_000_000

_NAME = ("name", "source", "source_name", "object")
_RA = ("ra", "ra_deg", "raj2000", "ra_obj")
_DEC = ("dec", "dec_deg", "dej2000", "decj2000", "dec_obj")
_SEXAGESIMAL = re.compile(r"([+-]?)(\d{1,2})[:hd° ]\s*([0-5]?\d)[:m' ]\s*([0-5]?\d(?:[.,]\d*)?)[s\"]?")


def read_catalogue(path: Path) -> list[KnownSource]:
    """Return the sources in a CSV with the columns name, ra and dec: ICRS degrees, or h:m:s and d:m:s.

    Other columns are ignored.
    """
    table = CsvTable(path, _RA)
    columns = [require_column(table, *names) for names in (_NAME, _RA, _DEC)]
    for column in columns[1:]:
        if table.units[column].lower() in (
            "h",
            "hr",
            "hour",
            "hours",
            "hourangle",
            "rad",
            "radians",
            "arcmin",
            "arcsec",
        ):
            raise InputError(f"{path}: {column} is in {table.units[column]}; give degrees")
    sources: list[KnownSource] = []
    for line, (name, ra, dec) in table.rows(columns):
        place = f"{path}: line {line}"
        if not (name := "".join(filter(str.isprintable, " ".join(name.split())))):
            raise InputError(f"{place}: the name is empty")
        if len(sources) == MAX_SOURCES:
            raise InputError(f"{path}: it has more sources than the limit of {MAX_SOURCES}")
        ra_deg, dec_deg = _degrees(ra, 15.0), _degrees(dec, 1.0)
        if not 0 <= ra_deg <= 360:
            raise InputError(f"{place}: ra is {ra!r}, not an angle from 0 to 360 degrees")
        if not -90 <= dec_deg <= 90:
            raise InputError(f"{place}: dec is {dec!r}, not an angle from -90 to 90 degrees")
        sources.append(KnownSource(name, ra_deg % 360, dec_deg))
    check_code_page(path, (source.name for source in sources))
    return sources


def _degrees(cell: str, sexagesimal_unit_deg: float) -> float:
    """Return the angle in a cell, or NaN."""
    if match := _SEXAGESIMAL.fullmatch(cell.replace("\N{MINUS SIGN}", "-")):
        whole, minutes, seconds = map(parse_number, match.groups()[1:])
        return (whole + minutes / 60 + seconds / 3600) * sexagesimal_unit_deg * (-1 if match[1] == "-" else 1)
    try:
        return parse_number(cell.removesuffix("°"))
    except ValueError:
        return math.nan
