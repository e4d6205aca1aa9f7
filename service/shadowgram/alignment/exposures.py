"""A stream as count images, each at one attitude. Bursts get images of their own, with little background."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial.transform import Rotation
from scipy.special import kl_div

from shadowgram.arrays import FloatArray, IntArray
from shadowgram.errors import InputError
from shadowgram.instrument.model import Instrument
from shadowgram.recordings.counts import clean_events
from shadowgram.recordings.events import Events
from shadowgram_protocol.batch import PhotonBatch

MOST_EXPOSURES = 300  # of each kind, steady and burst; those with the most counts are kept
_BLOCK_S, _BLOCK_EVENTS = 64.0, 2_000_000  # held at a time
_SMEAR_BINS = 0.35  # that a shadow may move within an exposure
_SHORTEST_STEP_S = 0.25  # a turn that would need shorter exposures is a slew, and is left out
_LONGEST_INTERPOLATION_S = 10.0  # records further apart are separate pointings
_BURST_BIN_S, _BURST_WIDTHS = 1 / 128, [2**n for n in range(10)]
_BURST_SIGMA, _BURST_RISE = 5.5, 1.5  # a smaller rise gains nothing from an image of its own


@dataclass(eq=False)
class Exposure:
    """Counts [band, bin number] at one attitude. Exposures of one `pointing` share it."""

    pointing: int
    is_burst: bool
    counts: csr_array
    quaternion_sum: FloatArray  # over its events

    def directions(self, instrument: Instrument, sky: FloatArray) -> FloatArray:
        """Return ICRS vectors in the instrument frame."""
        to_sky = Rotation.from_quat(self.quaternion_sum) * Rotation.from_quat(instrument.boresight_quaternion)
        seen: FloatArray = sky @ to_sky.as_matrix()
        return seen

    def image(self, bins: slice) -> FloatArray:
        """Return one camera's counts [band, bin]."""
        return np.asarray(self.counts[:, bins].toarray(), np.float64)


def gather(batches: Iterable[PhotonBatch], instrument: Instrument) -> list[Exposure]:
    """Return the exposures of a stream. Events without an attitude, or in a slew, are left out."""
    finest = min(min(c.detector.pitch_mm) / c.height_mm for c in instrument.cameras if c.mask and c.height_mm)
    pointings, bursts_before, had_attitude = _Pointings(_SMEAR_BINS * finest), 0, False
    exposures: dict[tuple[int, int], Exposure] = {}
    for events, records in _blocks(batches, instrument):
        if not len(events) or not len(records):
            continue
        had_attitude = True
        starts, stops, quaternions = _steps(records, events.time[0], events.time[-1], pointings.tolerance)
        if not len(starts):
            continue
        pointing = np.array([pointings.join(quaternion) for quaternion in quaternions])
        step = np.searchsorted(starts, events.time, "right") - 1
        known = (step >= 0) & (events.time < stops[step])
        burst, step, cells = _bursts(events.time)[known], step[known], _cells(events[known], instrument)
        label = pointing[step] * (burst.max(initial=0) + 1) + burst
        order = np.argsort(label, kind="stable")
        for rows in filter(len, np.split(order, np.flatnonzero(np.diff(label[order])) + 1)):
            key = (int(pointing[step[rows[0]]]), int(burst[rows[0]] and burst[rows[0]] + bursts_before))
            shape = (instrument.band_count, instrument.first_bins[-1])
            counts = csr_array((np.ones(len(rows), np.int32), tuple(cells[:, rows])), shape)
            summed = np.bincount(step[rows], minlength=len(starts)) @ quaternions
            if key in exposures:
                exposures[key].counts += counts
                exposures[key].quaternion_sum += summed
            else:
                exposures[key] = Exposure(key[0], key[1] > 0, counts, summed)
        bursts_before += burst.max(initial=0)
        if len(exposures) > 4 * MOST_EXPOSURES:
            exposures = _fullest(exposures)
    if not had_attitude:
        raise InputError("the files give no attitude for any event; give --attitude or --attitude-file")
    if not exposures:
        raise InputError("the instrument is slewing, or its attitude is lost, throughout these files")
    return list(_fullest(exposures).values())


class _Pointings:
    """Attitudes that count as the same. Each is known by the first of them."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance  # radians
        self._first = np.empty((0, 4))

    def join(self, quaternion: FloatArray) -> int:
        """Return the number of a quaternion's pointing, and give it that pointing's sign."""
        closeness = self._first @ quaternion
        if np.abs(closeness).max(initial=0) < np.cos(self.tolerance / 2):
            self._first = np.vstack([self._first, quaternion])
            return len(closeness)
        nearest = int(np.abs(closeness).argmax())
        quaternion *= np.sign(closeness[nearest])
        return nearest


def _fullest(exposures: dict[tuple[int, int], Exposure]) -> dict[tuple[int, int], Exposure]:
    ranked = sorted(exposures, key=lambda key: -exposures[key].counts.sum())
    kinds = ([key for key in ranked if exposures[key].is_burst == kind] for kind in (False, True))
    return {key: exposures[key] for keys in kinds for key in keys[:MOST_EXPOSURES]}


def _blocks(
    batches: Iterable[PhotonBatch], instrument: Instrument
) -> Iterator[tuple[Events, NDArray[np.void]]]:
    """Yield stretches of sorted events with their attitude records."""
    parts: list[Events] = []
    records: list[NDArray[np.void]] = []
    start = stop = held = 0.0
    for batch, events in clean_events(batches, instrument):
        if parts and (not stop - 1e-3 <= batch.start < start + _BLOCK_S or held > _BLOCK_EVENTS):
            yield Events.join(parts), np.concatenate(records)
            parts, records, held = [], [], 0
        start, stop, held = start if parts else batch.start, batch.stop, held + len(events)
        parts.append(events)
        records.append(batch.attitude)
    if parts:
        yield Events.join(parts), np.concatenate(records)


def _steps(
    records: NDArray[np.void], first: float, last: float, tolerance: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the starts, stops and quaternions of intervals of a known and nearly still attitude."""
    records = records[::-1][np.unique(records["time"][::-1], return_index=True)[1]]
    times, attitudes = records["time"], Rotation.from_quat(records["quaternion"])
    following = np.r_[times[1:], np.inf]
    until = np.minimum(following, records["valid_until"])
    turns = np.zeros((len(times), 3))
    if len(times) > 1:
        turns[:-1] = (attitudes[:-1].inv() * attitudes[1:]).as_rotvec()
    turns[(until < following - 1e-3) | (following - times > _LONGEST_INTERPOLATION_S)] = 0
    angles = np.linalg.norm(turns, axis=1)
    starts = np.where(angles > 0, times, np.maximum(times, first))
    spans = np.where(angles > 0, until, np.minimum(until, last + 1e-3)) - starts
    pieces = (angles / tolerance).astype(np.int64) + 1
    pieces[(spans <= 0) | (angles * _SHORTEST_STEP_S > tolerance * spans)] = 0
    if len(times) > 1 and angles[-2] > tolerance / 4 and spans[-1] < _LONGEST_INTERPOLATION_S:
        pieces[-1] = 0  # still turning, toward a record that is yet to come
    if not pieces.any():
        return np.empty(0), np.empty(0), np.empty((0, 4))
    record = np.repeat(np.arange(len(times)), pieces)
    share = 1 / pieces[record]
    done = (np.arange(len(record)) - (pieces.cumsum() - pieces)[record]) * share
    middles = attitudes[record] * Rotation.from_rotvec(turns[record] * (done + share / 2)[:, None])
    begins = starts[record] + spans[record] * done
    return begins, begins + spans[record] * share, middles.as_quat()


def _bursts(times: FloatArray) -> IntArray:
    """Return for each sorted time the number of the rate excess that holds it, or 0."""
    slot = ((times - times[0]) / _BURST_BIN_S).astype(np.int64)
    running = np.r_[0, np.bincount(slot).cumsum()]
    seconds = np.bincount((slot * _BURST_BIN_S).astype(np.int64))
    usual = np.median(seconds[seconds > 0]) * _BURST_BIN_S
    excesses = []
    for width in _BURST_WIDTHS:
        firsts = np.arange(0, len(running) - width, max(width // 4, 1))
        counts = running[firsts + width] - running[firsts]
        sigma = np.sqrt(2 * np.maximum(kl_div(counts, usual * width), 0))
        found = (sigma > _BURST_SIGMA) & (counts > _BURST_RISE * usual * width)
        excesses += [
            (each, first, first + width) for each, first in zip(sigma[found], firsts[found], strict=True)
        ]
    numbers, count = np.zeros(len(running), np.int64), 0
    for _, first, stop in sorted(excesses, reverse=True):
        if not numbers[first:stop].any():
            numbers[first:stop] = count = count + 1
    return np.asarray(numbers[slot])


def _cells(events: Events, instrument: Instrument) -> IntArray:
    """Return a row of bands and a row of bin numbers. An unknown energy counts in the lowest band."""
    band = np.searchsorted(instrument.band_edges_kev[1:-1], np.nan_to_num(events.energy), "right")
    columns = np.array([camera.detector.bins[0] for camera in instrument.cameras])[events.camera]
    return np.array([band, np.array(instrument.first_bins)[events.camera] + events.y * columns + events.x])
