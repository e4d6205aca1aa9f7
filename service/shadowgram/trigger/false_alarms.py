"""From the chance of one test to the rate of false alarms.

The allowed rate is shared among the searches. Each image is an independent draw, because its test holds the
total counts fixed, so a search's false-alarm rate is the chance of one image times the rate at which it takes
them.
"""

import math
from collections import deque

from shadowgram.trigger.agenda import BLIND_WINDOWS, SLOW_WINDOWS, images_hz
from shadowgram.trigger.timeline import SECOND

_RATE_SHARE, _SLOW_SHARE, _BLIND_SHARE = 0.7, 0.2, 0.1
_MEMORY = 3600 * SECOND
_HEAD_START = 600 * SECOND  # a stream is taken to have been quiet this long before it began
_MAX_REMEMBERED = 4096
_WINDOWS_PER_CHANNEL_HZ = 900.0  # independent ones, measured with `shadowgram study far`
REFITTED_TRIALS = 30.0  # intervals, in effect, to choose from when one is fitted to a peak

SLOW_TRIALS_HZ = images_hz(SLOW_WINDOWS) / _SLOW_SHARE
BLIND_TRIALS_HZ = REFITTED_TRIALS * images_hz(BLIND_WINDOWS) / _BLIND_SHARE


class RateTrials:
    """The rate excesses that were imaged in vain in the last hour.

    They measure how often noise, and whatever else the orbit brings, asks for an image. A strong excess is
    rare among them and needs less from the mask than a weak one: the one of rank k gets a share 1 / k of the
    allowance.
    """

    def __init__(self, start: int) -> None:
        self._start = start - _HEAD_START
        self._trials: deque[tuple[int, float]] = deque()

    def record(self, now: int, sigma: float) -> None:
        """Count an excess that the mask did not confirm."""
        self._trials.append((now, sigma))
        if len(self._trials) > _MAX_REMEMBERED:
            self._start = self._trials.popleft()[0]

    def trials_hz(self, now: int, sigma: float) -> float:
        """Return what turns the chance of the image of an excess of `sigma` into a false-alarm rate."""
        start = max(self._start, now - _MEMORY)
        while self._trials and self._trials[0][0] < start:
            self._trials.popleft()
        rank = 1 + sum(other >= sigma for _, other in self._trials)
        harmonic = math.log(len(self._trials) + 1.5) + 0.5772
        return rank * harmonic * SECOND / max(now - start, 1) / _RATE_SHARE


def excess_far_hz(sigma: float, channels: int) -> float:
    """Return how often Poisson noise gives an excess of `sigma` in the rate search."""
    return 0.5 * math.erfc(sigma / math.sqrt(2)) * channels * _WINDOWS_PER_CHANNEL_HZ
