"""A log density over the field, as tiles that split wherever they hold probability and are not yet smooth.

A tile is a rectangle in tangent coordinates with 3 x 3 nodes. Between them the log density is biquadratic,
which is exact for a Gaussian peak. Lengths are in steps of the tau table's lattice, so that halving them is
exact.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from shadowgram.arrays import BoolArray, FloatArray, IntArray
from shadowgram.jit import bare_kernel

LogDensity = Callable[[FloatArray, FloatArray], FloatArray]

OVERSHOOT = 0.5  # the most that the log density may rise above a tile's highest node
_THIRDS = np.array([-1.0, 0.0, 1.0])
_SMALLEST = 2.0**-16
_BEND = 1.2  # the largest second difference of a resolved tile
_RISE = 10.0  # and the largest difference across it
_CUT_ROUGHNESS = 2.0  # of a tile that the prior's limit crosses
_MISPLACED = 3e-4  # probability that an unresolved tile may get wrong


class Summary(NamedTuple):
    """One entry per tile."""

    values: FloatArray  # the nodes, with those just outside the field given a value that can be interpolated
    highest: FloatArray
    log_mass: FloatArray  # a rough integral
    log_most_mass: FloatArray  # the integral if a cusp hides between the nodes
    roughness: FloatArray  # [tile, (x, y)]; above 1 where the interpolation cannot be trusted


@dataclass(frozen=True, eq=False)
class Tiles:
    """Tiles that do not overlap. The density is zero elsewhere, and beyond `max_tangent`."""

    step: tuple[float, float]  # tangent per unit length, in x and y
    max_tangent: float
    centre: FloatArray  # [tile, (x, y)]
    half: FloatArray  # [tile, (x, y)], from the centre to the edge
    nodes: FloatArray  # [tile, y, x], per steradian; NaN until evaluated, -inf outside the field

    def __len__(self) -> int:
        return len(self.centre)

    def __getitem__(self, which: BoolArray | IntArray) -> Self:
        rows = np.flatnonzero(which) if which.dtype == np.bool_ else which
        centre, half, nodes = (array.take(rows, axis=0) for array in (self.centre, self.half, self.nodes))
        return replace(self, centre=centre, half=half, nodes=nodes)

    def __add__(self, other: Self) -> Self:
        return replace(
            self,
            centre=np.concatenate([self.centre, other.centre]),
            half=np.concatenate([self.half, other.half]),
            nodes=np.concatenate([self.nodes, other.nodes]),
        )

    @cached_property
    def summary(self) -> Summary:
        """What the nodes say about each tile."""
        count = len(self)
        summary = Summary(*(np.empty(shape) for shape in [(count, 3, 3), count, count, count, (count, 2)]))
        _summarise(self.centre, self.half, self.nodes, self.step, self.max_tangent, summary)
        return summary

    def allows(self, x: FloatArray, y: FloatArray) -> BoolArray:
        """Return whether points lie within `max_tangent`."""
        if math.isinf(self.max_tangent):
            return np.ones(x.shape, np.bool_)
        return (x * self.step[0]) ** 2 + (y * self.step[1]) ** 2 <= self.max_tangent**2

    def node_positions(self) -> tuple[FloatArray, FloatArray]:
        """Return x and y of the nodes, each shaped like them."""
        x, y = self.centre.T[:, :, None] + self.half.T[:, :, None] * _THIRDS
        return np.broadcast_to(x[:, None, :], self.nodes.shape), np.broadcast_to(
            y[:, :, None], self.nodes.shape
        )

    def evaluated(self, log_density: LogDensity) -> Self:
        """Return the tiles that reach inside `max_tangent`, with every missing node computed once."""
        tiles = self[self.allows(*np.maximum(np.abs(self.centre) - self.half, 0).T)]
        missing = np.isnan(tiles.nodes)
        x, y = (position[missing] for position in tiles.node_positions())
        keys, which = np.unique(_key(x, y, _SMALLEST), return_inverse=True)
        first = np.empty(len(keys), np.int64)
        first[which] = np.arange(len(which))
        tiles.nodes[missing] = log_density(x[first] * self.step[0], y[first] * self.step[1])[which]
        return tiles

    def refined(self, log_density: LogDensity, strictness: float = 1.0) -> Self:
        """Return the tiles, split until they are resolved. `strictness` divides every tolerance."""
        tiles, smooth, log_smooth_mass = self, [], -np.inf
        while (split := tiles._unresolved(log_smooth_mass, strictness)).any():
            chosen = split[:, 0] | split[:, 1]
            halves = tiles[chosen]._halved(0, split[chosen, 0])
            # `_halved` lists the tiles it left alone, then the lower halves, then the upper ones.
            in_x, in_y = split[chosen].T
            quarters = halves._halved(1, np.concatenate([in_y[~in_x], in_y[in_x], in_y[in_x]]))
            # A rough tile stays in play: it may matter once a rival peak has proved small.
            is_smooth = np.maximum(*tiles.summary.roughness.T) * strictness <= 1
            if is_smooth.any():
                smooth.append(tiles[is_smooth])
                log_smooth_mass = np.logaddexp(log_smooth_mass, log_sum(tiles.summary.log_mass[is_smooth]))
            tiles = tiles[~chosen & ~is_smooth] + quarters.evaluated(log_density)
        return sum(smooth, tiles)

    def _unresolved(self, log_other_mass: float, strictness: float) -> BoolArray:
        """Return whether to split, [tile, (x, y)]."""
        summary = self.summary
        log_total = np.logaddexp(log_sum(summary.log_mass), log_other_mass)
        probability = np.exp(np.minimum(summary.log_most_mass - log_total, 0))[:, None]
        roughness = summary.roughness * strictness
        matters = probability * np.minimum(roughness / 8, 1) * strictness**2 > _MISPLACED
        split: BoolArray = (roughness > 1) & matters & (self.half > _SMALLEST)
        return split

    def _halved(self, axis: int, chosen: BoolArray) -> Self:
        tiles, parents = self[~chosen], self[chosen]
        half = parents.half.copy()
        half[:, axis] /= 2
        for side in (0, 1):
            centre, nodes = parents.centre.copy(), np.full_like(parents.nodes, np.nan)
            centre[:, axis] += half[:, axis] * (2 * side - 1)
            nodes.swapaxes(1, 2 - axis)[:, ::2] = parents.nodes.swapaxes(1, 2 - axis)[:, side : side + 2]
            tiles += replace(self, centre=centre, half=half, nodes=nodes)
        return tiles

    def at(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return the log density at points; -inf where there is no tile."""
        owner = np.full(x.shape, -1)
        x, y = np.clip(x, -(2**14), 2**14), np.clip(y, -(2**14), 2**14)
        for half, keys, members in self._by_size:
            key = _key(np.floor(x / (2 * half[0])), np.floor(y / (2 * half[1])), 1.0)
            place = np.minimum(np.searchsorted(keys, key), len(keys) - 1)
            owner = np.where(keys[place] == key, members[place], owner)
        return self._interpolate(owner, x, y)

    def rasterised(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """Return the same as `at`, on the grid [y, x] of two sorted axes."""
        owner = np.full((len(y), len(x)), -1)
        low, high = (self.centre - self.half).T, (self.centre + self.half).T
        rows = zip(np.searchsorted(y, low[1]), np.searchsorted(y, high[1], "right"), strict=True)
        columns = zip(np.searchsorted(x, low[0]), np.searchsorted(x, high[0], "right"), strict=True)
        for tile, ((bottom, top), (left, right)) in enumerate(zip(rows, columns, strict=True)):
            owner[bottom:top, left:right] = tile
        return self._interpolate(owner, *np.broadcast_arrays(x, y[:, None]))

    def grid_lines(self, parts: int) -> tuple[FloatArray, FloatArray]:
        """Return the sorted x and y that cut every tile into `parts` along each axis."""
        x, y = self.centre.T[:, :, None] + self.half.T[:, :, None] * np.linspace(-1, 1, parts + 1)
        return np.unique(x), np.unique(y)

    def subdivided(self, which: IntArray, parts: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return x, y and the log density at the centres of some tiles' parts, [tile, part y, part x]."""
        offsets = (2 * np.arange(parts) + 1) / parts - 1
        weights = _quadratic_weights(offsets)
        values = self.summary.values[which].reshape(-1, 9) @ np.kron(weights, weights).T
        values = np.minimum(values, self.summary.highest[which, None] + OVERSHOOT).reshape(-1, parts, parts)
        along_x, along_y = self.centre[which].T[:, :, None] + self.half[which].T[:, :, None] * offsets
        x, y = np.broadcast_arrays(along_x[:, None, :], along_y[:, :, None])
        return x, y, np.where(self.allows(x, y), values, -np.inf)

    def _interpolate(self, owner: IntArray, x: FloatArray, y: FloatArray) -> FloatArray:
        result, found = np.full(owner.shape, -np.inf), (owner >= 0) & self.allows(x, y)
        tile = owner[found]
        across = _quadratic_weights((x[found] - self.centre[tile, 0]) / self.half[tile, 0])
        up = _quadratic_weights((y[found] - self.centre[tile, 1]) / self.half[tile, 1])
        values = np.einsum("nj,nji,ni->n", up, self.summary.values[tile], across)
        result[found] = np.minimum(values, self.summary.highest[tile] + OVERSHOOT)
        return result

    @cached_property
    def _by_size(self) -> list[tuple[FloatArray, IntArray, IntArray]]:
        """For each size of tile: that size, the sorted keys of its tiles' places, and those tiles."""
        sizes = _key(self.half[:, 0], self.half[:, 1], _SMALLEST)
        column, row = np.floor(self.centre / (2 * self.half)).T
        keys = _key(column, row, 1.0)
        order = np.argsort(keys)
        groups = [order[sizes[order] == size] for size in np.unique(sizes)]
        return [(self.half[members[0]], keys[members], members) for members in groups]


@bare_kernel
def _summarise(
    centre: FloatArray,
    half: FloatArray,
    nodes: FloatArray,
    step: tuple[float, float],
    limit: float,
    out: Summary,
) -> None:
    for tile in range(len(nodes)):
        v, highest, lowest = out.values[tile], -1e300, np.inf
        for j in range(3):
            for i in range(3):
                if nodes[tile, j, i] > -np.inf:
                    highest, lowest = max(highest, nodes[tile, j, i]), min(lowest, nodes[tile, j, i])
        x, y, dx, dy = (
            centre[tile, 0] * step[0],
            centre[tile, 1] * step[1],
            half[tile, 0] * step[0],
            half[tile, 1] * step[1],
        )
        mean, is_cut = 1e-300, False
        for j in range(3):
            for i in range(3):
                v[j, i] = max(nodes[tile, j, i], min(lowest, highest) - 2 * (nodes[tile, j, i] == -np.inf))
                if (x + (i - 1) * dx) ** 2 + (y + (j - 1) * dy) ** 2 <= limit**2:
                    mean += math.exp(v[j, i] - highest) * (1 + i % 2) * (1 + j % 2) / 16
                else:
                    is_cut = True
        bend_x = bend_y = rise_x = rise_y = 0.0
        for k in range(3):
            bend_x = max(bend_x, abs(v[k, 0] - 2 * v[k, 1] + v[k, 2]))
            bend_y = max(bend_y, abs(v[0, k] - 2 * v[1, k] + v[2, k]))
            rise_x, rise_y = max(rise_x, abs(v[k, 2] - v[k, 0])), max(rise_y, abs(v[2, k] - v[0, k]))
        secant_squared = 1 + x * x + y * y
        log_box = highest + math.log(4 * dx * dy / (secant_squared * math.sqrt(secant_squared)))
        out.highest[tile], out.log_mass[tile] = highest, log_box + math.log(mean)
        # A cusp rises by at most half the second difference, and is the narrower the higher it is.
        out.log_most_mass[tile] = log_box + (bend_x + bend_y) / 2 - math.log((1 + bend_x) * (1 + bend_y))
        least = _CUT_ROUGHNESS if is_cut else 0.0
        out.roughness[tile, 0] = max(bend_x / _BEND, rise_x / _RISE, least)
        out.roughness[tile, 1] = max(bend_y / _BEND, rise_y / _RISE, least)


def log_sum(logs: FloatArray) -> float:
    """Return the logarithm of the sum of exp(`logs`)."""
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))


def _key(x: FloatArray, y: FloatArray, unit: float) -> IntArray:
    """Return one integer for each point of a lattice of `unit`, in the order of x and then y."""
    return np.rint(x / unit).astype(np.int64) * 2**32 + np.rint(y / unit).astype(np.int64)


def _quadratic_weights(offset: FloatArray) -> FloatArray:
    return np.stack([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2], axis=-1)
