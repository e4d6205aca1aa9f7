"""The shadow that a mask casts: how much of each bin sees a direction.

Along each axis the mask is cut into zones. Odd zones are the insides of elements. Even zones straddle the
boundaries between them, and are as wide as the stretch that a slanted ray travels inside a thick mask.
A shadow is the zones' transmission, weighted along x and along y by each bin's overlap with the zones.

In a deep detector a slanted photon drifts sideways until it stops, which moves and blurs the overlaps. The
drifts along x and y are taken to be independent. The detector's sides let no photon in.
"""

import math
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from shadowgram.arrays import Float32Array, FloatArray, IntArray
from shadowgram.errors import InputError
from shadowgram.instrument.frames import tangent_from_vector, vector_from_angles
from shadowgram.instrument.model import Instrument
from shadowgram.instrument.response import Response, mean_depth_mm
from shadowgram.jit import bare_kernel, inner_kernel

_SMEAR_REACH = 4.5  # standard deviations
_DEPTH_REACH = 10.0  # attenuation lengths
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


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
    attenuation_length: float = 0.0
    detector_thickness: float = math.inf

    @property
    def is_deep(self) -> bool:
        """Whether photons sink into the detector. The overlaps then depend on both tangents."""
        return self.attenuation_length > 0

    def mean_depth(self, cosine: ArrayLike = 1.0) -> FloatArray:
        """Return how far below `height` photons stop on average. Shadows move as if it were added."""
        return mean_depth_mm(self.attenuation_length * np.asarray(cosine), self.detector_thickness)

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


class Overlaps(NamedTuple):
    """Entries first[i] to first[i + 1] are the zones over bin i, and the share of it that each covers."""

    first: IntArray
    zone: IntArray
    share: Float32Array
    landing: FloatArray  # of the zones' limits on the detector

    @classmethod
    def room_for(cls, axis: Axis) -> "Overlaps":
        """Return arrays large enough for any direction."""
        limits = 2 * len(axis.edges)
        span = 2 * axis.reach + _DEPTH_REACH * axis.attenuation_length
        most = axis.bins + limits * (min(int(span / axis.pitch), axis.bins) + 2)
        return cls(
            np.zeros(axis.bins + 1, np.int64),
            np.empty(most, np.int64),
            np.empty(most, np.float32),
            np.empty(limits),
        )


class _Canvas(NamedTuple):
    shadow: Float32Array
    projected: Float32Array  # each row of zones, projected on the detector's columns
    projected_for: FloatArray  # the direction whose overlaps along x that was last done with
    x: Overlaps
    y: Overlaps


@dataclass(frozen=True, eq=False)
class Optics:
    """One masked camera in one band, ready to cast shadows. Tangents are in the camera's own frame."""

    x: Axis
    y: Axis
    zones: Float32Array  # transmission [tan_x and tan_y differ in sign, y zone, x zone]
    bins: slice  # this camera's bin numbers in the instrument
    to_instrument: FloatArray = field(default_factory=lambda: np.eye(3))  # from this camera's frame
    camera: int = 0  # its number in the instrument

    @property
    def bin_area_mm2(self) -> float:
        """The active area of one bin."""
        return self.x.active * self.y.active

    def cast(
        self, tan_x: FloatArray, tan_y: FloatArray, wanted: IntArray, weight: Float32Array
    ) -> tuple[Float32Array, FloatArray]:
        """Return the open fraction [direction, wanted bin], and its weighted sum over all the bins.

        Directions in a row with the same `tan_x` share most of their work, unless the detector is deep.
        """
        fractions, totals = np.empty((len(tan_x), len(wanted)), np.float32), np.empty(len(tan_x))
        canvas = _Canvas(
            shadow=np.empty(self.y.bins * self.x.bins, np.float32),
            projected=np.empty((*self.zones.shape[:2], self.x.bins), np.float32),
            projected_for=np.full(self.zones.shape[:2], np.inf),
            x=Overlaps.room_for(self.x),
            y=Overlaps.room_for(self.y),
        )
        _cast(self.x, self.y, self.zones, tan_x, tan_y, wanted, weight, canvas, fractions, totals)
        return fractions, totals

    def shadows(self, tan_x: ArrayLike, tan_y: ArrayLike) -> Float32Array:
        """Return the open fraction [direction, bin]."""
        x, y = (np.array(tan, np.float64, ndmin=1) for tan in np.broadcast_arrays(tan_x, tan_y))
        size = self.x.bins * self.y.bins
        return self.cast(x, y, np.arange(size), np.zeros(size, np.float32))[0]


def optics_of(instrument: Instrument, band: int | None = None) -> tuple[Optics, ...]:
    """Return the optics of every camera that has a mask, in one band or typical of them all.

    Bands with equal responses get the identical objects.
    """
    return _optics_by_band(instrument)[band]


@lru_cache(maxsize=8)
def _optics_by_band(instrument: Instrument) -> dict[int | None, tuple[Optics, ...]]:
    masked = [number for number, camera in enumerate(instrument.cameras) if camera.mask is not None]
    one = cache(partial(camera_optics, instrument))
    together = cache(lambda responses: tuple(map(one, masked, responses)))
    return {
        band: together(tuple(instrument.response(number, band) for number in masked))
        for band in (None, *range(instrument.band_count))
    }


def exposures(instrument: Instrument, vectors: ArrayLike, band: int | None = None) -> Float32Array:
    """Return the open fraction [direction, bin number] toward unit vectors in the instrument frame.

    Each camera's is scaled by its projection, cos(theta), over the largest of any masked camera.
    It is zero in cameras that have no mask.
    """
    directions, cameras = np.array(vectors, np.float64, ndmin=2), optics_of(instrument, band)
    exposed = np.zeros((len(directions), instrument.first_bins[-1]), np.float32)
    seen = [directions @ optics.to_instrument for optics in cameras]
    largest = np.max([np.full(len(directions), 1e-9), *(each[:, 2] for each in seen)], axis=0)
    for optics, own in zip(cameras, seen, strict=True):
        projection = (own[:, 2:].clip(0) / largest[:, None]).astype(np.float32)
        exposed[:, optics.bins] = optics.shadows(*tangent_from_vector(own)) * projection
    return exposed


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


def tau(
    instrument: Instrument, theta_deg: float, phi_deg: float, band: int | None = None
) -> list[FloatArray]:
    """Return the paper's tau, one [y, x] image per camera, with sum 1 over all of them."""
    exposed = exposures(instrument, vector_from_angles(theta_deg, phi_deg), band)[0] * area_shares(instrument)
    if not exposed.any():
        raise InputError(f"{instrument.name} cannot see theta {theta_deg:g}, phi {phi_deg:g}")
    return instrument.images(exposed / exposed.sum())


def camera_optics(instrument: Instrument, number: int, response: Response) -> Optics:
    """Return the optics of one masked camera with any response."""
    camera, bins = instrument.cameras[number], slice(*instrument.first_bins[number : number + 2])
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
                attenuation_length=response.attenuation_length_mm,
                detector_thickness=detector.thickness_mm or math.inf,
            )
        )
    is_open = mask.pattern[np.ix_(kept[1], kept[0])].astype(np.float32)
    zones = _zone_transmission(is_open, response.transmission)
    return Optics(axes[0], axes[1], zones, bins, camera.to_instrument, number)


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
    return distance * 0.5 * math.erfc(-z / math.sqrt(2)) + smearing * math.exp(-z * z / 2) / _ROOT_TWO_PI


@inner_kernel
def _lagging_ramp(distance: float, smearing: float, lag: float) -> float:
    """Return `_ramp` of the distance less an exponential variate of mean `lag`, averaged over that too."""
    if distance <= -_SMEAR_REACH * smearing:
        return 0.0
    if distance >= _SMEAR_REACH * smearing + _DEPTH_REACH * lag:
        return distance - lag
    if smearing == 0:
        return distance + lag * math.expm1(-distance / lag)
    z = distance / smearing
    u = smearing / lag - z
    if u > 25:  # erfc would underflow
        delayed = math.exp(-z * z / 2) * (1 - 1 / (u * u)) / (u * _ROOT_TWO_PI)
    else:
        delayed = math.exp((u * u - z * z) / 2) * 0.5 * math.erfc(u / math.sqrt(2))
    return _ramp(distance, smearing) - lag * (0.5 * math.erfc(-z / math.sqrt(2)) - delayed)


@inner_kernel
def _recorded_below(limit: float, half: float, smearing: float, lag: float) -> float:
    """Return how much of the light that enters below `limit`, in mm, a bin centred on 0 records.

    The light drifts toward lower coordinates as it sinks, by `lag` on average.
    """
    if lag == 0:
        return _ramp(limit + half, smearing) - _ramp(limit - half, smearing)
    return _lagging_ramp(limit + half, smearing, lag) - _lagging_ramp(limit - half, smearing, lag)


@inner_kernel
def find_overlaps(axis: Axis, tangent: float, out: Overlaps, cosine: float = 0.0) -> None:
    """Fill `out` for a direction. Only kernels can call this.

    `cosine` is that of the direction's angle to the camera's axis, and matters only if `axis.is_deep`.
    Left out, the direction is taken to have no tangent along the other axis.
    """
    edges, runs, landing = axis.edges, len(axis.edges) - 1, out.landing
    low = axis.first_centre - axis.pitch / 2
    high = low + axis.bins * axis.pitch
    for n in range(runs + 1):
        travel = axis.thickness * abs(tangent)
        below = min(travel, edges[n] - edges[n - 1]) if n > 0 else travel
        above = min(travel, edges[n + 1] - edges[n]) if n < runs else travel
        landing[2 * n] = min(max(edges[n] - below / 2 - axis.height * tangent, low), high)
        landing[2 * n + 1] = min(max(edges[n] + above / 2 - axis.height * tangent, low), high)

    # Stopping depths are an exponential, less the same one begun at the floor for the photons that escape.
    lag = floor = escaping = 0.0
    if axis.attenuation_length > 0:
        depth = axis.attenuation_length * (cosine if cosine > 0 else 1 / math.sqrt(1 + tangent * tangent))
        lag = depth * abs(tangent) if depth * abs(tangent) > 1e-9 * axis.pitch else 0.0
        floor = min(axis.detector_thickness, _DEPTH_REACH * depth) * abs(tangent)
        if axis.detector_thickness < _DEPTH_REACH * depth:
            escaping = math.exp(-axis.detector_thickness / depth)
    # Both axes multiply, so each keeps the root of the share that is stopped.
    scale = 1 / (axis.active * math.sqrt(1 - escaping))
    sign = -1.0 if tangent < 0 and lag > 0 else 1.0

    half = axis.active / 2
    reach = half + _SMEAR_REACH * axis.smearing
    reach_down, reach_up = (reach + floor, reach) if tangent < 0 else (reach, reach + floor)
    count = lowest = 0
    for i in range(axis.bins):
        centre = axis.first_centre + i * axis.pitch
        while lowest < 2 * runs and landing[lowest + 1] <= centre - reach_down:
            lowest += 1
        before = 0.0
        for z in range(lowest, 2 * runs + 2):
            limit = landing[z] - centre
            if z == lowest or landing[z] != landing[z - 1]:
                recorded = _recorded_below(sign * limit, half, axis.smearing, lag)
                if escaping:
                    recorded -= escaping * _recorded_below(sign * limit - floor, half, axis.smearing, lag)
                share, before = sign * (recorded - before) * scale, recorded
                if z > lowest and share > 1e-9:
                    out.zone[count], out.share[count] = z - 1, share
                    count += 1
            if limit >= reach_up:
                break
        out.first[i + 1] = count


def wall_factor(axis: Axis, tangents: FloatArray) -> FloatArray:
    """Return the share of an uncoded axis's one bin that the walls leave lit."""
    lit = np.zeros(len(tangents))
    _find_wall_factors(axis, tangents, Overlaps.room_for(axis), lit)
    return lit


@bare_kernel
def _find_wall_factors(axis: Axis, tangents: FloatArray, overlaps: Overlaps, lit: FloatArray) -> None:
    for n in range(len(tangents)):
        find_overlaps(axis, tangents[n], overlaps, 0.0)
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
    latest = 0
    for n in range(len(tan_x)):
        cosine = 1 / math.sqrt(1 + tan_x[n] ** 2 + tan_y[n] ** 2)
        if n == 0 or tan_x[n] != tan_x[n - 1] or x.attenuation_length > 0:
            find_overlaps(x, tan_x[n], across, cosine)
            latest = n
        find_overlaps(y, tan_y[n], up, cosine)
        slant = 1 if tan_x[n] * tan_y[n] < 0 else 0
        for i in range(len(shadow)):
            shadow[i] = 0
        for row in range(y.bins):
            line = shadow[row * x.bins : (row + 1) * x.bins]
            for entry in range(up.first[row], up.first[row + 1]):
                z, share = up.zone[entry], up.share[entry]
                source, passing = canvas.projected[slant, z], zones[slant, z]
                if canvas.projected_for[slant, z] != latest:
                    canvas.projected_for[slant, z] = latest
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
