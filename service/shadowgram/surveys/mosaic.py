"""What a model leaves of every still, correlated with all the shadows and summed on one grid of the sky."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter

from shadowgram.arrays import Float32Array, FloatArray
from shadowgram.instrument.frames import tangent_from_vector, vector_from_tangent
from shadowgram.instrument.table import TauTable, peak_widths
from shadowgram.jit import bare_kernel
from shadowgram.surveys.fitting import Fitter, Sky
from shadowgram.surveys.flatfield import SIGMA_PER_MEDIAN
from shadowgram.surveys.grid import Grid

_LEAST_INFORMATION = 1e-3  # of the best pixel's, below which a pixel is blank
_ALIKE = 0.2  # stills whose cameras' weights agree to this share have one map of the noise
_PROBE_TANGENT = 0.2  # where in a camera's field its turns are measured


@dataclass(frozen=True, eq=False)
class Mosaic:
    """A further source would have the flux `signal` / `information`. Both are zero where none is seen."""

    grid: Grid
    signal: Float32Array
    information: Float32Array

    @cached_property
    def sigma(self) -> Float32Array:
        """The significance that Poisson's noise and the gains' scatter give it."""
        return np.asarray(self.signal / np.sqrt(self.information.clip(1e-30)), np.float32)

    @cached_property
    def excess_noise(self) -> float:
        """How much wider than that the pixels scatter; at least 1."""
        return max(SIGMA_PER_MEDIAN * float(np.median(np.abs(self.sigma[self.information > 0]))), 1.0)

    def peaks(self, least_sigma: float, most: int) -> FloatArray:
        """Return the directions of the highest peaks, to a fraction of a pixel."""
        sigma = np.pad(self.sigma, 1)
        rows, columns = np.nonzero((sigma > least_sigma) & (sigma == maximum_filter(sigma, 3)))
        highest = np.argsort(-sigma[rows, columns])[:most]
        if not len(highest):
            return np.empty((0, 3))
        rows, columns, top = rows[highest], columns[highest], sigma[rows, columns][highest]

        def vertex(before: Float32Array, after: Float32Array) -> Float32Array:
            return np.asarray((after - before) / (2 * (2 * top - before - after) + 1e-9), np.float32)

        up = vertex(sigma[rows - 1, columns], sigma[rows + 1, columns])
        right = vertex(sigma[rows, columns - 1], sigma[rows, columns + 1])
        vectors = self.grid.directions(rows - 1 + up, columns - 1 + right)
        return vectors[np.isfinite(vectors).all(axis=1)]


class Imager:
    """Makes the mosaics of one observation."""

    def __init__(self, fitter: Fitter) -> None:
        self._fitter, self._geometry = fitter, fitter.geometry
        self._attitudes = np.array([still.attitude for still in fitter.stills])
        self.grid = Grid.covering(fitter.geometry, self._attitudes)

    def mosaic(self, sky: Sky) -> Mosaic:
        """Return the image of what `sky` does not explain."""
        geometry, flat = self._geometry, sky.flat
        sums = np.zeros((2, *self.grid.shape), np.float32)
        noise: dict[tuple[float, ...], list[Float32Array]] = {}
        for still, shares in zip(self._fitter.stills, self._shares, strict=True):
            model = self._fitter.expect(sky, still)
            score = model.exposure * model.weight * (still.counts - flat.gain * model.counts)
            # As far as the gains were measured at this very attitude, they have taken up its sky too.
            weight = model.exposure**2 * model.weight
            weight *= 1 - geometry.spread(shares) * flat.doubt * flat.expected
            if not (total := (by_camera := geometry.by_camera(weight)).sum()) > 0:
                continue
            weighted = self._fitter.shapes * weight
            score -= (
                np.linalg.lstsq(weighted @ self._fitter.shapes.T, self._fitter.shapes @ score)[0] @ weighted
            )
            key = tuple(np.round(np.log(by_camera / total + 1e-9) / _ALIKE))
            if key not in noise:
                noise[key] = [self._variance(table, weight / total) for table in geometry.tables]
            for table, variance in zip(geometry.tables, noise[key], strict=True):
                x, y = table.lattice
                to_node = np.array([[1 / x.step, 0, -x.first], [0, 1 / y.step, -y.first], [0, 0, 1]])
                matrix = (to_node @ table.frame.T @ still.attitude.T).astype(np.float32)
                signal = np.ascontiguousarray(table.correlate(score) * table.searched, np.float32)
                _add_on_sky(sums, self.grid.vectors, matrix, signal, variance, total)
        sums *= sums[1] > _LEAST_INFORMATION * sums[1].max()
        return Mosaic(self.grid, sums[0], sums[1])

    def _variance(self, table: TauTable, weight: FloatArray) -> Float32Array:
        """Return the weighted variance of each shadow about the background's levels and smooth shapes."""
        variance, root = table.correlate(weight, 2), np.sqrt(weight)
        _, sizes, basis = np.linalg.svd(self._fitter.shapes * root, full_matrices=False)
        for shape in basis[sizes > 1e-6 * sizes[0]]:
            variance = variance - table.correlate(shape * root) ** 2
        return np.ascontiguousarray(variance.clip(0) * table.searched, np.float32)

    @cached_property
    def _shares(self) -> FloatArray:
        """The share of a camera's live time in which its shadows lay as in each still, [still, camera]."""
        live_s = np.array([still.live_s for still in self._fitter.stills])
        shares = np.zeros_like(live_s)
        corners = _PROBE_TANGENT * np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
        for optics in self._geometry.cameras:
            to_sky, own_s = self._attitudes @ optics.to_instrument, live_s[:, optics.camera]
            for number, matrix in enumerate(to_sky):
                tangents = np.stack(
                    tangent_from_vector(vector_from_tangent(*corners) @ matrix.T @ to_sky), -1
                )
                widths = np.square((tangents - corners.T) / peak_widths(optics)).sum(axis=-1)
                overlap = np.exp(-2 * widths).mean(axis=1)
                shares[number, optics.camera] = overlap @ own_s / max(own_s.sum(), 1e-30)
        return shares


@bare_kernel
def _add_on_sky(
    sums: Float32Array,
    vectors: Float32Array,
    matrix: Float32Array,
    signal: Float32Array,
    variance: Float32Array,
    scale: float,
) -> None:
    """Add two maps on a lattice to `sums`. `matrix` takes a direction to its node, times its cosine."""
    for row in range(vectors.shape[0]):
        for column in range(vectors.shape[1]):
            a, b, c = vectors[row, column, 0], vectors[row, column, 1], vectors[row, column, 2]
            z = matrix[2, 0] * a + matrix[2, 1] * b + matrix[2, 2] * c
            x = matrix[0, 0] * a + matrix[0, 1] * b + matrix[0, 2] * c
            y = matrix[1, 0] * a + matrix[1, 1] * b + matrix[1, 2] * c
            if z > 0 and 0 <= x < (signal.shape[1] - 1.01) * z and 0 <= y < (signal.shape[0] - 1.01) * z:
                i, j = math.floor(x / z), math.floor(y / z)
                s, t = x / z - i, y / z - j
                for right, above in ((0, 0), (0, 1), (1, 0), (1, 1)):
                    share = (s if right else 1 - s) * (t if above else 1 - t) * z
                    sums[0, row, column] += share * signal[j + above, i + right]
                    sums[1, row, column] += share * z * scale * variance[j + above, i + right]
