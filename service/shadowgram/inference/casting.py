"""The shadows of many directions, each cast once.

A one-dimensional camera casts the same shadow, but for its walls, along a whole line of directions.
"""

import numpy as np

from shadowgram.arrays import Float32Array, FloatArray, IntArray
from shadowgram.inference.amplitude import Shadows
from shadowgram.inference.distinct import distinct
from shadowgram.instrument.shadow import Optics
from shadowgram.instrument.table import relative_wall_factor


class Caster:
    """Keeps every shadow that it has cast on the `wanted` bins, with room for its sums at all `fluxes`."""

    def __init__(
        self, cameras: tuple[Optics, ...], wanted: list[IntArray], bin_share: Float32Array, fluxes: int
    ) -> None:
        self._cameras, self._wanted, self._bin_share = cameras, wanted, bin_share
        self._tangents = [np.empty(0) for _ in cameras]  # along the coded axis, of each camera's shadows
        self._rows = [np.empty(0, np.int64) for _ in cameras]  # and where those are kept
        self._fraction = np.empty((0, max(map(len, wanted))), np.float32)
        self._area, self._sums = np.empty(0), np.empty((0, fluxes))

    def __call__(self, tan_x: FloatArray, tan_y: FloatArray) -> Shadows:
        """Return the shadows of these directions."""
        shape = len(self._cameras), len(tan_x)
        row, wall = np.empty(shape, np.int64), np.ones(shape)
        for camera, optics in enumerate(self._cameras):
            if optics.x.is_coded and optics.y.is_coded:
                row[camera] = self._cast(camera, tan_x, tan_y)
            else:
                row[camera], wall[camera] = self._along_lines(camera, tan_x, tan_y)
        unknown = np.full((len(self._area) - len(self._sums), self._sums.shape[1]), np.nan)
        self._sums = np.concatenate([self._sums, unknown]) if len(self._sums) else unknown
        return Shadows(self._fraction, self._sums, row, wall, (self._area[row] * wall).sum(axis=0))

    def _along_lines(self, camera: int, tan_x: FloatArray, tan_y: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return each direction's row and wall factor."""
        optics, known = self._cameras[camera], len(self._tangents[camera])
        along, across, axis = (tan_y, tan_x, optics.x) if optics.y.is_coded else (tan_x, tan_y, optics.y)
        along = np.concatenate([self._tangents[camera], along])
        first, shadow = distinct(along)
        self._tangents[camera], new = along[first], along[first[known:]]
        central = np.full(len(new), axis.central_tangent)
        rows = self._cast(camera, *((central, new) if optics.y.is_coded else (new, central)))
        self._rows[camera] = np.concatenate([self._rows[camera], rows])
        first, wall = distinct(across)
        return self._rows[camera][shadow[known:]], relative_wall_factor(axis, across[first])[wall]

    def _cast(self, camera: int, tan_x: FloatArray, tan_y: FloatArray) -> IntArray:
        """Keep these shadows, and return their rows."""
        optics, kept = self._cameras[camera], len(self._area)
        fraction, area = optics.cast(tan_x, tan_y, self._wanted[camera], self._bin_share[optics.bins])
        if kept or fraction.shape[1] < self._fraction.shape[1]:
            both = np.empty((kept + len(area), self._fraction.shape[1]), np.float32)
            both[:kept], both[kept:, : fraction.shape[1]] = self._fraction, fraction
            fraction = both
        self._fraction, self._area = fraction, np.concatenate([self._area, area])
        return np.arange(kept, len(self._area))
