"""A table in delimited text, read a block at a time."""

import csv
import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError
from shadowgram.textfiles import COMMENT, Progress, fraction_read, open_text, parse_number, unwatched

_BLOCK_CHARACTERS = 2**21
_TITLE_LINES = 200
_SPACES = " "  # as a delimiter, any run of white space
_HEADING = re.compile(r"[#\s]*(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]])?\s*", re.DOTALL)  # Time (s)
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234: a fraction, or thousands?


class CsvTable:
    """The rows under the first line that has one of the `expected` headings. Names are in lower case."""

    def __init__(self, path: Path, expected: Collection[str]) -> None:
        self.path = path
        self._header_line, self._delimiter, headings = _find_header(path, expected)
        self.names = [name for name, _ in headings]
        self.units = dict(headings)
        with open_text(path) as file:
            below = next(islice(file, self._header_line, None), "")
        cells = _split(below, self._delimiter)
        if len(cells) == len(self.names) and not re.search(r"[\d#]", below):  # a row of units
            self._header_line += 1
            self.units |= {
                name: cell.strip("()[]") for name, cell in zip(self.names, cells, strict=True) if cell
            }

    def rows(self, names: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line number and its cells in the named columns."""
        for first_line, lines in self._blocks(unwatched):
            yield from self._cells(first_line, lines, names)

    def chunks(self, names: Sequence[str], progress: Progress = unwatched) -> Iterator[dict[str, FloatArray]]:
        """Yield the named columns, some rows at a time. An empty cell is NaN."""
        for first_line, lines in self._blocks(progress):
            numbers = self._parse_regular(lines, names)
            if numbers is None:
                numbers = self._parse_each(first_line, lines, names)
            yield dict(zip(names, numbers.T, strict=True))

    def _blocks(self, progress: Progress) -> Iterator[tuple[int, list[str]]]:
        with open_text(self.path) as file:
            first_line = len(list(islice(file, self._header_line))) + 1
            while lines := file.readlines(_BLOCK_CHARACTERS):
                yield first_line, lines
                progress(fraction_read(file))
                first_line += len(lines)

    def _columns(self, names: Sequence[str]) -> list[int]:
        for name in names:
            if self.names.count(name) > 1:
                raise InputError(f"{self.path}: more than one column is named {name}")
        return [self.names.index(name) for name in names]

    def _parse_regular(self, lines: list[str], names: Sequence[str]) -> FloatArray | None:
        """Parse at numpy's speed, or return None if any row needs a closer look."""
        text, columns = "".join(lines), self._columns(names)
        if self._delimiter == _SPACES:
            delimiter, cells = None, len(text.split())
        else:
            delimiter, cells = self._delimiter, text.count(self._delimiter) + len(lines)
        if cells != len(self.names) * len(lines) or text.isspace():
            return None
        if delimiter != "," and "," in text and "." not in text:
            lines = text.replace(",", ".").splitlines()
        with suppress(ValueError):
            return np.loadtxt(
                lines, delimiter=delimiter, usecols=columns, comments=None, quotechar='"', ndmin=2
            )
        return None

    def _parse_each(self, first_line: int, lines: list[str], names: Sequence[str]) -> FloatArray:
        numbers = []
        marks: dict[str, str] = {}  # each decimal mark met, and where it could be a thousands separator
        for line, cells in self._cells(first_line, lines, names):
            for name, cell in zip(names, cells, strict=True):
                try:
                    numbers.append(math.nan if cell.lower() in _MISSING else parse_number(cell))
                except ValueError:
                    raise InputError(
                        f"{self.path}: line {line}: {name} is {cell[:40]!r}, not a number"
                    ) from None
                if (mark := re.sub(r"[^.,]", "", cell)[-1:]) and not marks.get(mark):
                    marks[mark] = f"line {line}: {name} is {cell!r}" if _GROUPED.fullmatch(cell) else ""
        if len(marks) > 1 and (place := marks[","] or marks["."]):
            raise InputError(
                f"{self.path}: {place}, which is ambiguous in a file with both decimal points and commas; "
                "save it without thousands separators"
            )
        return np.reshape(numbers, (-1, len(names)))

    def _cells(
        self, first_line: int, lines: list[str], names: Sequence[str]
    ) -> Iterator[tuple[int, list[str]]]:
        columns = self._columns(names)
        width = max(index for index, name in enumerate(self.names, 1) if name)
        for line, text in enumerate(lines, first_line):
            cells = _split(text, self._delimiter)
            if not any(cells) or COMMENT.match(text.lstrip()):
                continue
            if len(cells) <= max(columns) or any(cells[max(width, len(self.names)) :]):
                raise InputError(
                    f"{self.path}: line {line} has {len(cells)} cells, and the header has {width}"
                )
            if cells[columns[0]].lower() != names[0]:  # joined files repeat their header
                yield line, [cells[column] for column in columns]


def _find_header(path: Path, expected: Collection[str]) -> tuple[int, str, list[tuple[str, str]]]:
    """Return the header's line number, its delimiter, and each column's name and unit."""
    found = None
    with open_text(path) as file:
        for number in range(1, _TITLE_LINES):
            line = file.readline(2**16)
            delimiter = max("\t;,|", key=line.count)
            if delimiter not in line:
                delimiter = _SPACES
                line = re.sub(r"\s+(?=[(\[])", "", line.lstrip("# "))
            headings = [_heading(cell) for cell in _split(line, delimiter)]
            if any(name in expected for name, _ in headings):
                found = number, delimiter, headings  # a title may hold the word too, so look on
            elif (
                found
                and not line.startswith("#")
                and any(re.match(r"[-+]?[.,]?\d", name) for name, _ in headings)
            ):
                break
    if found is None:
        raise InputError(f"{path}: no header row has a column named {' or '.join(expected)}")
    return found


def _heading(cell: str) -> tuple[str, str]:
    match = _HEADING.fullmatch(cell)
    return (match[1].lower(), match[2] or "") if match else (cell, "")


def _split(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\n\x1a")
    if delimiter == _SPACES:
        line = " ".join(line.split())
    cells = line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]
