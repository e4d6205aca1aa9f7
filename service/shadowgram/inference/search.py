"""The whole-field search: which directions deserve the full likelihood, and what the others hold.

A matched filter on the tau table estimates the posterior everywhere. The full likelihood replaces that estimate
wherever the probability is, so the estimate survives only in the faint floor between the peaks.
"""

from dataclasses import replace

import numpy as np

from shadowgram.arrays import Float32Array, IntArray
from shadowgram.errors import InputError
from shadowgram.inference.likelihood import Likelihood, Observation
from shadowgram.inference.tiles import Tiles, log_sum
from shadowgram.instrument.table import TauTable, tau_table

_NEGLIGIBLE = 1e-5  # probability that may be left out altogether
_ESTIMATED = 3e-3  # probability that may be left to the estimate
_RIVAL = 0.8  # a peak with this share of the best log likelihood may turn out to be the best
_MIN_TILES = 24
_WORK = 1.5e8  # in the units of Likelihood.cost


def search(observation: Observation, likelihood: Likelihood, max_tangent: float) -> Tiles:
    """Return the unnormalised log posterior over the field, with every peak resolved."""
    table = tau_table(observation.instrument)
    estimate = _Estimate(observation, table, max_tangent)
    score, log_mass = estimate.by_tile()
    if not np.isfinite(score).any():
        raise InputError(f"{observation.instrument.name} sees no direction that the prior allows")

    chosen = _promising(score, log_mass, most=max(int(_WORK / likelihood.cost / 4), 10 * _MIN_TILES))
    tiles = estimate.blank_tiles(chosen).evaluated(likelihood)
    resolved = tiles.refined(likelihood)

    # The weakest of the chosen tiles tell how far the estimate is off for the rest.
    weakest = np.argsort(score[chosen])[: max(len(chosen) // 4, 1)]
    offset = log_sum(tiles.log_mass[weakest]) - log_sum(estimate.tiles(chosen[weakest]).log_mass)
    unit = np.log(4 * table.x.step * table.y.step)
    log_mass[chosen] = -np.inf
    rest = np.exp(np.minimum(log_mass + np.float32(offset + unit - log_sum(resolved.log_mass)), 0))
    if rest.sum() < 10 * _NEGLIGIBLE:
        return resolved
    floor = estimate.tiles(np.flatnonzero(rest > _NEGLIGIBLE / len(rest)))
    return resolved + replace(floor, nodes=floor.nodes + offset)


def _promising(score: Float32Array, log_mass: Float32Array, most: int) -> IntArray:
    """Return the tiles that rival the best or hold nearly all the probability, but no more than `most`."""
    best = score.max()
    near = np.flatnonzero(score > min(_RIVAL * best, best - 20))
    if len(near) < _MIN_TILES:
        count = min(_MIN_TILES, int(np.isfinite(score).sum()))
        return np.argpartition(-score, count - 1)[:count]
    near = near[np.argsort(-score[near])]
    held = np.cumsum(np.exp(log_mass[near] - log_mass.max()), dtype=np.float64)
    needed = max(
        np.searchsorted(held, (1 - _ESTIMATED) * held[-1]) + 1, (score[near] > _RIVAL * best - 2).sum()
    )
    return near[: min(max(needed, _MIN_TILES), most)]


class _Estimate:
    """The matched filter's estimate of the log likelihood, on the nodes of the lattice that the prior allows."""

    def __init__(self, observation: Observation, table: TauTable, max_tangent: float) -> None:
        self._table, self._max_tangent = table, max_tangent
        share, expected = observation.share, observation.background.mean
        residual = (observation.gross - expected) * (share > 0)
        # The burst's own counts are noise too. They also keep a bin with no background from taking over.
        variance = expected * (1 + observation.background.scale) + share * max(residual.sum(), 1.0)
        weight = share / np.maximum(variance, 1e-30)
        self._window = rows, columns = tuple(
            _within(ruler.first, ruler.count, max_tangent / ruler.step) for ruler in (table.y, table.x)
        )
        information = (weight * share).sum(axis=0)
        self._counts = 1 / information.sum()  # the background that would give this much noise
        self._information = table.correlate(information * self._counts, 2)[rows, columns]
        self._information = np.maximum(self._information, np.float32(1e-6))
        signal = table.correlate((weight * residual).sum(axis=0) * np.sqrt(self._counts))[rows, columns]
        self._sigma = signal / np.sqrt(self._information)
        self._first = np.array([table.x.first + columns.start, table.y.first + rows.start])
        self._area = table.open_area[rows, columns]
        self._area_squared = table.open_area_squared[rows, columns]

    def by_tile(self) -> tuple[Float32Array, Float32Array]:
        """Return each tile's highest log likelihood, and that plus the log of its relative solid angle."""
        centres = np.s_[1::2, 1::2]
        area = _tile_maximum(self._area)
        information = _tile_maximum(self._information)
        score = self._log_likelihood(
            _tile_maximum(self._sigma), information, area, _tile_maximum(self._area_squared)
        )
        if np.isfinite(self._max_tangent):
            x, y = (
                np.maximum(np.abs(first + 1 + 2 * np.arange(count)) - 1, 0) * ruler.step
                for first, count, ruler in zip(
                    self._first, score.shape[::-1], (self._table.x, self._table.y), strict=True
                )
            )
            score[x**2 + y[:, None] ** 2 > self._max_tangent**2] = -np.inf
        return score.ravel(), (score + self._table.log_solid_angle[self._window][centres]).ravel()

    def blank_tiles(self, which: IntArray) -> Tiles:
        """Return these tiles, with their nodes not yet evaluated."""
        row, column = np.divmod(which, self._sigma.shape[1] // 2)
        centre = np.column_stack([2.0 * column + 1, 2.0 * row + 1]) + self._first
        step = (self._table.x.step, self._table.y.step)
        return Tiles(
            step, self._max_tangent, centre, np.ones_like(centre), np.full((len(which), 3, 3), np.nan)
        )

    def tiles(self, which: IntArray) -> Tiles:
        """Return these tiles, with the estimate at their nodes."""
        row, column = np.divmod(which, self._sigma.shape[1] // 2)
        node = (2 * row[:, None] + np.arange(3))[:, :, None], (2 * column[:, None] + np.arange(3))[:, None, :]
        maps = (self._sigma, self._information, self._area, self._area_squared)
        nodes = self._log_likelihood(*(values[node] for values in maps))
        return replace(self.blank_tiles(which), nodes=nodes.astype(np.float64))

    def _log_likelihood(
        self, sigma: Float32Array, information: Float32Array, area: Float32Array, area_squared: Float32Array
    ) -> Float32Array:
        """Return the integral over omega for a Poisson variable with the filter's mean, variance and skew."""
        lit = area > 1e-5
        area = np.maximum(area, np.float32(1e-5))
        counts = (
            np.float32(self._counts) * area * np.minimum(area / np.maximum(area_squared, np.float32(1e-9)), 4)
        )
        above, below = np.maximum(sigma, 0), np.minimum(sigma, 0)
        ratio = above / np.sqrt(counts)
        peak = np.where(
            ratio < 0.05, above**2 * (0.5 - ratio / 6), counts * ((1 + ratio) * np.log(1 + ratio) - ratio)
        )
        width = area * np.sqrt(np.float32(2 * np.pi * self._counts) * (1 + ratio) / information)
        # The last factor is within 10% of the share of a Gaussian's integral that has omega above 0.
        positive = 1 + np.exp(-1.7 * np.minimum(above, 20)) - 1.9 * below
        return np.where(lit, peak + np.log(1 + width / positive), np.float32(-np.inf))


def _within(first: int, count: int, reach: float) -> slice:
    """Return the whole tiles of a ruler that come within `reach` steps of zero, or the nearest one."""
    steps = 2 * int(np.ceil(min(reach, 1e6) / 2))
    start = min(max(-steps - first, 0), count - 3)
    return slice(start, max(min(steps - first + 1, count), start + 3))


def _tile_maximum(nodes: Float32Array) -> Float32Array:
    rows = np.maximum(np.maximum(nodes[:-2:2], nodes[1::2]), nodes[2::2])
    return np.maximum(np.maximum(rows[:, :-2:2], rows[:, 1::2]), rows[:, 2::2])
