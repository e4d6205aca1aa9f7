"""Where catalogued sources' shadows really lie, from a fit of each exposure about a trial geometry.

The counts of a band are efficiency * (smooth background + the sum over sources of flux * shadow). Each shadow
comes with its slopes along x and y, whose coefficients over the flux are its displacement.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import kl_div

from shadowgram.alignment.exposures import Exposure
from shadowgram.alignment.geometry import Geometry
from shadowgram.alignment.imaging import Imager, hot_bins, in_field
from shadowgram.arrays import BoolArray, Float32Array, FloatArray
from shadowgram.instrument.frames import tangent_from_vector
from shadowgram.instrument.shadow import Optics

_SIGHTED_SIGMA = 4.5
_MODELLED_SIGMA = 3.5
_MOST_SOURCES = 30
_LEAST_LIT = 0.02  # mean open fraction
_OUTLIER_SIGMA = 6.0  # of a noisy or a dead bin
_DECOYS = 49
_UNEXPLAINED = 1.5  # noise at which unlisted sources are looked for
_BLENDED_WIDTHS = 1.5
_RECENTRED_SIGMA, _MOST_REFITS = 2.0, 8


class Sighting(NamedTuple):
    """A shadow's displacement along one axis, in one band of one exposure."""

    exposure: int
    source: int
    band: int
    axis: int
    direction: FloatArray  # of the source, in the instrument frame
    displacement_mm: float
    error_mm: float
    per_length: float | None = None  # its derivative by the attenuation length, where that is not the mean's


@dataclass
class _FlatField:
    """Counts seen, and counts expected of equally efficient bins, [band, bin], summed over exposures."""

    seen: FloatArray
    expected: FloatArray

    def scatter(self) -> FloatArray:
        """Return the relative variance of the efficiencies [band, 1], by the method of moments."""
        excess = ((self.seen - self.expected) ** 2 - self.seen).sum(axis=1, keepdims=True)
        variance: FloatArray = excess / ((self.expected**2).sum(axis=1, keepdims=True) + 1)
        return variance.clip(1e-6, 1.0)


class _Fit(NamedTuple):
    sources: list[int]
    sigma: FloatArray  # of each one's flux
    shifts_mm: FloatArray  # [source, coded axis], from the trial shadow
    errors_mm: FloatArray
    expected: FloatArray  # of equally efficient bins
    usable: BoolArray
    noise: float = 1.0  # in empty directions, over that of the counts


class _Shadows:
    """The shadows of the catalogue at one attitude, through one band's trial optics."""

    def __init__(self, geometry: Geometry, tangents: FloatArray, optics: Optics) -> None:
        self._geometry, self._tangents, self._optics = geometry, tangents, optics
        near = np.flatnonzero(in_field(optics, tangents))
        shadows = zip(near.tolist(), optics.shadows(*tangents[near].T), strict=True)
        self.lit = {source: shadow for source, shadow in shadows if shadow.mean() > _LEAST_LIT}

    def terms(self, source: int, shift_mm: FloatArray) -> FloatArray:
        """Return a source's shadow and slopes, displaced along the coded axes."""
        tangents, axis = self._tangents[source].copy(), self._optics.x
        tangents[self._geometry.coded] += shift_mm / (axis.height + axis.mean_depth())
        return self._geometry.shadow_and_slopes(self._optics, tangents)


class Surveyor:
    """Measures one camera's exposures again and again, and learns its bins' efficiencies as it does."""

    def __init__(
        self, geometry: Geometry, imager: Imager, exposures: Sequence[Exposure], sky: FloatArray
    ) -> None:
        self._imager = imager
        self._peaks: dict[int, FloatArray] = {}  # of the exposures that the catalogue does not explain
        self._geometry, self._exposures, self._sky = geometry, exposures, sky
        self._smooth, optics = geometry.smooth_shapes(), geometry.typical
        self._live = geometry.camera.detector.live.ravel()
        nothing = np.zeros((geometry.instrument.band_count, len(self._live)))
        self._flat = _FlatField(nothing, nothing)
        self._shares: dict[int, tuple[BoolArray, Float32Array]] = {}  # each exposure's part in the flat field
        scattered = geometry.field() + np.random.default_rng(0).normal(0, 0.02, (_DECOYS, 3))
        self._decoys = optics.shadows(*tangent_from_vector(scattered @ optics.to_instrument))

    def measure(self, vector: FloatArray, progress: Callable[[float], object]) -> list[Sighting]:
        """Return every clear sighting. Shadows are found within about an element of the trial ones."""
        geometry, by_band, sightings = self._geometry, self._geometry.optics(vector), []
        flat = _FlatField(np.zeros_like(self._flat.seen), np.zeros_like(self._flat.seen))
        scatter = self._flat.scatter()
        for number, exposure in enumerate(self._exposures):
            counts = exposure.image(geometry.typical.bins)
            directions = exposure.directions(geometry.instrument, self._sky)
            tangents = np.column_stack(tangent_from_vector(directions @ by_band[0].to_instrument))
            fits = self._fit_bands(number, counts, scatter, tangents, by_band)
            if number not in self._peaks and max(fit.noise for fit in fits) > _UNEXPLAINED:
                self._peaks[number] = self._imager.peaks(counts.sum(axis=0))
                fits = self._fit_bands(number, counts, scatter, tangents, by_band)
            for band, (optics, fit) in enumerate(zip(by_band, fits, strict=True)):
                for n in np.flatnonzero(
                    (fit.sigma > _SIGHTED_SIGMA) & (np.array(fit.sources) < len(tangents))
                ):
                    source = fit.sources[n]
                    (trial,) = geometry.displacements_mm(vector, directions[[source]], np.array([band]))
                    drifts = geometry.apparent_drifts(optics, tangents[source])
                    for axis, shift, error, drift in zip(
                        geometry.coded, fit.shifts_mm[n], fit.errors_mm[n], drifts, strict=True
                    ):
                        if 0 < error < geometry.camera.detector.pitch_mm[axis]:
                            found = (directions[source], trial[axis] + shift, error, drift)
                            sightings.append(Sighting(number, source, band, axis, *found))
            usable = np.array([fit.usable for fit in fits])
            self._shares[number] = usable, np.array([fit.expected for fit in fits], np.float32) * usable
            flat.seen += counts * usable
            flat.expected += self._shares[number][1]
            progress((number + 1) / len(self._exposures))
        self._flat = flat
        return self._unblended(sightings)

    def deviance(self, by_band: list[Optics], numbers: Sequence[int]) -> float:
        """Return how badly some exposures fit these optics, in units of chi-squared."""
        geometry, scatter, total = self._geometry, self._flat.scatter(), 0.0
        for number in numbers:
            counts = self._exposures[number].image(geometry.typical.bins)
            directions = self._exposures[number].directions(geometry.instrument, self._sky)
            tangents = np.column_stack(tangent_from_vector(directions @ by_band[0].to_instrument))
            fits = self._fit_bands(number, counts, scatter, tangents, by_band)
            efficiency, variance = self._efficiencies(number, counts, scatter)
            expected = efficiency * [fit.expected for fit in fits]
            by_bin = 2 * kl_div(counts, expected) / (1 + variance * counts)
            total += by_bin.clip(max=_OUTLIER_SIGMA**2)[self._shares[number][0]].sum()
        return total

    def _fit_bands(
        self,
        number: int,
        counts: FloatArray,
        scatter: FloatArray,
        tangents: FloatArray,
        by_band: list[Optics],
    ) -> list[_Fit]:
        """Fit an exposure with the catalogue's sources, and after them any peaks that are not in it."""
        geometry, peaks = self._geometry, self._peaks.get(number, np.empty((0, 2)))
        listed = tangents[in_field(geometry.typical, tangents)]
        apart = np.abs(peaks[:, None] - listed)[..., geometry.coded] / geometry.peak_widths
        unlisted = peaks[(apart.max(axis=2) > _BLENDED_WIDTHS).all(axis=1)]
        cast = cache(partial(_Shadows, geometry, np.vstack([tangents, unlisted])))
        bands = zip(counts, *self._efficiencies(number, counts, scatter), map(cast, by_band), strict=True)
        return [self._fit(*band) for band in bands]

    def _unblended(self, sightings: list[Sighting]) -> list[Sighting]:
        """Leave out sources whose peaks overlap, as they often do along a one-dimensional camera's axis."""
        geometry, optics = self._geometry, self._geometry.typical
        shining = sorted({each.source for each in sightings})
        blended = set()
        for number in {each.exposure for each in sightings}:
            directions = self._exposures[number].directions(geometry.instrument, self._sky[shining])
            tangents = np.column_stack(tangent_from_vector(directions @ optics.to_instrument))
            apart = np.abs(tangents[:, None] - tangents)[..., geometry.coded] / geometry.peak_widths
            neighbours = (apart < _BLENDED_WIDTHS).all(axis=2) & in_field(optics, tangents)
            blended |= {(number, shining[n]) for n in np.flatnonzero(neighbours.sum(axis=1) > 1)}
        return [each for each in sightings if (each.exposure, each.source) not in blended]

    def _efficiencies(
        self, number: int, counts: FloatArray, scatter: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the mean and relative variance of each efficiency, from the other exposures alone.

        An exposure's own counts would absorb the very misfit that is being measured.
        """
        usable, own = self._shares.get(number, (False, 0.0))
        seen = 1 / scatter + self._flat.seen - counts * usable
        return seen / (1 / scatter + (self._flat.expected - own).clip(0)), 1 / seen

    def _fit(
        self, counts: FloatArray, efficiency: FloatArray, variance: FloatArray, shadows: _Shadows
    ) -> _Fit:
        """Fit one band by reweighted least squares, and add the source that gains most until none does."""
        usable, axes = self._live & ~hot_bins(counts / efficiency), len(self._geometry.coded)
        level = max(counts[usable].sum() / efficiency[usable].sum(), 1e-9)
        expected, waiting, blocks = level * efficiency, dict(shadows.lit), [self._smooth]
        sources: list[int] = []
        centres_mm, refits, bin_mm = np.empty((0, axes)), 0, self._geometry.bin_mm
        while True:
            terms, weight = np.vstack(blocks) * efficiency, usable / (expected * (1 + variance * expected))
            covariance = np.linalg.pinv((terms * weight) @ terms.T, hermitian=True)
            coefficients = covariance @ (terms @ (weight * counts))
            model = coefficients @ terms
            expected = np.maximum(model, 0.05 * level * efficiency)
            significance = partial(_significance, efficiency, terms, weight, covariance, counts - model)
            if waiting and len(sources) < min(_MOST_SOURCES, usable.sum() // (4 * (1 + axes))):
                sigma = significance(np.array(list(waiting.values())))
                if sigma.max() > _MODELLED_SIGMA:
                    sources.append(list(waiting)[sigma.argmax()])
                    del waiting[sources[-1]]
                    centres_mm = np.vstack([centres_mm, np.zeros(axes)])
                    blocks.append(shadows.terms(sources[-1], centres_mm[-1]))
                    continue
            if not sources:
                return _Fit([], np.empty(0), centres_mm, centres_mm, expected / efficiency, usable)
            # What is left out, such as a faint unlisted source, shows in empty directions too.
            noise = max(1.0, float(np.sqrt(np.mean(significance(self._decoys) ** 2))))
            parts = (coefficients, noise * np.sqrt(np.diag(covariance).clip(1e-30)))
            values, errors = (each[len(self._smooth) :].reshape(-1, 1 + axes) for each in parts)
            flux = np.maximum(values[:, :1], errors[:, :1])
            sigma, steps_mm, errors_mm = (
                values[:, 0] / errors[:, 0],
                values[:, 1:] / flux,
                errors[:, 1:] / flux,
            )
            # A shadow is far from linear in its displacement, so one that is clearly elsewhere is cast there.
            astray = (sigma > _MODELLED_SIGMA) & (np.abs(steps_mm) > _RECENTRED_SIGMA * errors_mm).any(axis=1)
            if (refits := refits + 1) > (_MOST_REFITS if astray.any() else 2):
                return _Fit(
                    sources, sigma, centres_mm + steps_mm, errors_mm, expected / efficiency, usable, noise
                )
            for n in np.flatnonzero(astray):
                centres_mm[n] += steps_mm[n].clip(-bin_mm / 2, bin_mm / 2)
                blocks[1 + n] = shadows.terms(sources[n], centres_mm[n])
            if not astray.any() or refits > _MOST_REFITS // 2:
                deviance = 2 * kl_div(counts, expected) / (1 + variance * expected)
                usable &= deviance < _OUTLIER_SIGMA**2 * max(1.0, 2 * float(np.median(deviance[usable])))


def _significance(
    efficiency: FloatArray,
    terms: FloatArray,
    weight: FloatArray,
    covariance: FloatArray,
    residual: FloatArray,
    shadows: Float32Array,
) -> FloatArray:
    """Return the significance that each shadow would have as one more term of a linear fit."""
    weighted = shadows * (efficiency * weight)
    shared, whole = weighted @ terms.T, (weighted * shadows) @ efficiency
    own = whole - ((shared @ covariance) * shared).sum(axis=1)
    sigma: FloatArray = weighted @ residual / np.sqrt(np.maximum(own, 1e-3 * whole + 1e-300))
    return sigma
