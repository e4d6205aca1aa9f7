"""A FITS file of one table of numbers, written without astropy, which a daemon then need not load."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

Card = tuple[str, object] | tuple[str, object, str]

_BLOCK = 2880
_FORMATS = {">i8": "K", ">f8": "D"}


def card_text(name: str) -> str:
    """Return as much of `name` as one FITS card can hold."""
    return "".join(letter if " " <= letter <= "~" and letter != "'" else "?" for letter in name[:68])


def table_file(rows: NDArray[Any], cards: Sequence[Card]) -> bytes:
    """Return the file of `rows`, whose fields are big-endian. A card holds a whole number or text."""
    names = rows.dtype.names or ()
    primary: list[Card] = [("SIMPLE", True), ("BITPIX", 8), ("NAXIS", 0), ("EXTEND", True)]
    table: list[Card] = [("XTENSION", "BINTABLE"), ("BITPIX", 8), ("NAXIS", 2), ("NAXIS1", rows.itemsize)]
    table += [("NAXIS2", len(rows)), ("PCOUNT", 0), ("GCOUNT", 1), ("TFIELDS", len(names))]
    for number, name in enumerate(names, 1):
        table += [(f"TTYPE{number}", name), (f"TFORM{number}", _FORMATS[rows.dtype[name].str])]
    return b"".join([_header(primary), _header([*table, *cards]), rows.data, bytes(-rows.nbytes % _BLOCK)])


def _header(cards: Sequence[Card]) -> bytes:
    lines = []
    for keyword, value, *comment in cards:
        if isinstance(value, str):
            field = f"'{card_text(value):8}'".ljust(20)
        else:
            field = ("T" if value is True else str(value)).rjust(20)
        lines.append(" / ".join([f"{keyword:8}= {field}", *comment]))
    text = "".join(f"{line:80.80}" for line in [*lines, "END"])
    return (text + " " * (-len(text) % _BLOCK)).encode("ascii")
