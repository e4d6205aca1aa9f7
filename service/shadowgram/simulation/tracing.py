"""Photons followed one by one through the mask to a bin. Nothing here knows the tau table."""

import math

import numpy as np
from numpy.typing import NDArray

from shadowgram.arrays import BoolArray, FloatArray, IntArray
from shadowgram.instrument.model import Camera, Instrument
from shadowgram.instrument.response import Response
from shadowgram.jit import bare_kernel, inlined_kernel, kernel

LOST = -1
_WALL, _CLOSED, _OPEN = range(3)  # what a ray meets at the mask
_ROUND = 200_000  # photons traced at a time


class Tracer:
    """An instrument as one band's photons, or typical ones, meet it. Bins have the instrument's numbers."""

    def __init__(
        self, instrument: Instrument, efficiency: FloatArray | None = None, band: int | None = None
    ) -> None:
        self.instrument = instrument
        self.responses = [instrument.response(number, band) for number in range(len(instrument.cameras))]
        self._to_instrument = [camera.to_instrument for camera in instrument.cameras]
        self._widest_rad = np.array([_widest_rad(camera) for camera in instrument.cameras])
        detectors = [camera.detector for camera in instrument.cameras]
        response = instrument.live * (1.0 if efficiency is None else efficiency)
        self._chance = response / response.max()
        outline_mm2 = np.array([math.prod(each.bins) * math.prod(each.pitch_mm) for each in detectors])
        self._camera_edges = np.cumsum(outline_mm2 / outline_mm2.sum())[:-1]
        bin_mm2 = np.repeat(
            [math.prod(each.sensitive_mm) for each in detectors], np.diff(instrument.first_bins)
        )
        self.uncoded: FloatArray = response * bin_mm2 / (response * bin_mm2).sum()
        """Each bin's share of the events that the mask does not code."""

    def trace(self, directions: FloatArray, rng: np.random.Generator) -> IntArray:
        """Return the bin, or `LOST`, of one photon from each unit vector.

        The photons are those that would meet the detectors' outlines if these faced the source.
        """
        bins, directions = np.full(len(directions), LOST), np.require(directions, np.float64, ["C", "W"])
        slant = rng.random(len(directions))
        aimed_at = np.searchsorted(self._camera_edges, rng.random(len(directions)))
        first_bins = self.instrument.first_bins
        for number, camera in enumerate(self.instrument.cameras):
            photons, seen = _meeting(directions, self._to_instrument[number], slant, aimed_at, number)
            hit = _trace_camera(camera, self.responses[number], seen, rng)
            bins[photons] = np.where(hit == LOST, LOST, first_bins[number] + hit)
        return np.where(rng.random(len(bins)) < self._chance[bins], bins, LOST)

    def is_blind_to(self, direction: FloatArray, margin_rad: float) -> bool:
        """Return True only if no photon from within `margin_rad` of `direction` can reach a detector."""
        cosines = np.array([direction @ matrix[:, 2] for matrix in self._to_instrument])
        return bool((np.arccos(cosines.clip(-1, 1)) > self._widest_rad + margin_rad).all())

    def detect(self, directions: FloatArray, rng: np.random.Generator) -> IntArray:
        """Trace photons from each direction until one is detected. It is `LOST` only outside the field."""
        bins = np.full(len(directions), LOST)
        tries = 4
        while len(pending := np.flatnonzero(bins == LOST)):
            photons = np.repeat(pending, max(1, min(tries, _ROUND // len(pending))))
            hit = self.trace(directions[photons], rng)
            if (hit == LOST).all() and len(photons) > _ROUND // 2:
                break
            bins[photons[hit != LOST]] = hit[hit != LOST]
            tries *= 4
        return bins

    def detected_fraction(self, direction: FloatArray, rng: np.random.Generator) -> float:
        """Return the share of the photons from `direction` that is detected, to about 1%."""
        return float((self.trace(np.broadcast_to(direction, (_ROUND, 3)), rng) != LOST).mean())

    def shadow(self, direction: FloatArray, counts: int, rng: np.random.Generator) -> IntArray:
        """Return the counts by bin once `counts` photons from `direction` have been detected."""
        image = np.zeros(len(self.uncoded), np.int64)
        for done in range(0, counts, _ROUND):
            bins = self.detect(np.broadcast_to(direction, (min(_ROUND, counts - done), 3)), rng)
            image += np.bincount(bins[bins != LOST], minlength=len(image))
        return image


def _widest_rad(camera: Camera) -> float:
    """Return the slant of the ray from a corner of the detector to the far corner of the mask."""
    mask, detector = camera.mask, camera.detector
    if mask is None or camera.height_mm is None:
        return math.pi / 2
    spans = np.multiply(mask.pattern.shape[::-1], mask.element_mm) + np.multiply(
        detector.bins, detector.pitch_mm
    )
    reach = spans / 2 + np.abs(np.subtract(mask.offset_mm, detector.offset_mm))
    return math.atan(math.hypot(*reach) / camera.height_mm)


@kernel
def _meeting(
    directions: FloatArray, to_instrument: FloatArray, slant: FloatArray, aimed_at: IntArray, camera: int
) -> tuple[IntArray, FloatArray]:
    """Return the photons that meet a camera's foreshortened outline, and their directions in its frame."""
    photons, seen = np.empty(len(directions), np.int64), np.empty((len(directions), 3))
    count = 0
    for n in range(len(directions)):
        if aimed_at[n] == camera:
            x, y, z = directions[n, 0], directions[n, 1], directions[n, 2]
            for k in range(3):
                seen[count, k] = x * to_instrument[0, k] + y * to_instrument[1, k] + z * to_instrument[2, k]
            photons[count] = n
            count += slant[n] < seen[count, 2]
    return photons[:count], seen[:count]


def _trace_camera(
    camera: Camera, response: Response, directions: FloatArray, rng: np.random.Generator
) -> IntArray:
    """Return the bin within the camera of one photon from each direction."""
    mask, detector, count = camera.mask, camera.detector, len(directions)
    landing = rng.random((2, count)) * _column(detector.bins)  # in bins from the corner
    passed = np.ones(count, np.bool_)
    if mask is not None and camera.height_mm is not None:
        element, pitch = np.array(mask.element_mm), np.array(detector.pitch_mm)
        corner_mm = detector.offset_mm - pitch * detector.bins / 2 - mask.offset_mm
        fate = np.empty(count, np.int8)
        corner = corner_mm / element + np.array(mask.pattern.shape[::-1]) / 2
        rise, half = camera.height_mm / element, mask.thickness_mm / 2 / element
        _cross_mask(mask.pattern, corner, pitch / element, rise, half, landing, directions, fate)
        passed = fate == _OPEN
        if response.transmission:
            passed |= (fate == _CLOSED) & (rng.random(count) < response.transmission)
    if response.attenuation_length_mm:
        path_mm = rng.exponential(response.attenuation_length_mm, count)
        passed &= path_mm * directions[:, 2] < (detector.thickness_mm or math.inf)
        landing -= path_mm * directions[:, :2].T / _column(detector.pitch_mm)
    if any(detector.smearing_mm):
        landing += (
            rng.standard_normal((2, count)) * _column(detector.smearing_mm) / _column(detector.pitch_mm)
        )
    half_active = np.divide(detector.sensitive_mm, detector.pitch_mm) / 2
    return _record(landing, passed, detector.bins, half_active)


@bare_kernel
def _cross_mask(
    pattern: BoolArray,
    corner: FloatArray,
    pitch: FloatArray,
    height: FloatArray,
    half_thickness: FloatArray,
    landing: FloatArray,
    directions: FloatArray,
    fate: NDArray[np.int8],
) -> None:
    """Follow each ray back from its landing. Lengths are in mask elements, along x and along y."""
    rows, columns = pattern.shape
    for n in range(len(directions)):
        tan_x, tan_y = directions[n, 0] / directions[n, 2], directions[n, 1] / directions[n, 2]
        x = corner[0] + landing[0, n] * pitch[0] + height[0] * tan_x
        y = corner[1] + landing[1, n] * pitch[1] + height[1] * tan_y
        half_x, half_y = half_thickness[0] * tan_x, half_thickness[1] * tan_y
        if abs(half_x) <= x < columns - abs(half_x) and abs(half_y) <= y < rows - abs(half_y):
            fate[n] = (
                _OPEN if _stays_open(pattern, x - half_x, y - half_y, x + half_x, y + half_y) else _CLOSED
            )
        else:
            fate[n] = _WALL


@inlined_kernel
def _stays_open(pattern: BoolArray, x: float, y: float, exit_x: float, exit_y: float) -> bool:
    """Walk a ray from element to element, and return whether all that it crosses are open."""
    column, row, last_column, last_row = int(x), int(y), int(exit_x), int(exit_y)
    while (column != last_column or row != last_row) and pattern[row, column]:
        to_x = (column + (last_column > column) - x) / (exit_x - x) if column != last_column else 2.0
        to_y = (row + (last_row > row) - y) / (exit_y - y) if row != last_row else 2.0
        if to_x <= to_y:
            column += 1 if last_column > column else -1
        else:
            row += 1 if last_row > row else -1
    return bool(pattern[row, column])


@kernel
def _record(
    landing: FloatArray, passed: BoolArray, bins: tuple[int, int], half_active: FloatArray
) -> IntArray:
    hit = np.empty(len(passed), np.int64)
    for n in range(len(passed)):
        x, y = math.floor(landing[0, n]), math.floor(landing[1, n])
        in_x = (0 <= x < bins[0]) & (abs(landing[0, n] - x - 0.5) <= half_active[0])
        in_y = (0 <= y < bins[1]) & (abs(landing[1, n] - y - 0.5) <= half_active[1])
        hit[n] = y * bins[0] + x if passed[n] & in_x & in_y else LOST
    return hit


def _column(pair: tuple[float, ...]) -> FloatArray:
    return np.array(pair, np.float64)[:, None]
