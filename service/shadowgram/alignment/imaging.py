"""The brightest sources in a count image, found without a catalogue."""

import math

import numpy as np
from scipy.signal import fftconvolve

from shadowgram.alignment.geometry import Geometry
from shadowgram.arrays import BoolArray, FloatArray
from shadowgram.instrument.shadow import Optics

_MOST_PEAKS = 8
_LEAST_CODED = 0.05  # of the best shadow's variance


class Imager:
    """The correlation of a count image with the face-on shadow, at steps of half a bin."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, optics = geometry, geometry.typical
        self._live = geometry.camera.detector.live
        wide, self._tangents, face_on = [], [], []
        for n, axis in enumerate((optics.x, optics.y)):
            if n in geometry.coded:
                first = axis.edges[0] - axis.bins * axis.pitch
                count = 2 * math.ceil(np.ptp(axis.edges) / axis.pitch) + 4 * axis.bins
                wide.append(axis._replace(bins=count, first_centre=first, pitch=axis.pitch / 2))
                shifts = first - axis.first_centre + np.arange(count - 2 * axis.bins + 2) * axis.pitch / 2
                self._tangents.append(shifts / axis.height)
                face_on.append(0.0)
            else:
                wide.append(axis)
                self._tangents.append(np.array([axis.central_tangent]))
                face_on.append(axis.central_tangent)
        shadow = Optics(wide[0], wide[1], optics.zones, optics.bins).shadows(face_on[0], face_on[1])
        self._shadow = shadow.reshape(wide[1].bins, wide[0].bins)
        lit, squared = (self._correlate(self._live.astype(np.float64), power) for power in (1, 2))
        variance = squared - lit**2 / self._live.sum()
        self._searched = variance > _LEAST_CODED * variance.max()
        self._norm = self._searched / np.sqrt(np.where(self._searched, variance, 1))
        steps = [np.diff(self._tangents[n])[0] for n in geometry.coded]
        self.field = float(self._searched.sum() * math.prod(steps))  # in tangents

    def peaks(self, counts: FloatArray) -> FloatArray:
        """Return tangents [peak, axis], each found once the shadows of the stronger ones are subtracted."""
        geometry, usable = self._geometry, self._live.ravel() & ~hot_bins(counts)
        terms = geometry.smooth_shapes()
        peaks: list[list[float]] = []
        # Somewhat below the highest noise peak, because several sources raise each other's noise.
        least_sigma = math.sqrt(2 * math.log(max(self._searched.sum(), 2))) - 0.5
        while len(peaks) < _MOST_PEAKS and 4 * len(terms) < usable.sum():
            residual = (counts - _fitted(terms, counts, usable) @ terms) * usable
            sky = self._correlate(residual.reshape(self._live.shape)) * self._norm
            if not sky.max() > least_sigma * 1.4826 * np.median(np.abs(sky[self._searched])) > 0:
                break
            row, column = np.unravel_index(sky.argmax(), sky.shape)
            peaks.append([self._tangents[0][column], self._tangents[1][row]])
            terms = np.vstack([terms, geometry.shadow_and_slopes(geometry.typical, np.array(peaks[-1]))])
        return np.array(peaks).reshape(-1, 2)

    def _correlate(self, image: FloatArray, power: int = 1) -> FloatArray:
        spread = np.zeros([2 * size - 1 for size in image.shape], np.float32)
        spread[::2, ::2] = image
        return np.asarray(fftconvolve(self._shadow**power, spread[::-1, ::-1], "valid"), np.float64)


def hot_bins(counts: FloatArray) -> BoolArray:
    """Return the bins far above nearly all the others, which no shadow explains."""
    return counts > 2 * np.quantile(counts, 0.98) + 8


def in_field(optics: Optics, tangents: FloatArray) -> BoolArray:
    """Return which of the tangents [source, axis] light any of the detector."""
    axes = (optics.x, optics.y)
    reach = [(np.ptp(axis.edges) + axis.bins * axis.pitch) / 2 / axis.height for axis in axes]
    return np.asarray((np.abs(tangents - [axis.central_tangent for axis in axes]) < reach).all(axis=1))


def _fitted(terms: FloatArray, counts: FloatArray, usable: BoolArray) -> FloatArray:
    return np.asarray(np.linalg.lstsq((terms * usable) @ terms.T, terms @ (counts * usable))[0], np.float64)
