"""The rolling background accumulators b: counts per cell over the last minutes, with bursts kept out.

Seconds are added to chunks, and chunks merge in pairs as they age. A few dozen images then reach back far
enough for the longest image-only search.
"""

from dataclasses import dataclass
from functools import reduce
from operator import iadd
from typing import Self

import numpy as np

from shadowgram.arrays import FloatArray, Int32Array, IntArray
from shadowgram.instrument.model import Instrument
from shadowgram.jit import bare_kernel
from shadowgram.trigger.history import History
from shadowgram.trigger.timeline import SECOND, Interval

CHUNK = 10 * SECOND
_LARGEST_CHUNK = 64 * CHUNK
_KEPT = 4 * _LARGEST_CHUNK
_RECENT = 600 * SECOND  # the background of a burst


@dataclass(eq=False)
class Tally:
    """Counts, and how long they were gathered."""

    counts: FloatArray  # [band, bin]
    exposure: FloatArray  # by bin: the counts of an average bin of its camera while this one was in use
    live_s: FloatArray  # by camera

    def __add__(self, other: Self) -> "Tally":
        return Tally(self.counts + other.counts, self.exposure + other.exposure, self.live_s + other.live_s)

    def __iadd__(self, other: Self) -> Self:
        self.counts += other.counts
        self.exposure += other.exposure
        self.live_s += other.live_s
        return self


class Accumulators:
    """A bin is gathered from the slot `usable_from` on, which `NoisyBins` moves as bins turn noisy."""

    def __init__(self, instrument: Instrument, history: History, usable_from: IntArray) -> None:
        self._instrument, self._history, self._usable_from = instrument, history, usable_from
        self._first_bins = np.array(instrument.first_bins)
        self._camera_of_bin = np.repeat(np.arange(len(instrument.cameras)), np.diff(self._first_bins))
        self._shape = (len(instrument.band_edges_kev) - 1, instrument.first_bins[-1])
        self.chunks: dict[Interval, Tally] = {}  # oldest first
        # The exposure of a bin in each camera, for the seconds in the history.
        self._gathered: dict[int, FloatArray] = {}
        self._stop = self.since = history.stop
        self._settled, self._settled_span = self._empty(), Interval(0, 0)

    def gather(self, start: int, is_quiet: bool = True) -> None:
        """Add the second that begins at slot `start`, if it is quiet."""
        self._stop = start + SECOND
        first = start // CHUNK * CHUNK
        span = Interval(first, first + CHUNK)
        if span not in self.chunks:
            self.chunks[span] = self._empty()
            self._age(first)
        if is_quiet and start >= self.since:
            self._add(self.chunks[span], start, 1)

    def exclude(self, interval: Interval) -> None:
        """Take the seconds that a burst touches back out."""
        for start in self._seconds_from(interval.start):
            if start < interval.stop:
                span = next(span for span in self.chunks if span.start <= start < span.stop)
                self._add(self.chunks[span], start, -1)
                if span.overlaps(self._settled_span):
                    self._add(self._settled, start, -1)
                del self._gathered[start]

    def forget(self, bins: IntArray) -> None:
        """Discard everything known of these bins."""
        for tally in (*self.chunks.values(), self._settled):
            tally.counts[:, bins] = tally.exposure[bins] = 0

    def restart(self, since: int) -> None:
        """Keep only what was gathered from the slot `since` on, because the sky has changed."""
        self.since, stop = max(since, self.since), self._stop
        seconds = [start for start in self._gathered if start >= max(since, self._history.oldest)]
        self.chunks, self._gathered = {}, {}
        self._settled, self._settled_span = self._empty(), Interval(0, 0)
        for start in seconds:
            self.gather(start)
        self._stop = stop

    def before(self, slot: int) -> Tally:
        """Return the recent background, up to the second that holds `slot`."""
        tally = self._settled + (next(reversed(self.chunks.values())) if self.chunks else self._empty())
        for start in self._seconds_from(slot):
            self._add(tally, start, -1)
        return tally

    @property
    def live_s(self) -> float:
        """The longest time that any camera has been gathered."""
        return float(sum((tally.live_s for tally in self.chunks.values()), np.zeros(1)).max())

    def on_and_off(self, interval: Interval) -> tuple[Tally, Tally]:
        """Return the chunks inside an interval, and those that give its background."""
        earliest = interval.start - max(_RECENT, interval.slots)
        on = (tally for span, tally in self.chunks.items() if interval.start <= span.start < interval.stop)
        off = (tally for span, tally in self.chunks.items() if earliest < span.stop <= interval.start)
        return reduce(iadd, on, self._empty()), reduce(iadd, off, self._empty())

    def adopt(self, tally: Tally, stop: int) -> None:
        """Take over a background that was gathered up to the slot `stop`, before this history began."""
        first = min(stop, self._history.stop) // CHUNK * CHUNK - CHUNK
        self.chunks[Interval(first, first + CHUNK)] = tally

    def _seconds_from(self, slot: int) -> list[int]:
        first = max(slot // SECOND * SECOND, self._history.oldest)
        return [start for start in range(first, self._stop, SECOND) if start in self._gathered]

    def _add(self, tally: Tally, start: int, sign: int) -> None:
        history, is_new = self._history, start not in self._gathered
        per_bin = self._gathered.setdefault(start, np.zeros(len(tally.live_s)))
        events = history.start_of(start), history.start_of(start + SECOND)
        _add_counts(
            history.cells,
            *events,
            self._usable_from,
            start,
            sign,
            self._camera_of_bin,
            tally.counts.ravel(),
            per_bin if is_new else per_bin.copy(),
        )
        _add_exposure(self._first_bins, self._usable_from, start, sign, is_new, per_bin, tally.exposure)
        tally.live_s += sign * history.live_s(Interval(start, start + SECOND))

    def _age(self, now: int) -> None:
        """Merge and drop old chunks, and sum the recent ones that are complete."""
        merged: dict[Interval, Tally] = {}
        for span, tally in self.chunks.items():
            while span.slots < _LARGEST_CHUNK:
                size = 2 * span.slots
                start = span.start // size * size
                if start + 2 * size > now:
                    break
                span = Interval(start, start + size)
            if span.stop > now - _KEPT:
                merged[span] = merged[span] + tally if span in merged else tally
        self.chunks = merged
        self._gathered = {
            start: level for start, level in self._gathered.items() if start >= self._history.oldest
        }

        # Counted in live time, so that the background outlasts a gap.
        self._settled, self._settled_span = self._empty(), Interval(now, now)
        for span in reversed(list(merged)[:-1]):
            if self._settled.live_s.max() * SECOND >= _RECENT:
                break
            self._settled += merged[span]
            self._settled_span = Interval(span.start, now)

    def _empty(self) -> Tally:
        return Tally(np.zeros(self._shape), np.zeros(self._shape[1]), np.zeros(len(self._first_bins) - 1))


@bare_kernel
def _add_counts(
    cells: Int32Array,
    first: int,
    stop: int,
    usable_from: IntArray,
    start: int,
    sign: int,
    camera_of_bin: IntArray,
    counts: FloatArray,
    by_camera: FloatArray,
) -> None:
    wrap, bins = len(cells) - 1, np.uint32(len(usable_from))
    for n in range(first, stop):
        cell = np.uint32(cells[np.uint64(n & wrap)])
        number = np.uint32(cell) % bins
        if usable_from[number] <= start:
            counts[cell] += sign
            by_camera[np.uint64(camera_of_bin[number])] += 1


@bare_kernel
def _add_exposure(
    first_bins: IntArray,
    usable_from: IntArray,
    start: int,
    sign: int,
    is_total: bool,
    per_bin: FloatArray,
    exposure: FloatArray,
) -> None:
    """Add `per_bin` to each camera's usable bins, after dividing it among them if it `is_total`."""
    for camera in range(len(per_bin)):
        first, stop = np.uint64(first_bins[camera]), np.uint64(first_bins[camera + 1])
        if is_total:
            usable = 0
            for number in range(first, stop):
                usable += usable_from[number] <= start
            # Rounded to a binary fraction, so that taking a second out again leaves no residue.
            per_bin[camera] = int(per_bin[camera] * 2**20 / max(usable, 1)) / 2**20
        amount = sign * per_bin[camera]
        for number in range(first, stop):
            exposure[number] += amount * (usable_from[number] <= start)
