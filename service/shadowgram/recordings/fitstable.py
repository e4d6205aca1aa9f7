"""FITS tables, read a block at a time: astropy would hold all of a gzipped one in memory."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError
from shadowgram.textfiles import Progress, first_bytes, open_bytes, unwatched

BLOCK = 2880
_CHUNK_BYTES = 2**22
_NUMBERS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_BITS = {"X": 1, "L": 8, "A": 8, "B": 8, "I": 16, "J": 32, "E": 32, "K": 64, "D": 64, "C": 64, "P": 64}
_BITS |= {"M": 128, "Q": 128}


@dataclass(frozen=True)
class FitsTable:
    """One table of a file. Column names are in lower case, and values have TSCAL and TZERO applied."""

    path: Path
    header: dict[str, Any]  # over the primary header's keywords
    offset: int
    data: bytes | None  # kept if it is small, because going back in a gzipped file is slow

    @property
    def name(self) -> str:
        """The extension's name, in upper case."""
        return str(self.header.get("EXTNAME", "")).upper()

    @cached_property
    def names(self) -> list[str]:
        """The columns' names."""
        numbers = range(1, int(self.number("TFIELDS")) + 1)
        return [str(self.header.get(f"TTYPE{number}", "")).strip().lower() for number in numbers]

    @cached_property
    def units(self) -> dict[str, str]:
        """Each column's unit, or an empty string."""
        return {name: str(self.header.get(f"TUNIT{number}", "")) for number, name in enumerate(self.names, 1)}

    def number(self, keyword: str, default: float = 0.0) -> float:
        """Return the value of a numeric keyword."""
        try:
            if math.isfinite(value := float(self.header.get(keyword, default))):
                return value
        except (TypeError, ValueError):
            pass
        raise InputError(f"{self.path}: {keyword} is {self.header[keyword]!r}, not a number")

    def chunks(self, names: Sequence[str], progress: Progress = unwatched) -> Iterator[dict[str, FloatArray]]:
        """Yield the named columns, some rows at a time."""
        for data in self._blocks(progress):
            try:
                chunk = {name: self._column(data, self.names.index(name) + 1) for name in names}
            except (KeyError, ValueError) as error:
                raise InputError(f"{self.path}: the table {self.name} cannot be read: {error}") from None
            yield chunk

    def _blocks(self, progress: Progress) -> Iterator[bytes]:
        width, rows = self.header["NAXIS1"], self.header["NAXIS2"]
        if self.data is not None:
            yield from filter(None, [self.data])
            return
        with open_bytes(self.path) as file:
            file.seek(self.offset)
            step = max(1, _CHUNK_BYTES // width)
            for row in range(0, rows, step):
                yield _read(file, min(step, rows - row) * width, self.path)
                progress(min(row + step, rows) / rows)

    def _column(self, data: bytes, number: int) -> FloatArray:
        header = self.header
        repeat, code, digits = self._format(number)
        if header["XTENSION"] == "TABLE":
            form, offset = f"S{digits}", header[f"TBCOL{number}"] - 1
        elif code in _NUMBERS:
            form = _NUMBERS[code] if repeat == 1 else f"({repeat},){_NUMBERS[code]}"
            before = map(self._format, range(1, number))
            offset = sum(math.ceil(count * _BITS[kind] / 8) for count, kind, _ in before)
        else:
            raise ValueError(f"the column {self.names[number - 1]} does not hold numbers")
        row = np.dtype(
            {"names": ["cell"], "formats": [form], "offsets": [offset], "itemsize": header["NAXIS1"]}
        )
        stored = np.frombuffer(data, row)["cell"]
        values = (np.char.replace(stored, b"D", b"E") if stored.dtype.kind == "S" else stored).astype(
            np.float64
        )
        if isinstance(null := header.get(f"TNULL{number}"), int):
            values[values == null] = np.nan
        scale, zero = self.number(f"TSCAL{number}", 1), self.number(f"TZERO{number}")
        return values if (scale, zero) == (1, 0) else values * scale + zero

    def _format(self, number: int) -> tuple[int, str, str]:
        if not (match := re.match(r"\s*(\d*)([A-Z])(\d*)", str(self.header[f"TFORM{number}"]).upper())):
            raise ValueError(f"TFORM{number} is not a format")
        return int(match[1] or 1), match[2], match[3]


def is_fits(path: Path) -> bool:
    """Return whether the content of a file is FITS."""
    return first_bytes(path, 9) == b"SIMPLE  ="


def read_tables(path: Path) -> list[FitsTable]:
    """Return the tables of a FITS file."""
    tables = []
    with open_bytes(path) as file:
        header = primary = _read_header(file, path, b"SIMPLE")
        while header:
            try:
                axes = [header[f"NAXIS{axis + 1}"] for axis in range(header["NAXIS"])]
                cells = math.prod(axes) if axes else 0
                size = range(abs(header["BITPIX"]) // 8 * (cells + header.get("PCOUNT", 0))).stop
            except (KeyError, TypeError):
                raise InputError(f"{path}: the FITS header before byte {file.tell()} is damaged") from None
            offset = file.tell()
            if header.get("XTENSION") in ("BINTABLE", "TABLE") and len(axes) == 2 and cells >= 0:
                data = _read(file, cells, path) if cells <= _CHUNK_BYTES else None
                tables.append(FitsTable(path, primary | header, offset, data))
            if size > 0 and file.tell() < offset + size:
                file.seek(offset + size - 1)
                _read(file, 1, path)
            file.read(-size % BLOCK)
            header = _read_header(file, path, b"XTENSION")
    return tables


def _read_header(file: BinaryIO, path: Path, first_keyword: bytes) -> dict[str, Any]:
    """Return the next header's keywords, or none at the end of the file."""
    from astropy.io import fits  # slow to import, and a CSV file does not need it

    blocks = [file.read(BLOCK)]
    if not blocks[0].startswith(first_keyword):
        return {}
    while not any(blocks[-1].startswith(b"END     ", card) for card in range(0, BLOCK, 80)):
        blocks.append(_read(file, BLOCK, path))
    keywords = {}
    # Real headers break the standard in cards that we never use.
    with warnings.catch_warnings(action="ignore"):
        for card in fits.Header.fromstring(b"".join(blocks)).cards:
            try:
                if not isinstance(card.value, fits.Undefined):
                    keywords[card.keyword] = card.value
            except fits.VerifyError:
                keywords[card.keyword] = card.image[10:].strip()
    return keywords


def _read(file: BinaryIO, size: int, path: Path) -> bytes:
    if len(data := file.read(size)) < size:
        raise InputError(f"{path}: the FITS file is cut short")
    return data
