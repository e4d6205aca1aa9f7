"""A log density over the field, as tiles that split wherever they hold probability and are not yet smooth.

A tile is a rectangle in tangent coordinates with 3 x 3 nodes. Between them the log density is biquadratic, which
is exact for a Gaussian peak. Lengths are in steps of the tau table's lattice, so that halving them is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from shadowgram.arrays import BoolArray, FloatArray, IntArray
from shadowgram.instrument.frames import solid_angle_per_tangent_area

LogDensity = Callable[[FloatArray, FloatArray], FloatArray]

_THIRDS = np.array([-1.0, 0.0, 1.0])
_SMALLEST = 2.0**-16
_BEND = 0.6  # the largest second difference of a resolved tile
_RISE = 6.0  # and the largest difference across it
_MISPLACED = 1e-4  # probability that an unresolved tile may get wrong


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
        return replace(self, centre=self.centre[which], half=self.half[which], nodes=self.nodes[which])

    def __add__(self, other: Self) -> Self:
        return replace(
            self,
            centre=np.concatenate([self.centre, other.centre]),
            half=np.concatenate([self.half, other.half]),
            nodes=np.concatenate([self.nodes, other.nodes]),
        )

    @cached_property
    def values(self) -> FloatArray:
        """The nodes, with those just outside the field given a low value that can be interpolated."""
        dark = np.isneginf(self.nodes)
        if not dark.any():
            return self.nodes
        least = np.where(dark, np.inf, self.nodes).min(axis=(1, 2), keepdims=True)
        return np.where(dark, np.where(np.isinf(least), -1e300, least - 2), self.nodes)

    @cached_property
    def bend(self) -> FloatArray:
        """The largest second difference, [tile, (x, y)]."""
        v = self.values.transpose(1, 2, 0)
        along_x, along_y = v[:, 0] - 2 * v[:, 1] + v[:, 2], v[0] - 2 * v[1] + v[2]
        return np.stack([np.abs(along_x).max(axis=0), np.abs(along_y).max(axis=0)], axis=1)

    @cached_property
    def highest(self) -> FloatArray:
        """The highest node of each tile."""
        highest: FloatArray = np.ascontiguousarray(self.values.reshape(-1, 9).T).max(axis=0)
        return highest

    @cached_property
    def solid_angle_sr(self) -> FloatArray:
        """The solid angle of each tile."""
        x, y = (self.centre * self.step).T
        width, height = (2 * self.half * self.step).T
        solid_angle: FloatArray = width * height * solid_angle_per_tangent_area(x, y)
        return solid_angle

    @cached_property
    def log_mass(self) -> FloatArray:
        """A rough logarithm of each tile's integral."""
        weights = np.outer([1, 2, 1], [1, 2, 1]) / 16
        relative = np.exp(self.values - self.highest[:, None, None])
        if self.is_cut.any():
            relative *= self.allows(*self.node_positions())
        mean = np.maximum(relative.reshape(-1, 9) @ weights.ravel(), 1e-300)
        return self.highest + np.log(mean * self.solid_angle_sr)

    @cached_property
    def is_cut(self) -> BoolArray:
        """Whether any of the tile lies beyond `max_tangent`."""
        return ~self.allows(*(np.abs(self.centre) + self.half).T)

    def allows(self, x: FloatArray, y: FloatArray) -> BoolArray:
        """Return whether points lie within `max_tangent`."""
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
        _, first, which = np.unique(_key(x, y, _SMALLEST), return_index=True, return_inverse=True)
        tiles.nodes[missing] = log_density(x[first] * self.step[0], y[first] * self.step[1])[which]
        return tiles

    def refined(self, log_density: LogDensity, strictness: float = 1.0) -> Self:
        """Return the tiles, split until they are resolved. `strictness` divides every tolerance."""
        tiles = self
        while (split := tiles._unresolved(strictness)).any():
            chosen = split.any(axis=1)
            halves = tiles[chosen]._halved(0, split[chosen, 0])
            # `_halved` lists the tiles it left alone, then the lower halves, then the upper ones.
            in_x, in_y = split[chosen].T
            quarters = halves._halved(1, np.concatenate([in_y[~in_x], in_y[in_x], in_y[in_x]]))
            tiles = tiles[~chosen] + quarters.evaluated(log_density)
        return tiles

    def _unresolved(self, strictness: float) -> BoolArray:
        """Return whether to split, [tile, (x, y)]."""
        v = self.values.transpose(1, 2, 0)
        rise = np.stack([np.abs(v[:, 2] - v[:, 0]).max(axis=0), np.abs(v[2] - v[0]).max(axis=0)], axis=1)
        # Half the second difference is as much as a cusp can rise between nodes.
        most = self.highest + self.bend.sum(axis=1) / 2 + np.log(self.solid_angle_sr)
        probability = np.exp(np.minimum(most - log_sum(self.log_mass), 0))[:, None]
        roughness = np.maximum(self.bend / _BEND, rise / _RISE) * strictness
        roughness[self.is_cut] = np.maximum(roughness, np.maximum(rise, 100 * probability))[self.is_cut]
        matters = probability * np.minimum(roughness * _BEND / 8, 1) * strictness > _MISPLACED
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

    def subdivided(self, parts: int) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return x, y and the log density at the centres of each tile's parts, [tile, part y, part x]."""
        offsets = (2 * np.arange(parts) + 1) / parts - 1
        weights = _quadratic_weights(offsets)
        values = (self.values.reshape(-1, 9) @ np.kron(weights, weights).T).reshape(-1, parts, parts)
        along_x, along_y = self.centre.T[:, :, None] + self.half.T[:, :, None] * offsets
        x, y = np.broadcast_arrays(along_x[:, None, :], along_y[:, :, None])
        return x, y, np.where(self.allows(x, y), self._capped(values, np.s_[:, None, None]), -np.inf)

    def _interpolate(self, owner: IntArray, x: FloatArray, y: FloatArray) -> FloatArray:
        result, found = np.full(owner.shape, -np.inf), (owner >= 0) & self.allows(x, y)
        tile = owner[found]
        across = _quadratic_weights((x[found] - self.centre[tile, 0]) / self.half[tile, 0])
        up = _quadratic_weights((y[found] - self.centre[tile, 1]) / self.half[tile, 1])
        result[found] = self._capped(np.einsum("nj,nji,ni->n", up, self.values[tile], across), (tile,))
        return result

    def _capped(self, values: FloatArray, owner: tuple[object, ...]) -> FloatArray:
        """Return `values` without the overshoot of a parabola through a cliff."""
        capped: FloatArray = np.minimum(values, self.highest[owner] + 0.5)  # type: ignore[index]
        return capped

    @cached_property
    def _by_size(self) -> list[tuple[FloatArray, IntArray, IntArray]]:
        """For each size of tile: that size, the sorted keys of its tiles' places, and those tiles."""
        sizes = _key(self.half[:, 0], self.half[:, 1], _SMALLEST)
        keys = _key(*np.floor(self.centre / (2 * self.half)).T, unit=1.0)
        order = np.argsort(keys)
        groups = [order[sizes[order] == size] for size in np.unique(sizes)]
        return [(self.half[members[0]], keys[members], members) for members in groups]


def log_sum(logs: FloatArray) -> float:
    """Return the logarithm of the sum of exp(`logs`)."""
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum()))


def _key(x: FloatArray, y: FloatArray, unit: float) -> IntArray:
    """Return one integer for each point of a lattice of `unit`, in the order of x and then y."""
    return np.rint(x / unit).astype(np.int64) * 2**32 + np.rint(y / unit).astype(np.int64)


def _quadratic_weights(offset: FloatArray) -> FloatArray:
    return np.stack([offset * (offset - 1) / 2, 1 - offset**2, offset * (offset + 1) / 2], axis=-1)
