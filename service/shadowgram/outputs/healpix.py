"""A posterior as multi-order HEALPix pixels: small where its density changes, and large elsewhere."""

from typing import NamedTuple

import numpy as np
from astropy_healpix import healpix_to_xyz, xyz_to_healpix
from scipy.spatial.transform import Rotation

from shadowgram.arrays import FloatArray, IntArray
from shadowgram.inference.posterior import Posterior
from shadowgram.instrument.frames import angles_from_vector, tangent_from_vector, vector_from_tangent

MAX_PIXELS = 150_000
_DEEPEST = 29  # the last order whose UNIQ fits in 64 bits
_ROUGHNESS = 0.08  # allowed, summed over the pixels: the area of each times the range of density in it
_NEGLIGIBLE = 1e-6
_MAX_LANDMARKS = 200_000


class SkyMap(NamedTuple):
    """Pixels that cover the ICRS sky once, in rising order of `uniq`, and whose probabilities sum to 1."""

    uniq: IntArray  # 4 * 4**order + nested index
    density_per_sr: FloatArray
    max_order: int


def sky_map(posterior: Posterior, attitude: Rotation, max_pixels: int = MAX_PIXELS) -> SkyMap:
    """Split the roughest pixels until the map is smooth, or has `max_pixels`."""
    probe = _Probe(posterior, attitude)
    order, index = np.zeros(12, np.int64), np.arange(12)
    density, roughness = probe.measure(order, index)
    while roughness.sum() > _ROUGHNESS and (room := (max_pixels - len(index)) // 3):
        # The root mean square, unlike the mean, leaves the room to the pixels that need it most.
        rough = np.flatnonzero(roughness >= 0.999 * np.sqrt(np.mean(roughness**2)))
        rough = rough[np.argsort(-roughness[rough])[:room]]
        children = _children(order[rough], index[rough])
        order, index, density, roughness = (
            np.concatenate([np.delete(old, rough), new])
            for old, new in zip(
                (order, index, density, roughness), (*children, *probe.measure(*children)), strict=True
            )
        )
    uniq = 4 * 4**order + index
    rising = np.argsort(uniq)
    return SkyMap(uniq[rising], density[rising] / (density @ _area_sr(order)), int(order.max()))


class _Probe:
    """Measures pixels at the centres of their four children, and at any landmarks inside them."""

    def __init__(self, posterior: Posterior, attitude: Rotation) -> None:
        self._posterior, self._matrix = posterior, attitude.as_matrix()
        landmarks = _landmarks(posterior)
        index = xyz_to_healpix(*(self._matrix @ landmarks.T), 2**_DEEPEST, order="nested")
        rising = np.argsort(index)
        self._landmark_index = index[rising]
        # One more, so that a range may end after the last.
        self._landmark_density = np.append(self._density(landmarks[rising]), 0)

    def measure(self, order: IntArray, index: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return the mean density and the roughness of each pixel."""
        child_order, child_index = _children(order, index)
        centres = np.column_stack(healpix_to_xyz(child_index, 2**child_order, order="nested"))
        density = self._density(centres @ self._matrix).reshape(-1, 4)
        highest = np.maximum(density.max(axis=1), self._highest_landmark(order, index))
        roughness = (highest - density.min(axis=1)) * _area_sr(order)
        return density.mean(axis=1), np.where(child_order[::4] < _DEEPEST, roughness, 0)

    def _highest_landmark(self, order: IntArray, index: IntArray) -> FloatArray:
        span = 4 ** (_DEEPEST - order)
        rising = np.argsort(index * span)  # or `reduceat` would go over the same landmarks again and again
        ranges = np.searchsorted(self._landmark_index, np.c_[index * span, (index + 1) * span][rising])
        highest = np.maximum.reduceat(self._landmark_density, ranges.ravel())[::2]
        return np.where(ranges[:, 0] < ranges[:, 1], highest, 0)[np.argsort(rising)]

    def _density(self, vector: FloatArray) -> FloatArray:
        return self._posterior.density_per_sr(*angles_from_vector(vector))


def _landmarks(posterior: Posterior) -> FloatArray:
    """Return directions that no peak or ridge falls between, however much narrower than a pixel it is."""
    cells = posterior.cells()
    matters = cells.probability > _NEGLIGIBLE / len(cells.probability)
    vector, length = cells.vector[matters], np.radians(cells.width_deg[matters])
    # A one-dimensional camera gives long thin cells, along x or along y. Each is drawn as a cross.
    elongation = np.average(length**2 / cells.solid_angle_sr[matters], weights=cells.probability[matters])
    count = int(min(elongation, _MAX_LANDMARKS / len(vector)) / 2)
    if count < 1:
        return vector
    # Staggered by the golden ratio, so that cells side by side fill each other's gaps.
    stagger = np.arange(len(vector))[:, None] * (np.sqrt(5) - 1) / 2 % 1
    steps = (length / vector[:, 2])[:, None] * ((np.arange(count) + stagger) / count - 0.5)
    x, y = (tangent[:, None] for tangent in tangent_from_vector(vector))
    return np.concatenate([vector_from_tangent(x + steps, y), vector_from_tangent(x, y + steps)]).reshape(
        -1, 3
    )


def _children(order: IntArray, index: IntArray) -> tuple[IntArray, IntArray]:
    return np.repeat(order + 1, 4), (4 * index[:, None] + np.arange(4)).ravel()


def _area_sr(order: IntArray) -> FloatArray:
    area: FloatArray = np.pi / 3 / 4.0**order
    return area
