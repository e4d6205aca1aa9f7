"""Each bin's gain, from how its counts in all the stills differ from the model's.

Gains scatter about 1: bin by bin, by row, by column and in smooth patches, each as widely as the camera's
counts show. One pointing cannot tell gains from the sky, so their scatter is noise; many measure them.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from shadowgram.arrays import BoolArray, FloatArray, IntArray
from shadowgram.instrument.geometry import Geometry
from shadowgram.instrument.lattice import feature_mm
from shadowgram.instrument.overlaps import Axis

_OUTLIER_SIGMA = 5.0
_ROUNDS = 4
_PATCH_ELEMENTS = 6  # of the mask, across a patch: wide enough to leave a shadow's pattern alone
_MOST_PATCHES = 12  # along a side
_STRUCTURE_SIGMA = 3.0  # below which a kind of structure is taken to be absent
SIGMA_PER_MEDIAN = 1.4826  # of a Gaussian's absolute value


class _Structure(NamedTuple):
    """The part of one camera's gains that its bins share."""

    bins: slice
    patterns: sparse.csr_array  # [pattern, bin], less what a bin's own gain takes up
    covariance: FloatArray


class FlatField(NamedTuple):
    """By bin number."""

    usable: BoolArray  # neither dead nor hot
    gain: FloatArray
    doubt: FloatArray  # the variance of the part that is a bin's own
    expected: FloatArray  # counts in all the stills, were the gain 1
    structures: tuple[_Structure, ...] = ()

    @classmethod
    def unmeasured(cls, geometry: Geometry) -> "FlatField":
        """Return that of an ideal detector."""
        zeros = np.zeros_like(geometry.area)
        return cls(geometry.area > 0, zeros + 1, zeros, zeros)

    def taken_up(self, excess: FloatArray) -> FloatArray:
        """Return how the gains would change with these further counts [..., bin]."""
        change = excess * self.doubt
        for bins, patterns, covariance in self.structures:
            change[..., bins] += (patterns.T @ (covariance @ (patterns @ excess[..., bins].T))).T
        return change


def flat_field(geometry: Geometry, counts: FloatArray, expected: FloatArray, fitted: int) -> FlatField:
    """Return the flat field that the totals give. `fitted` parameters have taken up some of their scatter."""
    usable = (geometry.area > 0) & (expected > 0)
    # Chance would leave no bin of the detector empty where so many are expected.
    usable &= (counts > 0) | (expected < math.log(20 * len(counts)))
    freedom = max(1 - fitted / max(usable.sum(), 1), 0.25)
    doubt, structures = np.zeros(len(counts)), []
    for optics, (patterns, kind) in zip(geometry.cameras, _patterns(geometry), strict=True):
        bins, is_alive = optics.bins, usable[optics.bins].copy()
        seen, smooth, structure = counts[bins], expected[bins], None
        for _ in range(2 if is_alive.any() else 0):
            usable[bins][is_alive], variance = _scatter(seen[is_alive], smooth[is_alive], freedom)
            left = usable[bins] / (1 + variance * expected[bins])
            doubt[bins] = variance * left
            score = patterns @ (left * (seen - expected[bins]))
            shared, covariance = _shared(
                ((patterns * (left * expected[bins])) @ patterns.T).toarray(), score, kind
            )
            if not shared.any():
                structure = None
                break
            structure = _Structure(bins, sparse.csr_array(patterns[shared] * left), covariance)
            smooth = expected[bins] * (1 + patterns[shared].T @ (covariance @ score[shared])).clip(0.1)
        structures += [structure] if structure else []
    flat = FlatField(usable, doubt, doubt, expected, tuple(structures))
    return flat._replace(gain=(1 + flat.taken_up(counts - expected)).clip(1e-3))


def _scatter(counts: FloatArray, expected: FloatArray, freedom: float) -> tuple[BoolArray, float]:
    """Return which bins are like the others, and the variance of their gains."""
    # In square roots a Poisson or gamma variable is nearly Gaussian.
    deviation = 2 * np.abs(np.sqrt(counts + 3 / 8) - np.sqrt(expected + 3 / 8))
    variance = max((SIGMA_PER_MEDIAN * float(np.median(deviation))) ** 2 - 1, 0) / float(expected.mean())
    for _ in range(_ROUNDS):
        is_usual = deviation <= _OUTLIER_SIGMA * np.sqrt(1 + variance * expected)
        weight = is_usual / (1 + variance * expected) ** 2
        excess = (counts - expected) ** 2 / freedom - expected
        variance = max(float(weight @ excess / (weight @ expected**2 + 1e-300)), 0.0)
    return is_usual, variance


def _shared(normal: FloatArray, score: FloatArray, kind: IntArray) -> tuple[BoolArray, FloatArray]:
    """Return the patterns of each kind that the counts show, and the covariance of their amplitudes."""
    variance = np.zeros(len(score))
    for mine in (kind == each for each in np.unique(kind)):
        own = normal[np.ix_(mine, mine)]
        excess, squares = float(score[mine] @ score[mine] - own.trace()), float(np.square(own).sum())
        if excess > _STRUCTURE_SIGMA * math.sqrt(2 * squares):
            variance[mine] = excess / squares
    shared = variance > 0
    precision = normal[np.ix_(shared, shared)] + np.diag(1 / variance[shared])
    return shared, np.linalg.inv(precision).astype(np.float64)


@lru_cache(maxsize=4)
def _patterns(geometry: Geometry) -> list[tuple[sparse.csr_array, IntArray]]:
    """Return each camera's patches, rows and columns as [pattern, bin], with the kind of each."""
    found = []
    for optics in geometry.cameras:
        x, y = optics.x, optics.y
        kinds = [(_tents(y), _tents(x))]
        if x.is_coded and y.is_coded and min(x.bins, y.bins) > _MOST_PATCHES:
            kinds += [(np.eye(y.bins), np.ones((1, x.bins))), (np.ones((1, y.bins)), np.eye(x.bins))]
        parts = [sparse.kron(*map(sparse.csr_array, factors), "csr") for factors in kinds]
        kind = np.repeat(np.arange(len(parts)), [part.shape[0] for part in parts])
        found.append((sparse.csr_array(sparse.vstack(parts)), kind))
    return found


def _tents(axis: Axis) -> FloatArray:
    """Return overlapping triangles [patch, bin] that add up to 1."""
    count = min(int(axis.bins * axis.pitch / (_PATCH_ELEMENTS * feature_mm(axis))), _MOST_PATCHES)
    tents: FloatArray = (1 - np.abs(np.linspace(0, count, axis.bins) - np.arange(count + 1)[:, None])).clip(0)
    return tents
