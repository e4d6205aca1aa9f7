"""Mask patterns: True is open, indexed [y, x]."""

import math

import numpy as np

from shadowgram.arrays import BoolArray
from shadowgram.errors import InputError


def random_mask(shape: tuple[int, int], open_fraction: float, rng: np.random.Generator) -> BoolArray:
    """Return a random pattern whose open fraction is as near `open_fraction` as its size allows."""
    if not 0 < open_fraction < 1:
        raise InputError(f"the open fraction must lie between 0 and 1, not {open_fraction}")
    size = math.prod(shape)
    return rng.permutation(size).reshape(shape) < round(open_fraction * size)


def mura_mask(order: int, shape: tuple[int, int]) -> BoolArray:
    """Return a modified uniformly redundant array, repeated about the centre of `shape` to fill it."""
    if order < 3 or any(order % factor == 0 for factor in range(2, math.isqrt(order) + 1)):
        raise InputError(f"the order of a MURA must be an odd prime, not {order}")
    is_residue = np.isin(np.arange(order), np.arange(1, order) ** 2 % order)
    i, j = ((np.arange(size) - size // 2) % order for size in shape)
    if min(shape) == 1:
        if order % 4 != 1:
            raise InputError(f"the order of a one-dimensional MURA must be a prime 4n + 1, not {order}")
        line: BoolArray = is_residue[i[:, None] + j]
        return line
    pattern: BoolArray = (i[:, None] != 0) & ((j == 0) | (is_residue[i][:, None] == is_residue[j]))
    return pattern


def format_mask(pattern: BoolArray) -> str:
    """Return the text of a mask file."""
    return "".join(" ".join(row) + "\n" for row in np.where(pattern, "1", "0"))
