"""The fluxes and positions of sources, fitted to all the stills at once.

A still's bin expects gain * (uncoded level * shape + sum of flux * shadow). Each camera has a level of its
own in each still, and a flux may swing from still to still. The gains are integrated out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from shadowgram.arrays import BoolArray, FloatArray, IntArray
from shadowgram.instrument.frames import sideways, unit
from shadowgram.surveys.flatfield import FlatField, flat_field
from shadowgram.surveys.stills import Observed, Still

_NUDGE = 0.1  # of the resolution, over which a shadow's slope is taken
_LONGEST_MOVE = 1 / 3  # of the resolution, beyond which a slope says little
_LEAST_EXPECTED = 0.1  # of a camera's mean, which bounds a bin's weight
_RIDGE = 1e-9  # sources may coincide


@dataclass(frozen=True, eq=False)
class Sky:
    """A model of the observation."""

    vectors: FloatArray  # ICRS
    flux: FloatArray
    is_loose: BoolArray  # whether its position is fitted
    entry: IntArray  # of the catalogue that gave its first position, or -1
    shape: FloatArray  # of the uncoded background, by bin
    flat: FlatField

    def only(self, kept: BoolArray | IntArray) -> "Sky":
        """Return the model with these of its sources."""
        return Sky(
            self.vectors[kept], self.flux[kept], self.is_loose[kept], self.entry[kept], self.shape, self.flat
        )

    def plus(self, vectors: FloatArray, entries: IntArray) -> "Sky":
        """Return the model with further sources, which are dark and stay where they are."""
        flux, is_loose = np.pad(self.flux, (0, len(entries))), np.pad(self.is_loose, (0, len(entries)))
        return Sky(
            np.vstack([self.vectors, vectors]),
            flux,
            is_loose,
            np.r_[self.entry, entries],
            self.shape,
            self.flat,
        )


class Expectation(NamedTuple):
    """What a model expects of one still, were the gains 1."""

    sources: IntArray  # those in its field
    flux: FloatArray  # theirs in this still
    patterns: FloatArray  # their counts per unit flux, [source, bin]
    exposure: FloatArray  # the same of a source that would light every bin
    uncoded: FloatArray
    counts: FloatArray
    weight: FloatArray  # one over the variance; zero in bins that are not used


@dataclass(frozen=True, eq=False)
class Equations:
    """The normal equations about a model.

    The unknowns are each source's whole flux, each one's two moves in units of the resolution, and the
    changes of the background's levels and shapes.
    """

    normal: FloatArray
    score: FloatArray
    start: FloatArray  # the unknowns' values in the model
    expected: FloatArray  # by the model, in all the stills
    totals: FloatArray  # its derivatives, [unknown, bin]
    is_loose: BoolArray

    def unknowns(self, sources: BoolArray) -> IntArray:
        """Return the unknowns that there are if only these sources shine."""
        moves = np.repeat(sources & self.is_loose, 2)
        return np.flatnonzero(np.r_[sources, moves, np.ones(len(self.score) - 3 * len(sources), np.bool_)])

    def solve(self, sources: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return all the unknowns and their covariance, if only these sources shine."""
        free, covariance = self.unknowns(sources), np.zeros_like(self.normal)
        normal = self.normal[np.ix_(free, free)]
        scale = np.outer(*[(normal.diagonal().clip(0) + 1e-30) ** -0.5] * 2)
        covariance[np.ix_(free, free)] = np.linalg.inv(normal * scale + _RIDGE * np.eye(len(free))) * scale
        return covariance @ self.score, covariance

    def sigma(self, sources: BoolArray) -> FloatArray:
        """Return each source's significance beside these: its own if it is among them, else if it joined."""
        (values, covariance), count = self.solve(sources), len(sources)
        cross, own = self.normal[:count], self.normal.diagonal()[:count]
        left = np.maximum(own - np.einsum("ij,ij->i", cross @ covariance, cross), 1e-3 * own) + 1e-30
        joined = (self.score[:count] - cross @ values) / np.sqrt(np.abs(left))
        return np.where(sources, values[:count] / np.sqrt(covariance.diagonal()[:count] + 1e-300), joined)


class Fitter:
    """The stills, and how a model meets them."""

    def __init__(self, observed: Observed) -> None:
        self.geometry, self.stills = observed.geometry, observed.stills
        shares = observed.band_counts / observed.band_counts.sum()
        self._responses = [
            (optics, float(shares[bands].sum()))
            for optics, bands in self.geometry.responses
            if shares[bands].any()
        ]
        self._counts = np.zeros(len(self.geometry.area))
        for still in self.stills:
            self._counts += still.counts

    def empty_sky(self) -> Sky:
        """Return a model without sources."""
        nothing = np.empty((0, 3)), np.empty(0), np.empty(0, np.bool_), np.empty(0, np.int64)
        return Sky(*nothing, np.ones_like(self._counts), FlatField.unmeasured(self.geometry))

    def shadows(self, vectors: FloatArray) -> FloatArray:
        """Return the shadows of directions in the instrument frame, for the spectrum of all the counts."""
        parts = (share * self.geometry.shadows(vectors, optics) for optics, share in self._responses)
        return np.asarray(sum(parts), np.float64)

    def expect(self, sky: Sky, still: Still) -> Expectation:
        """Return a still's counts under a model, with its own levels and fluxes."""
        geometry, flat = self.geometry, sky.flat
        exposure = geometry.area * geometry.spread(still.live_s)
        sources = np.flatnonzero(geometry.coded_fraction(sky.vectors @ still.attitude) > 0)
        shadows = sum(self.shadows(sky.vectors[sources] @ attitude) for attitude in still.blur)
        patterns, shape = shadows * (exposure / len(still.blur)), sky.shape * exposure
        seen, gain = still.counts.astype(np.float64) * flat.usable, flat.gain * flat.usable
        area = geometry.by_camera(gain * shape).clip(1e-30)
        least = _LEAST_EXPECTED * geometry.spread((geometry.by_camera(seen) + 1) / area) * shape + 1e-30

        def with_fluxes(flux: FloatArray) -> Expectation:
            coded = flux @ patterns
            uncoded = geometry.spread(geometry.by_camera(seen - gain * coded) / area) * shape
            weight = (flat.usable & (exposure > 0)) / np.maximum(uncoded + coded, least)
            return Expectation(sources, flux, patterns, exposure, uncoded, uncoded + coded, weight)

        steady = with_fluxes(sky.flux[sources])
        if len(self.stills) == 1 or not (varies := steady.flux > 0).any():
            return steady
        # A flux is thought to swing by as much as itself, which binds only the faint ones.
        design = self.centred(patterns[varies], sky, steady)
        normal = (design * (gain * steady.weight)) @ design.T + np.diag(steady.flux[varies] ** -2.0)
        flux = steady.flux.copy()
        flux[varies] += np.linalg.solve(normal, design @ ((seen - gain * steady.counts) * steady.weight))
        return with_fluxes(flux)

    def centred(self, patterns: FloatArray, sky: Sky, model: Expectation) -> FloatArray:
        """Return patterns [..., bin] less the uncoded level that fits them in each camera."""
        geometry, shape = self.geometry, sky.shape * model.exposure
        weighted = shape * model.weight
        level = geometry.by_camera(patterns * weighted) / geometry.by_camera(shape * weighted).clip(1e-300)
        return patterns - geometry.spread(level) * shape

    def equations(self, sky: Sky) -> Equations:
        """Return the normal equations about a model."""
        count, levels = len(sky.flux), len(self.geometry.cameras)
        size = 3 * count + len(self.shapes)
        normal, score = np.zeros((size, size)), np.zeros(size)
        totals, (expected, variance) = (np.zeros((rows, len(self._counts))) for rows in (size, 2))
        weighted_flux, flux_weight = np.zeros((2, count))
        for still in self.stills:
            model = self.expect(sky, still)
            is_loose = sky.is_loose[model.sources]
            loose = model.sources[is_loose]
            slopes = self._slopes(sky.vectors[loose], still) * model.exposure
            slopes *= np.repeat(model.flux[is_loose], 2)[:, None]
            shapes = self.shapes * (model.uncoded / sky.shape)
            design = self.centred(np.vstack([model.patterns, slopes, shapes]), sky, model)
            design[-levels:] = shapes[-levels:]
            rows = np.r_[model.sources, count + (2 * loose[:, None] + (0, 1)).ravel(), 3 * count : size]
            scaled = design * np.sqrt(model.weight)
            own = scaled @ scaled.T
            normal[np.ix_(rows, rows)] += own
            score[rows] += design @ ((still.counts - model.counts) * model.weight)
            totals[rows] += design
            expected += model.counts
            variance += (model.weight > 0) / model.weight.clip(1e-30)
            flux_weight[model.sources] += own.diagonal()[: len(model.sources)]
            weighted_flux[model.sources] += own.diagonal()[: len(model.sources)] * model.flux
        # The gains were measured against the last model's counts, and the weights are this one's.
        to_flat = np.sqrt(sky.flat.expected / variance.clip(1e-30)) * (variance > 0)
        taken_up = sky.flat.taken_up(totals * to_flat) * to_flat
        normal -= taken_up @ totals.T
        score -= taken_up @ (self._counts - expected)
        moves = np.arange(count, 3 * count)
        normal[moves, moves] += 1  # a direction that no camera codes stays put
        smooth = np.arange(3 * count, size - levels)
        normal[smooth, smooth] += _LONGEST_MOVE**-2  # and so does the shape of a background that is not there
        start = np.r_[weighted_flux / flux_weight.clip(1e-300), np.zeros(size - count)]
        return Equations(normal, score + normal @ start, start, expected, totals, sky.is_loose)

    def stepped(self, sky: Sky, equations: Equations, kept: BoolArray) -> Sky:
        """Return the model that solves the equations with only the sources `kept`."""
        geometry, count = self.geometry, len(kept)
        values, _ = equations.solve(kept)
        moves = values[count : 3 * count].reshape(-1, 2).clip(-_LONGEST_MOVE, _LONGEST_MOVE)
        moved = sky.vectors + geometry.resolution_rad * np.einsum("na,ank->nk", moves, sideways(sky.vectors))
        expected = equations.expected + (values - equations.start) @ equations.totals
        levels = len(geometry.cameras)
        shape = sky.shape + values[3 * count : -levels] @ self.shapes[:-levels]
        flat = self._flat_field(expected, len(equations.unknowns(kept)))
        new = replace(sky, vectors=unit(moved), flux=values[:count], shape=shape.clip(0.05), flat=flat)
        return new.only(kept)

    def flattened(self, sky: Sky, equations: Equations) -> Sky:
        """Return the model with the gains that its own counts give. After a step they are only foreseen."""
        fitted = len(equations.unknowns(np.ones(len(sky.flux), np.bool_)))
        return replace(sky, flat=self._flat_field(equations.expected, fitted))

    def _flat_field(self, expected: FloatArray, fitted: int) -> FlatField:
        geometry = self.geometry
        mean = geometry.spread(geometry.by_camera(expected) / geometry.by_camera(geometry.area).clip(1e-30))
        expected = np.maximum(expected, _LEAST_EXPECTED * mean * geometry.area) * (mean > 0)
        return flat_field(geometry, self._counts, expected, fitted)

    def best_coded(self, vectors: FloatArray) -> FloatArray:
        """Return the most of the mask that each direction sees in any still, as a share of that on axis."""
        fractions = [self.geometry.coded_fraction(vectors @ still.attitude) for still in self.stills]
        axes = np.array([optics.to_instrument[:, 2] for optics in self.geometry.cameras])
        best: FloatArray = np.max(fractions, axis=0) / self.geometry.coded_fraction(axes).max()
        return best

    @cached_property
    def shapes(self) -> FloatArray:
        """Each camera's gradients and bowls, and then each one's level, [shape, bin]."""
        geometry = self.geometry
        cameras = geometry.camera_of_bin == np.array([optics.camera for optics in geometry.cameras])[:, None]
        smooth = (geometry.smooth_shapes * cameras[:, None]).reshape(-1, len(geometry.area))
        return np.vstack([smooth[smooth.any(axis=1)], cameras])

    def _slopes(self, vectors: FloatArray, still: Still) -> FloatArray:
        """Return the change of each shadow for a move of one resolution each way, [2 * source, bin]."""
        nudges = _NUDGE * self.geometry.resolution_rad * sideways(vectors).swapaxes(0, 1)
        ahead, behind = (unit(vectors[:, None] + way * nudges).reshape(-1, 3) for way in (1, -1))
        return (self.shadows(ahead @ still.attitude) - self.shadows(behind @ still.attitude)) / (2 * _NUDGE)
