"""The shadow that a mask casts: how much of each bin sees a direction.

Along each axis the mask is cut into zones. Odd zones are the insides of elements. Even zones straddle the
boundaries between them, and are as wide as the stretch that a slanted ray travels inside a thick mask.
A shadow is the zones' transmission, weighted along x and along y by each bin's overlap with the zones.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shadowgram.arrays import Float32Array, FloatArray, IntArray
from shadowgram.errors import InputError
from shadowgram.instrument.frames import tangent_from_vector, vector_from_angles
from shadowgram.instrument.model import Camera, Instrument
from shadowgram.jit import bare_kernel, inner_kernel

_SMEAR_REACH = 4.5  # standard deviations


class Axis(NamedTuple):
    """A camera along x or y, in mm."""

    bins: int
    first_centre: float
    pitch: float
    active: float
    smearing: float
    height: float
    thickness: float
    edges: FloatArray  # of the mask's runs of identical rows or columns

    @property
    def reach(self) -> float:
        """How far from its centre a bin can record a photon."""
        return self.active / 2 + _SMEAR_REACH * self.smearing

    @property
    def is_coded(self) -> bool:
        """Whether the shadow has any structure along this axis."""
        return self.bins > 1 or len(self.edges) > 2

    @property
    def central_tangent(self) -> float:
        """The direction that centres the mask's shadow on the detector."""
        detector = self.first_centre + (self.bins - 1) * self.pitch / 2
        return float((self.edges[0] + self.edges[-1]) / 2 - detector) / self.height


class _Overlaps(NamedTuple):
    """Entries first[i] to first[i + 1] are the zones over bin i, and the share of it that each covers."""

    first: IntArray
    zone: IntArray
    share: Float32Array
    landing: FloatArray  # of the zones' limits on the detector

    @classmethod
    def room_for(cls, axis: Axis) -> "_Overlaps":
        limits = 2 * len(axis.edges)
        most = axis.bins + limits * (int(2 * axis.reach / axis.pitch) + 2)
        return cls(
            np.zeros(axis.bins + 1, np.int64),
            np.empty(most, np.int64),
            np.empty(most, np.float32),
            np.empty(limits),
        )


class _Canvas(NamedTuple):
    shadow: Float32Array
    projected: Float32Array  # each row of zones, projected on the detector's columns
    projected_for: FloatArray  # the tan_x for which that was last done
    x: _Overlaps
    y: _Overlaps


@dataclass(frozen=True, eq=False)
class Optics:
    """One masked camera, ready to cast shadows."""

    x: Axis
    y: Axis
    zones: Float32Array  # transmission [tan_x and tan_y differ in sign, y zone, x zone]
    bins: slice  # this camera's bin numbers in the instrument

    @property
    def bin_area_mm2(self) -> float:
        """The active area of one bin."""
        return self.x.active * self.y.active

    def cast(
        self, tan_x: FloatArray, tan_y: FloatArray, wanted: IntArray, weight: Float32Array
    ) -> tuple[Float32Array, FloatArray]:
        """Return the open fraction [direction, wanted bin], and its weighted sum over all the bins.

        Directions in a row with the same `tan_x` share most of their work.
        """
        fractions, totals = np.empty((len(tan_x), len(wanted)), np.float32), np.empty(len(tan_x))
        canvas = _Canvas(
            shadow=np.empty(self.y.bins * self.x.bins, np.float32),
            projected=np.empty((*self.zones.shape[:2], self.x.bins), np.float32),
            projected_for=np.full(self.zones.shape[:2], np.inf),
            x=_Overlaps.room_for(self.x),
            y=_Overlaps.room_for(self.y),
        )
        _cast(self.x, self.y, self.zones, tan_x, tan_y, wanted, weight, canvas, fractions, totals)
        return fractions, totals

    def shadows(self, tan_x: ArrayLike, tan_y: ArrayLike) -> Float32Array:
        """Return the open fraction [direction, bin]."""
        x, y = (np.array(tan, np.float64, ndmin=1) for tan in np.broadcast_arrays(tan_x, tan_y))
        size = self.x.bins * self.y.bins
        return self.cast(x, y, np.arange(size), np.zeros(size, np.float32))[0]


@lru_cache(maxsize=8)
def optics_of(instrument: Instrument) -> tuple[Optics, ...]:
    """Return the optics of every camera that has a mask."""
    first = instrument.first_bins
    return tuple(
        _optics(camera, slice(first[number], first[number + 1]))
        for number, camera in enumerate(instrument.cameras)
        if camera.mask is not None
    )


def open_fractions(instrument: Instrument, tan_x: ArrayLike, tan_y: ArrayLike) -> Float32Array:
    """Return the open fraction [direction, bin number]. It is zero in cameras that have no mask."""
    fractions = np.zeros((np.broadcast(tan_x, tan_y).size, instrument.first_bins[-1]), np.float32)
    for optics in optics_of(instrument):
        fractions[:, optics.bins] = optics.shadows(tan_x, tan_y)
    return fractions


@lru_cache(maxsize=8)
def area_shares(instrument: Instrument) -> FloatArray:
    """Return each bin's share of the live area under masks, by bin number."""
    area = np.zeros(instrument.first_bins[-1])
    for optics in optics_of(instrument):
        area[optics.bins] = optics.bin_area_mm2
    area *= instrument.live
    area /= area.sum() or 1.0
    area.flags.writeable = False
    return area


def tau(instrument: Instrument, theta_deg: float, phi_deg: float) -> list[FloatArray]:
    """Return the paper's tau, one [y, x] image per camera, with sum 1 over all of them.

    The projection cos(theta) is common to all bins, so the normalisation removes it.
    """
    tan_x, tan_y = tangent_from_vector(vector_from_angles(theta_deg, phi_deg))
    exposed = open_fractions(instrument, tan_x, tan_y)[0] * area_shares(instrument)
    if not exposed.any():
        raise InputError(f"{instrument.name} cannot see theta {theta_deg:g}, phi {phi_deg:g}")
    return instrument.images(exposed / exposed.sum())


def _optics(camera: Camera, bins: slice) -> Optics:
    mask, detector = camera.mask, camera.detector
    assert mask is not None
    assert camera.height_mm is not None
    axes, kept = [], []
    for n, lines in enumerate((mask.pattern.T, mask.pattern)):
        starts = np.flatnonzero(np.r_[True, (lines[1:] != lines[:-1]).any(axis=1)])
        kept.append(starts)
        axes.append(
            Axis(
                bins=detector.bins[n],
                first_centre=detector.offset_mm[n] - (detector.bins[n] - 1) * detector.pitch_mm[n] / 2,
                pitch=detector.pitch_mm[n],
                active=detector.sensitive_mm[n],
                smearing=detector.smearing_mm[n],
                height=camera.height_mm,
                thickness=mask.thickness_mm,
                edges=(np.r_[starts, len(lines)] - len(lines) / 2) * mask.element_mm[n] + mask.offset_mm[n],
            )
        )
    is_open = mask.pattern[np.ix_(kept[1], kept[0])].astype(np.float32)
    return Optics(axes[0], axes[1], _zone_transmission(is_open, mask.transmission), bins)


def _zone_transmission(is_open: Float32Array, closed_transmission: float) -> Float32Array:
    """Return the share of rays through each zone that meet only open elements, raised by the leak."""
    rows, columns = is_open.shape
    zones = np.zeros((2, 2 * rows + 1, 2 * columns + 1), np.float32)
    zones[:, 1::2, 1::2] = is_open
    zones[:, 1::2, 2:-1:2] = is_open[:, :-1] * is_open[:, 1:]
    zones[:, 2:-1:2, 1::2] = is_open[:-1] * is_open[1:]
    # At a corner a ray crosses both elements of one diagonal, and either one of the other.
    rising, falling = (is_open[:-1, :-1], is_open[1:, 1:]), (is_open[:-1, 1:], is_open[1:, :-1])
    for signs_differ, (along, across) in enumerate([(rising, falling), (falling, rising)]):
        zones[signs_differ, 2:-1:2, 2:-1:2] = along[0] * along[1] * (across[0] + across[1]) / 2
    inside = zones[:, 1:-1, 1:-1]
    inside += closed_transmission * (1 - inside)
    return zones


@inner_kernel
def _ramp(distance: float, smearing: float) -> float:
    """Return max(distance, 0), averaged over a Gaussian error in the distance."""
    if smearing == 0:
        return max(distance, 0.0)
    z = distance / smearing
    return (
        distance * 0.5 * math.erfc(-z / math.sqrt(2)) + smearing * math.exp(-z * z / 2) / 2.5066282746310002
    )


@inner_kernel
def _find_overlaps(axis: Axis, tangent: float, out: _Overlaps) -> None:
    edges, runs, landing = axis.edges, len(axis.edges) - 1, out.landing
    low = axis.first_centre - axis.pitch / 2
    high = low + axis.bins * axis.pitch
    for n in range(runs + 1):
        travel = axis.thickness * abs(tangent)
        below = min(travel, edges[n] - edges[n - 1]) if n > 0 else travel
        above = min(travel, edges[n + 1] - edges[n]) if n < runs else travel
        landing[2 * n] = min(max(edges[n] - below / 2 - axis.height * tangent, low), high)
        landing[2 * n + 1] = min(max(edges[n] + above / 2 - axis.height * tangent, low), high)

    half = axis.active / 2
    reach = half + _SMEAR_REACH * axis.smearing
    count = lowest = 0
    for i in range(axis.bins):
        centre = axis.first_centre + i * axis.pitch
        while lowest < 2 * runs and landing[lowest + 1] <= centre - reach:
            lowest += 1
        for z in range(lowest, 2 * runs + 1):
            start, stop = landing[z] - centre, landing[z + 1] - centre
            if start >= reach:
                break
            share = _ramp(stop + half, axis.smearing) - _ramp(stop - half, axis.smearing)
            share -= _ramp(start + half, axis.smearing) - _ramp(start - half, axis.smearing)
            if share > 1e-9 * axis.active:
                out.zone[count], out.share[count] = z, share / axis.active
                count += 1
        out.first[i + 1] = count


def wall_factor(axis: Axis, tangents: FloatArray) -> FloatArray:
    """Return the share of an uncoded axis's one bin that the walls leave lit."""
    lit = np.zeros(len(tangents))
    _find_wall_factors(axis, tangents, _Overlaps.room_for(axis), lit)
    return lit


@bare_kernel
def _find_wall_factors(axis: Axis, tangents: FloatArray, overlaps: _Overlaps, lit: FloatArray) -> None:
    for n in range(len(tangents)):
        _find_overlaps(axis, tangents[n], overlaps)
        for entry in range(overlaps.first[1]):
            if overlaps.zone[entry] == 1:
                lit[n] = overlaps.share[entry]


@bare_kernel
def _cast(
    x: Axis,
    y: Axis,
    zones: Float32Array,
    tan_x: FloatArray,
    tan_y: FloatArray,
    wanted: IntArray,
    weight: Float32Array,
    canvas: _Canvas,
    fractions: Float32Array,
    totals: FloatArray,
) -> None:
    shadow, across, up = canvas.shadow, canvas.x, canvas.y
    for n in range(len(tan_x)):
        if n == 0 or tan_x[n] != tan_x[n - 1]:
            _find_overlaps(x, tan_x[n], across)
        _find_overlaps(y, tan_y[n], up)
        slant = 1 if tan_x[n] * tan_y[n] < 0 else 0
        for i in range(len(shadow)):
            shadow[i] = 0
        for row in range(y.bins):
            line = shadow[row * x.bins : (row + 1) * x.bins]
            for entry in range(up.first[row], up.first[row + 1]):
                z, share = up.zone[entry], up.share[entry]
                source, passing = canvas.projected[slant, z], zones[slant, z]
                if canvas.projected_for[slant, z] != tan_x[n]:
                    canvas.projected_for[slant, z] = tan_x[n]
                    k = np.uint64(0)
                    for column in range(len(source)):
                        passed, stop = np.float32(0), np.uint64(across.first[column + 1])
                        while k < stop:
                            passed += across.share[k] * passing[np.uint64(across.zone[k])]
                            k += np.uint64(1)
                        source[column] = passed
                for column in range(len(line)):
                    line[column] += share * source[column]
        total = 0.0
        for i in range(len(shadow)):
            total += np.float64(shadow[i]) * weight[i]
        totals[n] = total
        for i in range(len(wanted)):
            fractions[n, i] = shadow[np.uint64(wanted[i])]
