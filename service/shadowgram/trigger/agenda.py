"""Which intervals are imaged, and when."""

from dataclasses import dataclass
from typing import NamedTuple

from shadowgram.trigger.accumulators import CHUNK
from shadowgram.trigger.rates import Excess
from shadowgram.trigger.timeline import SECOND, TICK, Interval, next_tick
from shadowgram.trigger.windows import LONGEST

# Windows that are imaged at every half of their length: the slow ones always, and the blind ones
# while the rates are too restless to point at a burst.
SLOW_WINDOWS = tuple(CHUNK * 2**power for power in range(1, 8))
BLIND_WINDOWS = (SECOND // 2, 2 * SECOND, 8 * SECOND)

_PATIENCE = SECOND // 2  # for more photons, when those so far leave the position in doubt
_URGENT_SIGMA = 7.0  # an excess this strong is imaged while it still grows
_GROWTH = 1.3  # and again each time it has grown by this much
_NESTED = 4  # an excess this many times shorter than another may be another burst


def windows_ending(now: int, lengths: tuple[int, ...]) -> list[Interval]:
    """Return the scheduled windows that end now, shortest first."""
    return [Interval(now - length, now) for length in lengths if now % (length // 2) == 0]


def images_hz(lengths: tuple[int, ...]) -> float:
    """Return how many images a schedule takes each second."""
    return sum(2 * SECOND / length for length in lengths)


class Due(NamedTuple):
    """An excess to image."""

    excess: Excess
    is_over: bool
    is_outgrown: bool  # it is part of a stronger one that is not over
    may_resume: bool  # it ended so lately that more of it may yet come


@dataclass
class _Entry:
    excess: Excess
    imaged_sigma: float = 0.0
    is_done: bool = False
    is_postponed: bool = False

    @property
    def passes_at(self) -> int:
        """The time by which an excess that has not grown is taken to be over."""
        interval = self.excess.interval
        wait = max(_PATIENCE if self.is_postponed else TICK, interval.slots // 4)
        return next_tick(interval.stop + wait)

    def is_outgrown_by(self, other: "_Entry") -> bool:
        """Return whether this is part of a stronger excess that is not over."""
        mine, theirs = self.excess, other.excess
        return not other.is_done and theirs.sigma > mine.sigma and theirs.interval.overlaps(mine.interval)


class Agenda:
    """Follows each rate excess as it grows, so that it is imaged early, then at its best, and no more."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    @property
    def next_time(self) -> int | None:
        """When an excess will next be over."""
        return min((entry.passes_at for entry in self._entries if not entry.is_done), default=None)

    def add(self, excess: Excess) -> None:
        """Note an excess. If it is one already known, the more significant account of it is kept."""
        interval = excess.interval
        same = [
            entry
            for entry in self._entries
            if entry.excess.interval.overlaps(interval)
            and entry.excess.interval.slots < _NESTED * interval.slots
        ]
        if any(excess.sigma <= entry.excess.sigma * (1.1 if entry.is_done else 1.0) for entry in same):
            return
        grown = [entry for entry in same if not entry.is_done]
        self._entries = [entry for entry in self._entries if not any(entry is other for other in grown)]
        self._entries.append(_Entry(excess, max((entry.imaged_sigma for entry in grown), default=0.0)))

    def due(self, now: int, is_last_call: bool = False) -> list[Due]:
        """Return the excesses to image now, strongest first."""
        due = []
        for entry in sorted(self._entries, key=lambda entry: -entry.excess.sigma):
            is_over, sigma = is_last_call or now >= entry.passes_at, entry.excess.sigma
            if not entry.is_done and (is_over or sigma >= max(_URGENT_SIGMA, _GROWTH * entry.imaged_sigma)):
                entry.imaged_sigma, entry.is_done = sigma, is_over
                is_outgrown = any(entry.is_outgrown_by(other) for other in self._entries)
                may_resume = not is_last_call and now < entry.excess.interval.stop + _PATIENCE
                due.append(Due(entry.excess, is_over, is_outgrown, may_resume or not is_over))
        self._entries = [entry for entry in self._entries if entry.excess.interval.stop > now - LONGEST]
        return due

    def postpone(self, excess: Excess) -> None:
        """Have an excess imaged once more, when it has had time to resume."""
        for entry in self._entries:
            if entry.excess is excess:
                entry.is_done, entry.is_postponed = False, True

    def reconsider(self, since: int) -> None:
        """Forget the excesses that end after `since`. What is left of them in the rates will be found again."""
        self._entries = [entry for entry in self._entries if entry.excess.interval.stop <= since]
