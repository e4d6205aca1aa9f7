"""Which intervals get an image. There is time for a few dozen, which must stand for them all."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from shadowgram.arrays import FloatArray, IntArray
from shadowgram.targeted.mixture import FAINTEST_SIGMA
from shadowgram.targeted.rates import Trials

_DOUBTED, _DOUBTED_ODDS = 0.1, 4.0  # this share of the weight trusts no log odds above these
_CANDIDATES = 4000  # the likeliest trials, which hold nearly all the weight
_ALIKE = 0.8  # the correlation from which one interval's image can stand for another's
_SAME = 1e-3  # by which it falls short of 1, for a second image to show nothing new


class Sampler:
    """Weighs intervals by the rates alone, so that the choice says nothing of their images' noise."""

    def __init__(self, trials: Trials, mixes: FloatArray) -> None:
        self._overlaps = mixes.T @ mixes
        expected = np.maximum(trials.sigma, FAINTEST_SIGMA / trials.noise)
        log_odds = expected * trials.sigma - expected**2 / 2
        # A spike that is no burst must not take all the weight from one that is.
        trusting, doubting = (its + trials.log_prior for its in (log_odds, log_odds.clip(max=_DOUBTED_ODDS)))
        share = (1 - _DOUBTED) * np.exp(trusting - logsumexp(trusting))
        share += _DOUBTED * np.exp(doubting - logsumexp(doubting))
        self._trials, self._candidates = trials, np.argsort(-share, kind="stable")[:_CANDIDATES]
        self._share = share[self._candidates] + 1e-300
        self._first, self._stop = trials.first[self._candidates], trials.stop[self._candidates]
        self._spectrum = trials.spectrum[self._candidates]

    def __iter__(self) -> Iterator[int]:
        """Yield trials, each the one with the most weight that those before it leave unexplained."""
        unlike = np.ones(len(self._share))
        while unlike.max() > _SAME:
            yield (trial := int(self._candidates[(self._share * unlike * (unlike > _SAME)).argmax()]))
            unlike = np.minimum(unlike, 1 - self._likeness(np.array([trial]))[0])

    def log_shares(self, imaged: IntArray) -> FloatArray:
        """Return the weights of these trials, once every other has given its own to the one most like it."""
        likeness = self._likeness(imaged)
        held = np.bincount(likeness.argmax(axis=0), self._share * (likeness.max(axis=0) >= _ALIKE))
        return np.log(held) - math.log(held.sum())

    def _likeness(self, some: IntArray) -> FloatArray:
        """Return the correlation of their noise with each candidate's, [trial, candidate]."""
        first, stop = self._trials.first[some, None], self._trials.stop[some, None]
        shared = (np.minimum(stop, self._stop) - np.maximum(first, self._first)).clip(0)
        overlap = self._overlaps[self._trials.spectrum[some, None], self._spectrum]
        likeness: FloatArray = overlap * shared / np.sqrt((stop - first) * (self._stop - self._first))
        return likeness
