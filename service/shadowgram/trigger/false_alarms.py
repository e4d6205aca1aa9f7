"""From the chance of one test to the rate of false alarms.

The allowed rate is shared among the searches. Each image is an independent draw, because its test holds the
total counts fixed, so a search's false-alarm rate is the chance of one image times the rate at which it takes
them.
"""

import math
from collections import deque

import numpy as np

from shadowgram.trigger.agenda import BLIND_WINDOWS, SLOW_WINDOWS, images_hz
from shadowgram.trigger.timeline import SECOND

_RATE_SHARE, _SLOW_SHARE, _BLIND_SHARE = 0.7, 0.2, 0.1
_MEMORY = 3600 * SECOND
_MAX_REMEMBERED = 1024
_FIRST_SAVINGS_S, _MOST_SAVINGS_S = 600.0, 3600.0
_TURNOVER = 2.0  # times an hour that the savings are spent; what is never spent is sensitivity lost
_LARGEST_SHARE = 0.5
_GROWING_SHARE = 0.25  # an excess that still grows will be imaged again
_WINDOWS_PER_CHANNEL_HZ = 900.0  # independent ones, measured with `shadowgram study far`
REFITTED_TRIALS = 30.0  # intervals, in effect, to choose from when one is fitted to a peak

SLOW_TRIALS_HZ = images_hz(SLOW_WINDOWS) / _SLOW_SHARE
BLIND_TRIALS_HZ = REFITTED_TRIALS * images_hz(BLIND_WINDOWS) / _BLIND_SHARE


class RateTrials:
    """The rate search's allowance of false alarms, kept as an account in seconds of live time.

    Every excess that is imaged in vain spends some of it, so no orbit can overdraw it, however restless. A
    strong excess is rare and needs less from the mask than a weak one: the one that ranks k among those of
    the last hour is allowed a share in proportion to 1 / k.
    """

    def __init__(self, far_hz: float) -> None:
        self._certain_s = 1 / (_RATE_SHARE * far_hz)  # an allowance with which any image passes
        self._savings_s = _FIRST_SAVINGS_S
        self._trials: deque[tuple[int, float]] = deque(maxlen=_MAX_REMEMBERED)

    def earn(self, live_s: float, now: int) -> None:
        """Add the live time of the second that has just ended."""
        self._savings_s = min(self._savings_s + live_s, _MOST_SAVINGS_S)
        while self._trials and self._trials[0][0] < now - _MEMORY:
            self._trials.popleft()

    def trials_hz(self, sigma: float, is_over: bool) -> float:
        """Return what turns the chance of the image of an excess of `sigma` into a false-alarm rate."""
        return 1 / (_RATE_SHARE * self._allowance_s(sigma, is_over))

    def spend(self, sigma: float, is_over: bool, now: int) -> None:
        """Pay for the image of an excess that held no source."""
        self._savings_s -= self._allowance_s(sigma, is_over)
        if is_over:
            self._trials.append((now, sigma))

    def _allowance_s(self, sigma: float, is_over: bool) -> float:
        rank = 1 + sum(other >= sigma for _, other in self._trials)
        all_ranks = math.log(len(self._trials) + 4) + np.euler_gamma
        share = min(_TURNOVER / (rank * all_ranks), _LARGEST_SHARE)
        return min(self._savings_s * share, self._certain_s) * (1.0 if is_over else _GROWING_SHARE)


def excess_far_hz(sigma: float, channels: int) -> float:
    """Return how often Poisson noise gives an excess of `sigma` in the rate search."""
    return 0.5 * math.erfc(sigma / math.sqrt(2)) * channels * _WINDOWS_PER_CHANNEL_HZ
