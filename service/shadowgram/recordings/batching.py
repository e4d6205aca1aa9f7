"""From an event list, nearly in order, to batches that cover its good time."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError
from shadowgram.recordings import goodtime
from shadowgram.recordings.events import Events, cut
from shadowgram_protocol.batch import ATTITUDE, PhotonBatch

# Rows are sorted within this many. A count, unlike a time, is not fooled by one absurd time tag.
SORTED_ROWS = 200_000
LONGEST_SILENCE_S = 100.0
_SHORTEST_GAP_S = 0.05
_GAP_IN_MEDIANS = 50  # at a steady rate, fewer than one wait in 10^9 is so long
_NEIGHBOURS = 32


class Batcher:
    """One stream, which may come from several files. Without stated good time, long silences are dead."""

    def __init__(
        self, epoch_tai_ns: int | None, states_good_time: bool, batch_s: float, dropped: Counter[str]
    ) -> None:
        self.epoch_tai_ns, self.states_good_time = epoch_tai_ns, states_good_time
        self.attitude: NDArray[np.void] = np.empty(0, ATTITUDE)
        self.good = np.empty((0, 2)) if states_good_time else np.array([[-np.inf, np.inf]])
        self._batches_sent = self._events_sent = 0
        self._batch_s, self._dropped = batch_s, dropped
        self._held = Events.join([])
        self._sent_until = -np.inf
        self._recent = np.empty(0)  # times just before those held

    def add(self, events: Events, path: Path) -> Iterator[PhotonBatch]:
        """Take more events, and yield the batches that no later row can change."""
        late = events.time < self._sent_until
        if late.sum() > max(100, len(events) // 100):
            raise InputError(
                f"{path}: events at {events.time[late][0]} s come after those at {self._sent_until} s; "
                "sort the rows by time, or split the file where its clock steps back"
            )
        self._dropped["out_of_order"] += int(late.sum())
        self._held = Events.join([self._held, events[~late] if late.any() else events])
        if len(self._held) > SORTED_ROWS:
            yield from self._release(self._held.time[-SORTED_ROWS])

    def finish(self, path: Path) -> Iterator[PhotonBatch]:
        """Yield the remaining batches."""
        if len(self._held):
            yield from self._release(np.inf)
        if not self._events_sent:
            raise InputError(f"{path}: no event lies in good time")

    def _release(self, until: float) -> Iterator[PhotonBatch]:
        count = int(np.searchsorted(self._held.time, until))
        events = self._held[:count]
        times = np.concatenate([self._recent, self._held.time[: count + _NEIGHBOURS]])
        good = goodtime.without(self.good, _silences(times, self.states_good_time))
        sent = 0
        for start, stop in goodtime.within(good, self._sent_until, until):
            if stop > np.nextafter(start, np.inf):  # not just a stray time tag between two silences
                header = {"epoch_tai_ns": self.epoch_tai_ns, "tense": "archival"}
                for batch in cut(
                    events.between(start, stop), start, stop, self._batch_s, self.attitude, **header
                ):
                    sent += len(batch)
                    yield replace(batch, sequence=self._batches_sent)
                    self._batches_sent += 1
        self._events_sent += sent
        self._dropped["outside_good_time"] += count - sent
        self._recent = times[: len(self._recent) + count][-_NEIGHBOURS:]
        self._held, self._sent_until = self._held[count:], until


def _silences(times: FloatArray, states_good_time: bool) -> FloatArray:
    """Return the dead intervals before, between and after sorted `times`."""
    times = times[np.r_[True, times[1:] > times[:-1]]]
    waits = np.diff(times)
    dead = waits > LONGEST_SILENCE_S
    if not states_good_time and len(waits) > 2 * _NEIGHBOURS:
        suspects = np.flatnonzero(waits > _SHORTEST_GAP_S)
        windows = np.lib.stride_tricks.sliding_window_view(waits, _NEIGHBOURS)
        # The slower side decides, so that the end of a burst is not taken for a gap.
        before, after = (
            np.median(windows[np.clip(first, 0, len(windows) - 1)], axis=1)
            for first in (suspects - _NEIGHBOURS, suspects + 1)
        )
        dead[suspects] |= waits[suspects] > _GAP_IN_MEDIANS * np.maximum(before, after)
    margin = LONGEST_SILENCE_S if states_good_time else 0.0
    starts = np.nextafter(np.r_[-np.inf, times[:-1][dead], times[-1] + margin], np.inf)
    starts[0] = -np.inf
    return np.column_stack([starts, np.r_[times[0] - margin, times[1:][dead], np.inf]])
