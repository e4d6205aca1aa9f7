"""Two count images, compared bin by bin.

If nothing has changed but the overall rate, each bin's counts split between the two images in the same
proportion, whatever its efficiency and whichever steady sources it sees. Tests built on that split need no
model of the background, and an uncoded excess of any size leaves them unmoved.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from shadowgram.arrays import BoolArray, Float32Array, FloatArray, IntArray
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.shadow import area_shares
from shadowgram.jit import bare_kernel, inner_kernel
from shadowgram.trigger.steady import rebalanced

_LEVELS = 16  # of open fraction
_MISPLACED = 0.05  # of a fitted source's counts, which may fall where its shadow is dark


class SourceFit(NamedTuple):
    """The counts that a shadow explains."""

    counts: FloatArray  # by band
    error: FloatArray  # by band
    sigma: float


@dataclass(frozen=True, eq=False)
class Contrast:
    """Cells are [band, bin], and hold zero where a bin is not `usable`."""

    instrument: Instrument
    gross: FloatArray
    background: FloatArray  # the pattern that `gross` is expected to follow
    gathered: FloatArray  # the background as it was counted
    usable: BoolArray
    spectrum: FloatArray  # the share of a source's counts expected in each band
    live_s: FloatArray  # of `gross`, by camera
    background_live_s: FloatArray
    steady: tuple[Float32Array, ...] = ()  # shadows of the steady sources that `background` allows for

    @cached_property
    def first_bins(self) -> IntArray:
        """Where each camera's bins begin."""
        return np.array(self.instrument.first_bins)

    @cached_property
    def area(self) -> FloatArray:
        """Each bin's share of a source's counts, if it is open."""
        area: FloatArray = (
            area_shares(self.instrument) * self.usable * self.spread(self.live_s / self.live_s.max())
        )
        return area

    @property
    def time_ratio(self) -> FloatArray:
        """T_burst / T_bk, by camera."""
        return self.live_s / np.maximum(self.background_live_s, 1e-9)

    @cached_property
    def totals(self) -> tuple[FloatArray, FloatArray]:
        """The counts of `gross` and of `background`, [band, camera]."""
        return self.by_camera(self.gross), self.by_camera(self.background)

    @cached_property
    def split(self) -> FloatArray:
        """The share of all counts that is in `gross`, [band, camera]."""
        gross, background = self.totals
        return gross / np.maximum(gross + background, 1e-9)

    @cached_property
    def weight(self) -> FloatArray:
        """A source's counts in an open bin over all the counts there, per source count, [band, camera]."""
        return self.spectrum[:, None] * self.by_camera(self.area) / (self.totals[0] + 1)

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the weighted excess, summed over all the bins."""
        variance = self.weight**2 * self.split * (1 - self.split) * sum(self.totals)
        return math.sqrt(max(variance.sum(), 1e-60))

    @cached_property
    def score(self) -> FloatArray:
        """Each bin's evidence for a source that lights it, in units of `noise`."""
        score = np.empty(len(self.usable))
        for camera, (first, stop) in enumerate(pairwise(self.first_bins)):
            weight, split = self.weight[:, camera] / self.noise, self.split[:, camera]
            score[first:stop] = (weight * (1 - split)) @ self.gross[:, first:stop]
            score[first:stop] -= (weight * split) @ self.background[:, first:stop]
        return score

    def by_camera(self, cells: FloatArray) -> FloatArray:
        """Return sums over each camera's bins."""
        return np.add.reduceat(cells, self.first_bins[:-1], axis=-1)

    def spread(self, by_camera: FloatArray) -> FloatArray:
        """Return each camera's value in all of its bins."""
        return np.repeat(by_camera, np.diff(self.first_bins), axis=-1)

    def centred(self, shadow: Float32Array) -> FloatArray:
        """Return weights [band, bin] that follow `shadow`, under which the background sums to zero."""
        mean = self.spread(self._mean_open(shadow))
        centred: FloatArray = (shadow - mean) * self.usable
        return centred

    def fit(self, shadow: Float32Array) -> SourceFit:
        """Return the source's counts by mask weighting, which leaves the uncoded level free."""
        opened, mean = shadow.astype(np.float64), self._mean_open(shadow)
        lit, gross = self.area * opened, self.totals[0]
        once, twice = self._weighted(self.gross, opened), self._weighted(self.gross, opened**2)
        response = (lit @ opened - mean @ self.by_camera(lit)) / max(lit.sum(), 1e-12)
        scale = 1 / np.maximum(response, 1e-3)
        variance = np.maximum(twice - 2 * mean * once + mean**2 * gross, 0).sum(axis=1) + 0.25
        counts = (once - mean * gross).sum(axis=1) * scale
        error = np.sqrt(variance / np.maximum(1 - self.split.max(axis=1), 0.05)) * scale
        weight = self.spectrum / error**2
        return SourceFit(counts, error, float(weight @ counts / math.sqrt(weight @ self.spectrum)))

    def _mean_open(self, shadow: Float32Array) -> FloatArray:
        """Return the open fraction that a background photon meets, [band, camera]."""
        opened = shadow.astype(np.float64) * self.usable
        uniform = self.by_camera(opened) / np.maximum(self.by_camera(self.usable.astype(np.float64)), 1)
        return (self._weighted(self.background, opened) + uniform) / (self.totals[1] + 1)

    def _weighted(self, cells: FloatArray, by_bin: FloatArray) -> FloatArray:
        return np.transpose(
            [cells[:, first:stop] @ by_bin[first:stop] for first, stop in pairwise(self.first_bins)]
        )

    def source_image(self, shadow: Float32Array, counts: FloatArray) -> FloatArray:
        """Return the cells that a source with these counts in each band is expected to fill."""
        lit = self.area * shadow
        return np.outer(np.maximum(counts, 0), lit / max(lit.sum(), 1e-12))

    def pattern_for(self, totals: FloatArray) -> FloatArray:
        """Return the background in the pattern of an interval whose background is `totals` [band, camera]."""
        pattern = self.gathered.copy()
        for camera, (first, stop) in enumerate(pairwise(self.first_bins)):
            if self.steady and (usable := self.usable[first:stop]).any():
                shadows = np.array([shadow[first:stop] for shadow in self.steady], np.float64)
                mine = pattern[:, first:stop]
                mine[:] = rebalanced(mine, usable, shadows, totals[:, camera], self.time_ratio[camera])
        return pattern

    def allowing_for(self, steady: tuple[Float32Array, ...]) -> Self:
        """Return the contrast in which sources with these shadows, if they are steady, are no surprise."""
        marked = replace(self, steady=steady)
        return replace(marked, background=marked.pattern_for(self.totals[0])) if steady else marked

    def expecting(self, source: FloatArray) -> Self:
        """Return the contrast in which the counts `source` are no surprise."""
        gross, background = self.totals
        # If less were left than the errors of `source` allow, any photon in a dark bin would surprise.
        least = (
            np.minimum(background * self.time_ratio, 3 * np.sqrt(gross) + 1)
            + _MISPLACED * self.by_camera(source)
            + 0.1
        )
        rest = np.maximum(gross - self.by_camera(source), least)
        return replace(self, background=self.pattern_for(rest) + source * self.spread(background / rest))

    def evened(self, zone: BoolArray) -> Self:
        """Return the contrast in which a zone's share of the counts is no surprise."""
        gross, background = self.totals
        inside = [self.by_camera(cells * zone) for cells in (self.gross, self.background)]
        gain_inside = (inside[0] + 0.1) / (inside[1] + 0.1)
        gain_outside = (gross - inside[0] + 0.1) / (background - inside[1] + 0.1)
        gain = np.where(zone, self.spread(gain_inside), self.spread(gain_outside))
        return replace(
            self, background=self.background * gain * self.spread((background + 0.2) / (gross + 0.2))
        )

    def without(self, bins: IntArray | BoolArray) -> Self:
        """Return the contrast with these bins left out."""
        usable = self.usable.copy()
        usable[bins] = False
        gross, background, gathered = (
            cells * usable for cells in (self.gross, self.background, self.gathered)
        )
        return replace(self, gross=gross, background=background, gathered=gathered, usable=usable)

    def log_likelihood_ratio(self, shadow: Float32Array) -> float:
        """Return the binomial evidence that `gross` holds a source with this shadow, at its best flux."""
        levels = np.zeros((*self.weight.shape, _LEVELS, 2))
        _sum_by_level(self.gross, self.background, shadow, self.first_bins, levels)
        return _best_flux(levels.reshape(-1, _LEVELS, 2), self.weight.ravel(), float(self.totals[0].sum()))


@bare_kernel
def _sum_by_level(
    gross: FloatArray, background: FloatArray, shadow: Float32Array, first_bins: IntArray, levels: FloatArray
) -> None:
    for camera in range(len(first_bins) - 1):
        for number in range(np.uint64(first_bins[camera]), np.uint64(first_bins[camera + 1])):
            level = np.uint64(np.int64(shadow[number] * (_LEVELS - 1) + 0.5))
            for band in range(len(gross)):
                levels[band, camera, level, 0] += gross[band, number]
                levels[band, camera, level, 1] += background[band, number]


@inner_kernel
def _profile(levels: FloatArray, weight: FloatArray, flux: float) -> float:
    """Return the log likelihood when open bins gain `flux` * `weight`, at each group's best split."""
    total = 0.0
    for group in range(len(levels)):
        gain = flux * weight[group] / (_LEVELS - 1)
        gross = lit_background = 0.0
        for level in range(_LEVELS):
            gross += levels[group, level, 0]
            lit_background += levels[group, level, 1] * (1 + gain * level)
        if gross <= 0 or lit_background <= 0:
            continue
        odds = gross / lit_background
        for _ in range(3):
            expected = slope = 0.0
            for level in range(_LEVELS):
                share = 1 - 1 / (1 + odds * (1 + gain * level))
                both = levels[group, level, 0] + levels[group, level, 1]
                expected, slope = expected + both * share, slope + both * share * (1 - share)
            odds *= math.exp(min(max((gross - expected) / slope, -1.0), 1.0))
        for level in range(_LEVELS):
            both, mine = levels[group, level, 0] + levels[group, level, 1], odds * (1 + gain * level)
            if both > 0:
                total += levels[group, level, 0] * math.log(mine) - both * math.log1p(mine)
    return total


@bare_kernel
def _best_flux(levels: FloatArray, weight: FloatArray, counts: float) -> float:
    """Return the greatest gain in log likelihood over no source, by golden-section search in log(flux)."""
    golden = (math.sqrt(5) - 1) / 2
    low, high = 0.5 * math.log(counts + 1), math.log(counts + 1) + 9
    left, right = high - golden * (high - low), low + golden * (high - low)
    at_left, at_right = _profile(levels, weight, math.exp(left)), _profile(levels, weight, math.exp(right))
    for _ in range(11):
        if at_left > at_right:
            high, right, at_right = right, left, at_left
            left = high - golden * (high - low)
            at_left = _profile(levels, weight, math.exp(left))
        else:
            low, left, at_left = left, right, at_right
            right = low + golden * (high - low)
            at_right = _profile(levels, weight, math.exp(right))
    return max(max(at_left, at_right) - _profile(levels, weight, 0.0), 0.0)
