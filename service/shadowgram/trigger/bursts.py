"""A confirmed burst, followed through its own mask-weighted light curve."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.trigger.imaging import Direction
from shadowgram.trigger.rates import Excess
from shadowgram.trigger.timeline import SECOND, Interval, next_tick

_STILL_ON_SIGMA = 3.3
_NOTICEABLE_SIGMA = 5.0
_VALLEY = 0.25  # of the fainter pulse's rate, below which the time between two pulses parts them
_MARGIN_SIGMA_SQUARED = 8.0  # of a burst's signal, within which noise decides where its interval ends
_SHORTEST_WAIT = SECOND // 2


@dataclass(eq=False)
class Burst:
    """A burst is `open` while it is followed, then `closed`; one too long to follow is `slow`."""

    trigger: Interval
    excess: Excess | None  # None if the image alone found it
    far_hz: float
    trials_hz: float  # of the search that found it
    direction: Direction
    spectrum: FloatArray
    best: Interval  # the interval that gives the best position
    extent: Interval  # all the time in which it was seen
    earliest: int  # before which its photons would be an earlier burst's
    state: Literal["open", "closed", "slow"]
    sigma: float = 0.0  # of the mask-weighted light curve over `best`
    rate_hz: float = 0.0
    published: Interval | None = None
    published_sigma: float = 0.0
    checked_at: int = 0
    id: str = ""
    records: int = 0

    def quiet_slots(self, gap_s: float) -> int:
        """Return how long the burst must go unseen to be over. A faint or a long one needs longer."""
        share = max(
            min((_NOTICEABLE_SIGMA / max(self.sigma, 1)) ** 2, 1) * self.best.slots, self.best.slots / 4
        )
        return round(max(gap_s * SECOND, share))

    def best_with_margin(self, now: int) -> Interval:
        """Return `best`, widened by the doubt in its ends.

        They were chosen to favour the present direction, and without a margin would make it too sure.
        """
        margin = round(self.best.slots * min(_MARGIN_SIGMA_SQUARED / max(self.sigma, 1) ** 2, 0.1))
        start = max(self.best.start - margin, min(self.earliest, self.best.start))
        return Interval(start, min(self.best.stop + margin, now))

    def is_continued_by(self, later: Interval, gap_s: float) -> bool:
        """Return whether more emission from this direction follows too closely to be another burst."""
        return later.start <= self.extent.stop + max(self.quiet_slots(gap_s), later.slots // 4)

    def reopen(self, until: int) -> None:
        """Follow the burst again, as it has been seen up to the slot `until`."""
        self.state, self.extent = "open", Interval(self.extent.start, max(self.extent.stop, until))

    def next_check(self, gap_s: float) -> int:
        """Return when to look at the light curve again."""
        later = self.checked_at + max(_SHORTEST_WAIT, (self.checked_at - self.extent.start) // 2)
        return next_tick(max(min(later, self.extent.stop + self.quiet_slots(gap_s)), self.checked_at + 1))


class LightCurve:
    """Photons weighted by how much more open their bin is than the average: only one direction adds up."""

    def __init__(self, span: Interval, sums: FloatArray) -> None:
        self._start, self._signal, self._variance = span.start, sums[0], sums[1]

    def sigma(self, interval: Interval) -> float:
        """Return the source's significance, with its own counts as part of the noise."""
        return float(self._sigma(interval.start - self._start, interval.stop - self._start))

    def best_interval(self, around: Interval) -> Interval:
        """Return the most significant interval, by moving the ends of `around` in turn."""
        start, stop = around.start - self._start, around.stop - self._start
        for _ in range(2):
            stop = start + 1 + int(self._sigma(start, np.s_[start + 1 :]).argmax())
            start = stop - 1 - int(self._sigma(np.s_[stop - 1 :: -1], stop).argmax())
        return Interval(self._start + start, self._start + stop)

    def seen_until(self, since: int) -> int:
        """Return the end of the source's emission after the slot `since`, or `since` if there is none."""
        start = since - self._start
        while start + 1 < len(self._signal):
            sigma = self._sigma(start, np.s_[start + 1 :])
            if sigma.max() < _STILL_ON_SIGMA:
                break
            start += 1 + int(sigma.argmax())
        return self._start + start

    def rises_again(self, pulse: Interval, quiet: int) -> bool:
        """Return whether the source all but stopped for `quiet` slots after `pulse`, and then came back."""
        first, stop, end = pulse.start - self._start, pulse.stop - self._start, len(self._signal) - 1
        if stop + quiet >= end:
            return False
        again = stop + int(self._sigma(np.s_[stop:end], end).argmax())
        last = again + 1 + int(self._sigma(again, np.s_[again + 1 :]).argmax())
        again = stop + int(self._sigma(np.s_[stop:last], last).argmax())
        if again - stop < quiet or self._sigma(again, last) < _NOTICEABLE_SIGMA:
            return False
        before, between, after = np.diff(self._signal[[first, stop, again, last]]) / np.diff(
            [first, stop, again, last]
        )
        return bool(between < _VALLEY * min(before, after))

    def _sigma(self, start: int | slice, stop: int | slice) -> FloatArray:
        variance = self._variance[stop] - self._variance[start]
        sigma: FloatArray = (self._signal[stop] - self._signal[start]) / np.sqrt(
            np.maximum(variance, 0) + 1e-30
        )
        return sigma
