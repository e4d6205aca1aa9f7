"""Photons followed one by one through the mask to a bin. Nothing here knows the tau table."""

import math

import numpy as np

from shadowgram.arrays import BoolArray, FloatArray, IntArray
from shadowgram.instrument.model import Camera, Instrument, Mask

LOST = -1
_ROUND = 200_000  # photons traced at a time


class Tracer:
    """An instrument as photons meet it. Bins have the instrument's numbers."""

    def __init__(self, instrument: Instrument, efficiency: FloatArray | None = None) -> None:
        self.instrument = instrument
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
        bins = np.full(len(directions), LOST)
        projected = rng.random(len(directions)) < directions[:, 2]
        aimed_at = np.searchsorted(self._camera_edges, rng.random(len(directions)))
        first_bins = self.instrument.first_bins
        for number, camera in enumerate(self.instrument.cameras):
            photons = np.flatnonzero(projected & (aimed_at == number))
            tangent = (directions[photons, :2] / directions[photons, 2:]).T
            hit = _trace_camera(camera, tangent, rng)
            bins[photons] = np.where(hit == LOST, LOST, first_bins[number] + hit)
        return np.where(rng.random(len(bins)) < self._chance[bins], bins, LOST)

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


def _trace_camera(camera: Camera, tangent: FloatArray, rng: np.random.Generator) -> IntArray:
    """Return each photon's bin within the camera. Positions and `tangent` are a row of x and a row of y."""
    detector = camera.detector
    bins, pitch = _column(detector.bins), _column(detector.pitch_mm)
    landing = rng.random(tangent.shape) * bins  # in bins from the corner
    passed = np.ones(tangent.shape[1], np.bool_)
    if camera.mask is not None and camera.height_mm is not None:
        landing_mm = (landing - bins / 2) * pitch + _column(detector.offset_mm)
        passed = _passes(camera.mask, landing_mm + camera.height_mm * tangent, tangent, rng)
    if any(detector.smearing_mm):
        landing += rng.standard_normal(tangent.shape) * _column(detector.smearing_mm) / pitch
    index = np.floor(landing)
    active = np.abs(landing - index - 0.5) <= _column(detector.sensitive_mm) / pitch / 2
    recorded = passed & (active & (index >= 0) & (index < bins)).all(axis=0)
    return np.where(recorded, index[1] * detector.bins[0] + index[0], LOST).astype(np.int64)


def _passes(mask: Mask, middle_mm: FloatArray, tangent: FloatArray, rng: np.random.Generator) -> BoolArray:
    """Return which of the rays that cross the middle of the mask at `middle_mm` get through."""
    element, size = _column(mask.element_mm), _column(mask.pattern.shape[::-1])
    middle = (middle_mm - _column(mask.offset_mm)) / element + size / 2
    half = tangent * mask.thickness_mm / 2 / element
    inside = ((middle - np.abs(half) >= 0) & (middle + np.abs(half) < size)).all(axis=0)
    passed = np.zeros(tangent.shape[1], np.bool_)
    passed[inside] = _stays_open(mask.pattern, (middle - half)[:, inside], (middle + half)[:, inside])
    if mask.transmission:
        passed |= inside & (rng.random(len(passed)) < mask.transmission)
    return passed


def _stays_open(pattern: BoolArray, entry: FloatArray, exit_: FloatArray) -> BoolArray:
    """Walk each ray from element to element, and return whether all that it crosses are open."""
    cell, last, run = entry.astype(np.int64), exit_.astype(np.int64), exit_ - entry
    is_open: BoolArray = pattern[cell[1], cell[0]]
    while len(rays := np.flatnonzero(is_open & (cell != last).any(axis=0))):
        to_go = last[:, rays] - cell[:, rays]
        to_wall = cell[:, rays] + (to_go > 0) - entry[:, rays]
        reached = np.divide(to_wall, run[:, rays], out=np.full(to_go.shape, np.inf), where=to_go != 0)
        axis = reached.argmin(axis=0)
        cell[axis, rays] += np.sign(to_go[axis, np.arange(len(rays))])
        is_open[rays] = pattern[cell[1, rays], cell[0, rays]]
    return is_open


def _column(pair: tuple[float, ...]) -> FloatArray:
    return np.array(pair, np.float64)[:, None]
