"""The recent photons, each with the attitude of its own moment."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.inference.exposure import Slice
from shadowgram.instrument.geometry import Geometry
from shadowgram.trigger.photons.attitude import Pointing, Stretch
from shadowgram.trigger.photons.history import History
from shadowgram.trigger.timeline import Interval

# Shares of the resolution by which the instrument may turn. The first blurs nothing that is searched for,
# and the second costs a peak about 5% of its height.
STILL, COARSEST = 1 / 4, 1 / 2


class Counts(NamedTuple):
    """The counts of an interval, in the instrument frame of its middle."""

    interval: Interval
    slices: list[Slice]
    attitude: FloatArray  # from that frame into the sky's


@dataclass(frozen=True, eq=False)
class Photons:
    """The history and the attitude of one stream."""

    geometry: Geometry
    history: History
    pointing: Pointing

    @classmethod
    def starting(cls, geometry: Geometry, start: int) -> "Photons":
        """Return the photons of a stream that begins at the slot `start`."""
        instrument, tolerance = geometry.instrument, STILL * geometry.resolution_rad
        return cls(geometry, History(instrument, start), Pointing(instrument.boresight_quaternion, tolerance))

    def stretches(self, interval: Interval, now: int, step: float = STILL) -> list[Stretch]:
        """Return an interval cut wherever the instrument has turned by `step` times its resolution."""
        return self.pointing.stretches(interval, step * self.geometry.resolution_rad, now)

    def counts(self, interval: Interval, now: int, step: float, most: int) -> Counts:
        """Return the counts in at most `most` slices: coarser than `step` if need be, then only the last."""
        stretches = self.stretches(interval, now, step)
        if len(stretches) > most:
            stretches = self.stretches(interval, now, min(1.1 * step * len(stretches) / most, COARSEST))[
                -most:
            ]
        interval, history = Interval(stretches[0].interval.start, interval.stop), self.history
        if len(stretches) == 1:
            return Counts(
                interval,
                [Slice(*history.cells_in(interval), history.live_s(interval))],
                stretches[0].attitude,
            )
        middle = self.pointing.at(sum(interval) / 2, now)
        slices = [
            Slice(*history.cells_in(part), history.live_s(part), its.T @ middle) for part, its in stretches
        ]
        return Counts(interval, slices, middle)

    def held(self, interval: Interval) -> Interval:
        """Return the part of an interval that the history still has."""
        start = max(interval.start, self.history.oldest)
        return Interval(start, max(interval.stop, start))

    def attitude_if_valid(self, interval: Interval, now: int) -> FloatArray | None:
        """Return the attitude in the middle of an interval if the stream vouches for it."""
        is_valid = self.pointing.is_valid(
            interval, now, interval.seconds - float(self.history.live_s(interval).max())
        )
        return self.pointing.at(sum(interval) / 2, now) if is_valid else None

    def sky_attitude(self, counts: Counts, now: int) -> FloatArray | None:
        """Return the attitude of `counts` if the stream vouches for it."""
        dead_s = counts.interval.seconds - float(
            np.sum([each.live_s for each in counts.slices], axis=0).max()
        )
        return counts.attitude if self.pointing.is_valid(counts.interval, now, dead_s) else None
