"""Where the instrument pointed, and when it moved."""

import math
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from shadowgram.arrays import FloatArray

_KEPT_S = 1400.0  # longer than any interval that is imaged
_SEAM_S = 1e-3  # between records that are meant to touch


@dataclass
class _Record:
    time: float
    valid_until: float
    quaternion: FloatArray


class Pointing:
    """The stream's attitude records. A move is a turn of `tolerance_rad` from the last rest."""

    def __init__(self, boresight: tuple[float, float, float, float], tolerance_rad: float) -> None:
        self._boresight, self._tolerance_rad = Rotation.from_quat(boresight), tolerance_rad
        self._records: list[_Record] = []
        self.rest: FloatArray | None = None
        self.moves: deque[float] = deque()  # times that the trigger has yet to reach

    def receive(self, records: NDArray[np.void]) -> None:
        """Add a batch's records, of which some may be known already."""
        for time, valid_until, numbers in records.tolist():
            quaternion = np.array(numbers) / math.hypot(*numbers)
            last = self._records[-1] if self._records else None
            if last and time < last.time:
                continue
            if last and time <= last.valid_until + _SEAM_S and _angle(quaternion, last.quaternion) == 0:
                last.valid_until = max(valid_until, last.valid_until) if time == last.time else valid_until
                continue
            self._records.append(_Record(time, valid_until, quaternion))
            if self.rest is None:
                self.rest = quaternion
            elif _angle(quaternion, self.rest) > self._tolerance_rad:
                self.rest = quaternion
                self.moves.append(time)

    def has_reported(self, before: float) -> bool:
        """Return whether the stream has ever given an attitude."""
        return bool(self._records) and self._records[0].time < before

    def forget_before(self, now: float) -> None:
        """Drop records that no interval can reach any more."""
        del self._records[: max(self._index(now - _KEPT_S), 0)]

    def during(self, start: float, stop: float, dead_s: float = 0.0) -> Rotation | None:
        """Return the mean rotation from instrument to ICRS; None if it is unknown or moving at any time.

        It may be unknown for `dead_s`, the part of the interval in which no photons were taken.
        """
        records = self._records[max(self._index(start), 0) : self._index(stop - 1e-9) + 1]
        if not records:
            return None
        ends = np.minimum([*(record.time for record in records[1:]), stop], [r.valid_until for r in records])
        held = np.maximum(ends - np.maximum([record.time for record in records], start), 0)
        if held.sum() <= 0 or held.sum() < stop - start - dead_s - _SEAM_S * len(records):
            return None
        rotations = Rotation.from_quat(np.array([record.quaternion for record in records])[held > 0])
        if len(rotations) == 1:
            return rotations[0] * self._boresight
        mean = rotations.mean(held[held > 0])
        is_still = (rotations * mean.inv()).magnitude().max() <= 2 * self._tolerance_rad
        return mean * self._boresight if is_still else None

    def _index(self, time: float) -> int:
        return bisect_right(self._records, time, key=lambda record: record.time) - 1


def _angle(first: FloatArray, second: FloatArray) -> float:
    """Return the rotation between two unit quaternions, of which q and -q are the same."""
    return 4 * math.asin(min(math.dist(first, second), math.dist(first, -second)) / 2)
