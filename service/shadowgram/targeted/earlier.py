"""Real bursts in the off-source time, which must not pass for the background's own restlessness."""

import math

import numpy as np
from scipy.special import logsumexp

from shadowgram.inference.imaging import SkyImage
from shadowgram.inference.trials import chance_of_peak
from shadowgram.targeted.curves import NEAR, LightCurve, Sums
from shadowgram.targeted.directions import nodes_of, sigma_at_nodes, unskewed
from shadowgram.targeted.intervals import SHORTEST, score_of, starts
from shadowgram.targeted.observer import Observer
from shadowgram.trigger.timeline import SECOND, Interval

_SURELY_CODED = 1e-3  # the chance of a peak
_CODED_LOG_ODDS, _UNCODED_LOG_ODDS = 0.0, -5.0
MISTAKEN = 0.3  # at most this share of faint uncoded excesses is set aside, so the rest count the more
_DURATIONS = [base << octave for octave in range(8) for base in (SHORTEST, 3 * SHORTEST // 2)]
_LEAST_SCORE = 6.5  # of an excess of a second: noise gives one in some minutes
_MOST_IMAGES = 12


def without_bursts(observer: Observer, window: Interval, curves: list[LightCurve]) -> list[LightCurve]:
    """Return the curves with the coded excesses outside `window` as dead time."""
    history, sums = observer.photons.history, Sums(curves[-1], NEAR)
    spans = Interval(history.oldest, window.start), Interval(window.stop, observer.now)
    everything, found = np.ones((observer.photons.geometry.bands, 1)), []
    for slots in _DURATIONS:
        first = np.concatenate([starts(span, slots, steps=2 if slots < SECOND // 8 else 4) for span in spans])
        sigma = sums.excesses(first, slots).sigma(everything)[:, 0]
        typical = max(1.48 * float(np.median(np.abs(sigma))), 1) if len(first) else 1
        scores = score_of(sigma / (typical if typical > 1.5 else 1)) + math.log(slots / SECOND)
        found += [
            (scores[n], Interval(int(first[n]), int(first[n]) + slots), sigma[n])
            for n in np.flatnonzero(scores > _LEAST_SCORE)
        ]

    log_odds: dict[Interval, float] = {}
    for _, interval, rate_sigma in sorted(found, reverse=True):
        if len(log_odds) < _MOST_IMAGES and not any(interval.overlaps(other) for other in log_odds):
            wide = Interval(interval.start - interval.slots // 2, interval.stop + interval.slots // 2)
            log_odds[wide] = _log_odds_of_source(observer, interval, rate_sigma)
    # The mask shows only two faint bursts in three, so those speak for some that it leaves open.
    coded = sum(odds > _CODED_LOG_ODDS for odds in log_odds.values())
    is_kept = np.ones(len(curves[0].live_s), np.bool_)
    for wide in sorted(log_odds, key=log_odds.__getitem__, reverse=True)[: math.ceil(1.5 * coded)]:
        if log_odds[wide] > _UNCODED_LOG_ODDS:
            is_kept[max(wide.start - observer.start, 0) : wide.stop - observer.start] = False
    is_kept[window.start - observer.start : window.stop - observer.start] = True
    return [curve.only(is_kept) for curve in curves]


def _log_odds_of_source(observer: Observer, interval: Interval, rate_sigma: float) -> float:
    """Return how much better a source explains an excess than a rise of the background does."""
    look, nodes = observer.look(interval), nodes_of(observer.photons.geometry)
    if not (totals := look.exposure.totals.sum(axis=1)).any():
        return -math.inf
    image = SkyImage(look.fit, totals / totals.sum())
    sigma = unskewed(sigma_at_nodes(image), nodes.open_area, totals.sum())
    if chance_of_peak(look.exposure.geometry, float(sigma.max())) < _SURELY_CODED:
        return math.inf
    spread = np.hypot(1, nodes.contrast)
    log_odds = score_of((rate_sigma + nodes.contrast * sigma) / spread) - np.log(spread) - rate_sigma**2 / 2
    return float(logsumexp(log_odds, b=nodes.solid_angle_sr / nodes.solid_angle_sr.sum()))
