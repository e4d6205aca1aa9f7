"""Light curves, their background forecasts, and the excesses found in them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from shadowgram.arrays import BoolArray, FloatArray, Int32Array, IntArray
from shadowgram.instrument.model import Instrument
from shadowgram.jit import bare_kernel
from shadowgram.trigger import forecast, windows
from shadowgram.trigger.channels import channels_of
from shadowgram.trigger.history import History
from shadowgram.trigger.timeline import KEPT_SECONDS, LIVE_UNITS, RING, SECOND, Interval

_RESTLESS_VARIANCE = 4.0  # times Poisson's, in one second; enough to hide a burst from the rates


@dataclass(frozen=True)
class Excess:
    """More counts than expected, in one channel."""

    interval: Interval
    channel: int
    sigma: float
    counts: float
    expected: float


class Rates:
    """The channels' light curves as running sums. Dead, masked and burst time adds no exposure."""

    def __init__(self, instrument: Instrument, history: History) -> None:
        self.channels = channels_of(instrument)
        self._history, self._first_bins = history, instrument.first_bins
        count = len(self.channels.bands)
        self._curves = windows.Curves(
            np.zeros((RING, count), np.int64),
            np.zeros((RING, count), np.int64),
            np.zeros((KEPT_SECONDS, count, forecast.FIELDS)),
        )
        self._oldest = self._stop = history.stop
        self._found, self._work = np.zeros((windows.SCALES, windows.FIELDS)), np.empty((2, KEPT_SECONDS))
        self._set_aside: list[Interval] = []
        self.use_bins(instrument.live)

    def use_bins(self, usable: BoolArray, since: int | None = None) -> None:
        """Count only these bins, from now on or again from the slot `since`."""
        channels = self.channels
        self._group = np.where(usable, channels.group_of_cell, len(channels.members)).astype(np.int32).ravel()
        share = np.add.reduceat(channels.area * usable, self._first_bins[:-1], axis=1).T
        self._exposure_per_unit = np.rint(share * forecast.EXPOSURE_UNITS / (SECOND * LIVE_UNITS)).astype(
            np.int64, "C"
        )
        if since is not None:
            self._stop = since = max(since, self._history.oldest)
            self.catch_up()
            for interval in self._set_aside:
                self._remove(interval)
            self._forecast_from(since)

    def catch_up(self) -> None:
        """Add the slots that the history has gained."""
        history, tally = self._history, np.empty(len(self.channels.members) + 1, np.int64)
        photons = (history.cells, history.first_event, history.live)
        meaning = (self._group, self.channels.members, self._exposure_per_unit)
        _count(*photons, *meaning, self._stop, history.stop, self._curves, tally)
        self._stop = history.stop

    def begin_second(self) -> None:
        """Forecast the background of the second that starts where the curves end."""
        self._oldest = max(self._oldest, self._stop - RING + 2 * SECOND)
        self._set_aside = [interval for interval in self._set_aside if interval.stop > self._history.oldest]
        self._forecast_from(self._stop - 1)

    def skip_to(self, start: int) -> None:
        """Start anew after a long gap, with the last levels as a doubtful guess."""
        levels = self.levels
        self._oldest = self._stop = start
        self.levels = levels

    @property
    def levels(self) -> FloatArray:
        """Each channel's background rate now; zero until it is known."""
        levels: FloatArray = self._curves.forecast[
            self._stop // SECOND % KEPT_SECONDS, :, forecast.LEVEL
        ].copy()
        return levels

    @levels.setter
    def levels(self, levels: FloatArray) -> None:
        self._curves.forecast[(self._stop // SECOND - 1) % KEPT_SECONDS, :, forecast.LEVEL] = levels
        self.begin_second()

    def set_aside(self, interval: Interval) -> None:
        """Treat an interval as dead time, so that it is neither background nor found again."""
        self._set_aside.append(interval)
        self._remove(interval)
        self._forecast_from(max(interval.start, self._oldest))

    def search(self, now: int, until: int, threshold: float) -> tuple[int, list[Excess]]:
        """Search from `now` to the first tick with an excess, or `until`. Returns that time and those."""
        now = windows.scan(self._curves, self._oldest, now, until, threshold, self._found)
        return now, [
            Excess(Interval(int(start), int(stop)), int(channel), sigma, counts, expected)
            for start, stop, channel, sigma, counts, expected in self._found.tolist()
            if sigma > 0
        ]

    def excess(self, interval: Interval, channel: int) -> Excess:
        """Return what one channel holds in a recent interval."""
        return Excess(interval, channel, *windows.judge(self._curves, self._oldest, *interval, channel))

    def is_restless(self, now: int) -> bool:
        """Return whether the total rate varies so much that a burst could hide in it."""
        row = self._curves.forecast[now // SECOND % KEPT_SECONDS, self.channels.everything]
        return bool(
            row[forecast.VARIANCE] > 0
            and row[forecast.SCATTER] ** 2 * row[forecast.LEVEL] > _RESTLESS_VARIANCE
        )

    def _remove(self, interval: Interval) -> None:
        start = max(interval.start, self._oldest)
        for sums in (self._curves.counts, self._curves.exposure):
            _remove(sums, start, max(interval.stop, start), self._stop)

    def _forecast_from(self, slot: int) -> None:
        counts, exposure, forecasts = self._curves
        for second in range(slot // SECOND + 1, self._stop // SECOND + 1):
            forecast.update_forecast(counts, exposure, self._oldest, second, forecasts, self._work)


@bare_kernel
def _count(
    cells: Int32Array,
    first_event: IntArray,
    live: NDArray[np.int16],
    group: Int32Array,
    members: BoolArray,
    exposure_per_unit: IntArray,
    start: int,
    stop: int,
    curves: windows.Curves,
    tally: IntArray,
) -> None:
    counts, exposure, wrap = curves.counts, curves.exposure, len(cells) - 1
    for slot in range(start, stop):
        this, following = np.uint64(slot & (RING - 1)), np.uint64((slot + 1) & (RING - 1))
        for number in range(len(tally)):
            tally[number] = 0
        for n in range(first_event[this], first_event[following]):
            tally[np.uint32(group[np.uint32(cells[np.uint64(n & wrap)])])] += 1
        for channel in range(counts.shape[1]):
            counts[following, channel], exposure[following, channel] = (
                counts[this, channel],
                exposure[this, channel],
            )
        for number in range(len(members)):
            if tally[number]:
                for channel in range(counts.shape[1]):
                    counts[following, channel] += tally[number] * members[number, channel]
        for camera in range(live.shape[1]):
            for channel in range(counts.shape[1]):
                exposure[following, channel] += live[this, camera] * exposure_per_unit[camera, channel]


@bare_kernel
def _remove(sums: IntArray, start: int, stop: int, end: int) -> None:
    """Take what lies between `start` and `stop` out of running sums that reach to `end`."""
    first, last = start % RING, stop % RING
    for slot in range(end, start, -1):
        row, taken = sums[slot % RING], sums[last if slot > stop else slot % RING]
        for channel in range(len(row)):
            row[channel] -= taken[channel] - sums[first, channel]
