"""The tau lookup table: every camera's shadow for every direction of a lattice over the whole field.

A one-dimensional camera stores each shadow. A two-dimensional one stores the Fourier transform of a single
oversampled shadow, since all the others are shifts of it. Either way the table answers one question quickly:
what is the sum over bins of a weight times the shadow, for all directions at once?
"""

import hashlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from shadowgram.arrays import BoolArray, Float32Array, FloatArray
from shadowgram.errors import InputError
from shadowgram.instrument.cache import Arrays, cached_arrays
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.shadow import Axis, Optics, area_shares, optics_of, wall_factor

_TABLE_VERSION = 1
_STEPS_PER_FEATURE = 3
_MAX_NODES_PER_AXIS = 6001
_UNCODED_STEPS = 32
_SEEN_AT_A_GLANCE = 0.75  # of a peak's height, at the nearest whole-bin step
# A direction with less than this share of the best open area sees too little of the mask to be searched.
_SEARCHED_AREA = 0.02


@dataclass(frozen=True)
class Ruler:
    """The tangents (first + 0, 1, ... count - 1) * step."""

    first: int
    count: int
    step: float

    @property
    def tangents(self) -> FloatArray:
        """Every mark of the ruler."""
        return (self.first + np.arange(self.count, dtype=np.float64)) * self.step


@dataclass(frozen=True, eq=False)
class TauTable:
    """Maps are indexed [y node, x node]. Both counts are odd, so 3 x 3 tiles of nodes cover them."""

    instrument: Instrument
    x: Ruler
    y: Ruler
    arrays: Arrays

    @property
    def open_area(self) -> Float32Array:
        """The share of the live area that each direction lights."""
        return self.arrays["open_area"]

    @property
    def open_area_squared(self) -> Float32Array:
        """Like `open_area`, with each bin's open fraction squared."""
        return self.arrays["open_area_squared"]

    @cached_property
    def searched(self) -> BoolArray:
        """The directions in which a new source is looked for."""
        searched: BoolArray = self.open_area > _SEARCHED_AREA * self.open_area.max()
        return searched

    @cached_property
    def searched_nodes(self) -> int:
        """How many directions are searched."""
        return int(self.searched.sum())

    @cached_property
    def inverse_contrast(self) -> Float32Array:
        """One over the shadow's standard deviation within cameras; zero where nothing is searched."""
        variance = self.arrays["shadow_variance"]
        return np.where(self.searched & (variance > 1e-6), np.maximum(variance, 1e-6) ** -0.5, np.float32(0))

    @cached_property
    def resolution(self) -> tuple[float, float]:
        """The half-width of a source's peak in tan_x and in tan_y."""
        cameras = optics_of(self.instrument)
        return (
            min(_feature_mm(optics.x) / optics.x.height for optics in cameras),
            min(_feature_mm(optics.y) / optics.y.height for optics in cameras),
        )

    def correlate(self, weights: FloatArray, power: int = 1) -> Float32Array:
        """Return the map of the sum over bins of `weights` times the open fraction to `power`, 1 or 2."""
        return self._correlate(range(len(optics_of(self.instrument))), weights, power)

    def glance(self, weights: FloatArray) -> float:
        """Return a bound, which nearly always holds, on abs(correlate(weights)) * inverse_contrast.

        For one finely binned camera, whole-bin steps give it at a quarter of the cost.
        """
        optics, *others = optics_of(self.instrument)
        stored = self.arrays["shadow_0_1"]
        if others or stored.shape[:-2] != (2, 2) or (_ruler(optics.x), _ruler(optics.y)) != (self.x, self.y):
            return math.inf
        inverse = self.inverse_contrast[::2, ::2]
        sky = next(_phase_images(optics, stored, weights[optics.bins].astype(np.float32)))
        return float(np.abs(sky[: len(inverse), : inverse.shape[1]] * inverse).max()) / _SEEN_AT_A_GLANCE

    def _correlate(self, numbers: Iterable[int], weights: FloatArray, power: int) -> Float32Array:
        maps, along_y, along_x = [], [], []
        for number in numbers:
            optics = optics_of(self.instrument)[number]
            stored, mine = self.arrays[f"shadow_{number}_{power}"], weights[optics.bins].astype(np.float32)
            if optics.x.is_coded and optics.y.is_coded:
                maps.append(self._correlate_by_fft(optics, stored, mine))
            else:
                profile, wall = stored @ mine, self.arrays[f"wall_{number}"] ** power
                along_y.append(profile if optics.y.is_coded else wall)
                along_x.append(wall if optics.y.is_coded else profile)
        if along_x:
            maps.append(np.transpose(along_y) @ np.array(along_x))
        return reduce(np.add, maps)

    def _correlate_by_fft(
        self, optics: Optics, stored: NDArray[np.complex64], weights: Float32Array
    ) -> Float32Array:
        own_x, own_y, (y_phases, x_phases) = _ruler(optics.x), _ruler(optics.y), stored.shape[:2]
        sky = np.empty((own_y.count, own_x.count), np.float32)
        images = _phase_images(optics, stored, weights)
        for (y, x), image in zip(np.ndindex(y_phases, x_phases), images, strict=True):
            part = sky[y::y_phases, x::x_phases]
            part[:] = image[: len(part), : part.shape[1]]
        return np.ascontiguousarray(_resample(_resample(sky, own_y, self.y).T, own_x, self.x).T)


def _phase_images(
    optics: Optics, stored: NDArray[np.complex64], weights: Float32Array
) -> Iterator[Float32Array]:
    """Yield the correlation at whole-bin steps, for each fraction of a bin in turn."""
    rows, columns = stored.shape[2], 2 * (stored.shape[3] - 1)
    spectrum = fft.fft(fft.rfft(weights.reshape(optics.y.bins, optics.x.bins), columns), rows, axis=0).conj()
    for phase in stored.reshape(-1, *spectrum.shape):
        yield fft.irfft(fft.ifft(phase * spectrum, axis=0, overwrite_x=True), columns)


@lru_cache(maxsize=4)
def tau_table(instrument: Instrument) -> TauTable:
    """Return the instrument's table, from the cache on disk if it is there."""
    cameras = optics_of(instrument)
    if not cameras:
        raise InputError(f"{instrument.name} has no camera with a mask, so it cannot give a position")
    x, y = _common_ruler([c.x for c in cameras]), _common_ruler([c.y for c in cameras])
    return TauTable(
        instrument, x, y, cached_arrays(_fingerprint(instrument), lambda: _build(instrument, x, y))
    )


def _fingerprint(instrument: Instrument) -> str:
    digest = hashlib.sha256(area_shares(instrument).tobytes())
    for optics in optics_of(instrument):
        digest.update(repr((optics.x[:-1], optics.y[:-1], optics.bins, optics.zones.shape)).encode())
        for array in (optics.x.edges, optics.y.edges, optics.zones):
            digest.update(array.tobytes())
    return f"tau-{_TABLE_VERSION}-{digest.hexdigest()[:32]}"


def _build(instrument: Instrument, x: Ruler, y: Ruler) -> Arrays:
    arrays: Arrays = {}
    for number, optics in enumerate(optics_of(instrument)):
        if optics.x.is_coded and optics.y.is_coded:
            phases = _shadow_phases(optics)
            arrays |= {f"shadow_{number}_{power}": fft.rfft2(phases**power) for power in (1, 2)}
            continue
        if optics.y.is_coded:
            shadows, across, tangents = (
                optics.shadows(optics.x.central_tangent, y.tangents),
                optics.x,
                x.tangents,
            )
        else:
            shadows, across, tangents = (
                optics.shadows(x.tangents, optics.y.central_tangent),
                optics.y,
                y.tangents,
            )
        arrays |= {f"shadow_{number}_{power}": shadows**power for power in (1, 2)}
        arrays[f"wall_{number}"] = relative_wall_factor(across, tangents).astype(np.float32)

    table, shares = TauTable(instrument, x, y, arrays), area_shares(instrument)
    arrays["open_area"] = np.maximum(table.correlate(shares), 0)
    arrays["open_area_squared"] = np.maximum(table.correlate(shares, 2), 0)
    arrays["shadow_variance"] = arrays["open_area_squared"].copy()
    for number, optics in enumerate(optics_of(instrument)):
        arrays["shadow_variance"] -= table._correlate([number], shares, 1) ** 2 / shares[optics.bins].sum()
    return arrays


def relative_wall_factor(axis: Axis, tangents: FloatArray) -> FloatArray:
    """Return the lit share of an uncoded axis, as a fraction of that at its `central_tangent`."""
    lit = wall_factor(axis, np.concatenate([[axis.central_tangent], tangents]))
    relative: FloatArray = lit[1:] / lit[0]
    return relative


def _shadow_phases(optics: Optics) -> Float32Array:
    """Return the face-on shadow on a detector wider than the mask, [y phase, x phase, y, x]."""
    wide = []
    for axis in (optics.x, optics.y):
        ruler, phases = _ruler(axis), _oversampling(axis)
        length = 2 * fft.next_fast_len(math.ceil(ruler.count / phases / 2), real=True)
        first_centre = axis.first_centre + ruler.first * axis.pitch / phases
        wide.append(axis._replace(bins=length * phases, first_centre=first_centre, pitch=axis.pitch / phases))
    shadow = Optics(wide[0], wide[1], optics.zones, optics.bins).shadows(0.0, 0.0)
    x_phases, y_phases = _oversampling(optics.x), _oversampling(optics.y)
    return shadow.reshape(-1, y_phases, wide[0].bins // x_phases, x_phases).transpose(1, 3, 0, 2)


def _feature_mm(axis: Axis) -> float:
    """Return the size of the finest detail in a shadow."""
    return max(float(np.diff(axis.edges).min()), axis.pitch, 2.4 * axis.smearing)


def _oversampling(axis: Axis) -> int:
    return math.ceil(_STEPS_PER_FEATURE * axis.pitch / _feature_mm(axis) - 1e-9)


def _ruler(axis: Axis) -> Ruler:
    """Return the shifts at which any light falls on the detector."""
    lowest = axis.edges[0] - axis.first_centre - (axis.bins - 1) * axis.pitch - axis.reach
    highest = axis.edges[-1] - axis.first_centre + axis.reach
    step = axis.pitch / _oversampling(axis) if axis.is_coded else (highest - lowest) / _UNCODED_STEPS
    return _spanning(lowest / axis.height, highest / axis.height, step / axis.height)


def _common_ruler(axes: list[Axis]) -> Ruler:
    rulers = [_ruler(axis) for axis in axes]
    lowest, highest = min(r.tangents[0] for r in rulers), max(r.tangents[-1] for r in rulers)
    return _spanning(
        lowest, highest, max(min(r.step for r in rulers), (highest - lowest) / _MAX_NODES_PER_AXIS)
    )


def _spanning(lowest: float, highest: float, step: float) -> Ruler:
    first, last = 2 * math.floor(lowest / step / 2 + 1e-9), 2 * math.ceil(highest / step / 2 - 1e-9)
    return Ruler(first, last - first + 1, float(step))


def _resample(sky: Float32Array, own: Ruler, wanted: Ruler) -> Float32Array:
    """Return `sky` interpolated along its first axis. Both ends of a camera's own ruler are dark."""
    if own == wanted:
        return sky
    position = np.clip(wanted.tangents / own.step - own.first, 0, own.count - 1)
    below = np.minimum(position.astype(np.int64), own.count - 2)
    share = (position - below).astype(np.float32)[:, None]
    resampled: Float32Array = sky[below] * (1 - share) + sky[below + 1] * share
    return resampled
