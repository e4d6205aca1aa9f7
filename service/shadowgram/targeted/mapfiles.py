"""HEALPix maps in FITS, multi-order or flat, as LIGO and Fermi publish them."""

import base64
import gzip
import io
import math
import warnings
import zlib
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy_healpix import HEALPix

from shadowgram.arrays import FloatArray, IntArray
from shadowgram.errors import InputError
from shadowgram.targeted.priors import DEEPEST_ORDER, HealpixMap, pixel_area_sr

MAX_PIXELS = 150_000  # which fit in a request to the daemon
_MAX_BYTES = 2**31  # unpacked
_EQUATORIAL = {"C", "Q", "CELESTIAL", "EQUATORIAL", "ICRS", "CEL", "EQU", "FK5"}


def read_map(path: Path) -> HealpixMap:
    """Return the map in a file, or raise `InputError`."""
    try:
        return parse_map(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def decode_map(text: str) -> HealpixMap:
    """Return the map in a notice's `healpix_file`, or raise `InputError`."""
    try:
        content = base64.b64decode(text)
    except ValueError:
        raise InputError("healpix_file is not base64") from None
    return parse_map(content, "healpix_file")


def parse_map(content: bytes, name: str) -> HealpixMap:
    """Return the map in the bytes of a FITS file, normalised, and with at most `MAX_PIXELS`."""
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(_MAX_BYTES)
        if not content.startswith(b"SIMPLE"):
            raise ValueError("it is not a FITS file")
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as file:
            tables = [hdu for hdu in file if isinstance(hdu, fits.BinTableHDU)]
            maps = [hdu for hdu in tables if "ORDERING" in hdu.header or "UNIQ" in _names(hdu)]
            if not maps:
                raise ValueError("it has no table with the keyword ORDERING or the column UNIQ")
            return _tidied(*_pixels(maps[0]))
    except (TypeError, EOFError):
        raise InputError(f"{name} is not a HEALPix map: it is cut short") from None
    except (ValueError, OSError, KeyError, zlib.error, fits.VerifyError) as error:
        raise InputError(f"{name} is not a HEALPix map: {error}") from None


def map_fits(sky: HealpixMap) -> bytes:
    """Return a map as a multi-order FITS file."""
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column("UNIQ", "K", array=4 * 4**sky.order + sky.index),
            fits.Column("PROBDENSITY", "D", unit="sr-1", array=sky.density_per_sr),
        ]
    )
    table.header.extend([("PIXTYPE", "HEALPIX"), ("ORDERING", "NUNIQ"), ("COORDSYS", "C")])
    file = io.BytesIO()
    table.writeto(file)
    return file.getvalue()


def _names(table: fits.BinTableHDU) -> list[str]:
    return [name.upper() for name in table.columns.names]


def _pixels(table: fits.BinTableHDU) -> tuple[IntArray, IntArray, FloatArray]:
    """Return the order, the nested index and the probability of each pixel, up to a factor."""
    names, header = _names(table), table.header
    if (frame := str(header.get("COORDSYS", "C")).strip().upper()) not in _EQUATORIAL:
        raise ValueError(f"its COORDSYS is {frame!r}, and only equatorial maps are read")
    others = [name for name in names if name not in ("UNIQ", "PIXEL")]
    if not others:
        raise ValueError("it has no column of probabilities")
    column = next((name for name in ("PROBDENSITY", "PROB", "PROBABILITY") if name in names), others[0])
    # HEALPix marks a pixel that has no value with -1.6375e30.
    values = np.nan_to_num(np.ravel(table.data[column]).astype(np.float64), posinf=0).clip(0)
    if "UNIQ" in names:
        uniq = np.ravel(table.data["UNIQ"]).astype(np.int64)
        if uniq.min(initial=4) < 4 or uniq.max(initial=4) >= 16 * 4**DEEPEST_ORDER:
            raise ValueError("UNIQ has a number that is no pixel's")
        order = (4 * 4 ** np.arange(DEEPEST_ORDER + 1)).searchsorted(uniq, "right") - 1
        is_density = column not in ("PROB", "PROBABILITY")
        return order, uniq - 4 * 4**order, values * pixel_area_sr(order) if is_density else values

    is_partial = "PIXEL" in names
    side = int(header["NSIDE"]) if is_partial else math.isqrt(len(values) // 12)
    index = np.ravel(table.data["PIXEL"]).astype(np.int64) if is_partial else np.arange(len(values))
    if side.bit_count() != 1 or not (is_partial or len(values) == 12 * side**2):
        raise ValueError(f"its {len(values)} pixels do not fit an NSIDE that is a power of 2")
    if index.min(initial=0) < 0 or index.max(initial=0) >= 12 * side**2:
        raise ValueError(f"PIXEL has a number that is no pixel's at NSIDE {side}")
    index, values = index[values > 0], values[values > 0]
    if (ordering := str(header["ORDERING"]).strip().upper()) == "RING":
        index = HEALPix(side).ring_to_nested(index)
    elif not ordering.startswith("NEST"):
        raise ValueError(f"its ORDERING is {ordering!r}, not RING, NESTED or NUNIQ")
    return np.full(len(index), side.bit_length() - 1), index, values


def _tidied(order: IntArray, index: IntArray, probability: FloatArray) -> HealpixMap:
    if not probability.sum() > 0:
        raise ValueError("it holds no probability")
    first = index << 2 * (DEEPEST_ORDER - order)
    rising = np.argsort(first, kind="stable")
    order, first, probability = order[rising], first[rising], probability[rising] / probability.sum()
    if (np.diff(first) < 4 ** (DEEPEST_ORDER - order[:-1])).any():
        raise ValueError("some of its pixels overlap")
    least = 0.1 / MAX_PIXELS
    while len(order) > MAX_PIXELS:
        for parent in range(int(order.max()) - 1, -1, -1):
            order, first, probability = _merged(order, first, probability, parent, least)
        least *= 2
    return HealpixMap(order, first >> 2 * (DEEPEST_ORDER - order), probability / pixel_area_sr(order))


def _merged(
    order: IntArray, first: IntArray, probability: FloatArray, parent: int, least: float
) -> tuple[IntArray, IntArray, FloatArray]:
    """Join what lies in each pixel of the order `parent`, if that holds less than `least`."""
    shift = 2 * (DEEPEST_ORDER - parent)
    is_head = np.diff(first >> shift, prepend=-1) > 0
    heads, family = np.flatnonzero(is_head), is_head.cumsum() - 1
    total = np.add.reduceat(probability, heads)
    is_joined = ((total < least) & (order[heads] > parent))[family]
    kept = is_head | ~is_joined
    return (
        np.where(is_joined, parent, order)[kept],
        np.where(is_joined, first >> shift << shift, first)[kept],
        np.where(is_joined, total[family], probability)[kept],
    )
