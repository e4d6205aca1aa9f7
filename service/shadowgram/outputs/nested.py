"""HEALPix's nested numbering (Gorski et al. 2005, ApJ 622, 759).

A base pixel is a square of 2**order pixels a side, and an index holds the bits of (x, y) in turn.
Importing astropy for this would cost a daemon 25 MB.
"""

import numpy as np

from shadowgram.arrays import FloatArray, IntArray

# Of each base pixel: its southern corner's distance from the north pole in sides, and its longitude / 45 deg.
_SOUTH = np.repeat([2, 3, 4], 4)
_LONGITUDE = np.array([1, 3, 5, 7, 0, 2, 4, 6, 1, 3, 5, 7])
# Every other bit, pair of bits, and so on up to the lower 32.
_MASKS = [(2**64 - 1) // (2**width + 1) for width in (1, 2, 4, 8, 16, 32)]


def centres(order: IntArray, index: IntArray) -> FloatArray:
    """Return the unit vector of each pixel's centre."""
    base, within = index >> 2 * order, index & (1 << 2 * order) - 1
    x, y = ((_gathered(bits) + 0.5) / (1 << order) for bits in (within, within >> 1))
    ring = _SOUTH[base] - x - y  # from 0 at the north pole to 4 at the south
    width = np.minimum(np.minimum(ring, 4 - ring), 1)
    depth = np.where(width < 1, width**2 / 3, 1 - np.abs(2 - ring) * 2 / 3)  # 1 - |z|
    radius, longitude = np.sqrt(depth * (2 - depth)), np.pi / 4 * (_LONGITUDE[base] + (x - y) / width)
    z = np.copysign(1 - depth, 2 - ring)
    return np.column_stack([radius * np.cos(longitude), radius * np.sin(longitude), z])


def indices(order: int, vectors: FloatArray) -> IntArray:
    """Return the pixel that holds each unit vector."""
    side, z = 2**order, vectors[:, 2]
    quarters = np.arctan2(vectors[:, 1], vectors[:, 0]) / (np.pi / 2) % 4 % 4

    rising, falling = ((side * (0.5 + quarters + sign * 0.75 * z)).astype(np.int64) for sign in (-1, 1))
    east, west = rising >> order, falling >> order
    base = np.where(east == west, east | 4, np.where(east < west, east & 3, (west & 3) + 8))
    in_belt = base, falling & side - 1, side - 1 - (rising & side - 1)

    quarter, part = np.divmod(quarters, 1)
    width = side * np.hypot(vectors[:, 0], vectors[:, 1]) * np.sqrt(3 / (1 + np.abs(z)))
    rising, falling = (np.minimum(share * width, side - 1).astype(np.int64) for share in (part, 1 - part))
    base = quarter.astype(np.int64)
    in_cap = np.where(z > 0, (base, side - 1 - falling, side - 1 - rising), (base + 8, rising, falling))

    base, x, y = np.where(np.abs(z) <= 2 / 3, in_belt, in_cap)
    index: IntArray = base << 2 * order | _spread(x) | _spread(y) << 1
    return index


def _gathered(bits: IntArray) -> IntArray:
    """Return the number that the even bits make."""
    bits = bits & _MASKS[0]
    for step in range(5):
        bits = (bits | bits >> 2**step) & _MASKS[step + 1]
    return bits


def _spread(bits: IntArray) -> IntArray:
    """Undo `_gathered`."""
    for step in reversed(range(5)):
        bits = (bits | bits << 2**step) & _MASKS[step]
    return bits
