"""What the mask says of the intervals that the rates point to.

Each image is taken with the interval's own counts and the known sources' fluxes fitted. So its noise is
independent of the rates, and its p-value holds however restless they are.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from shadowgram.arrays import FloatArray, IntArray
from shadowgram.inference.imaging import SkyImage, source_at
from shadowgram.targeted.directions import Directions, nodes_of, sigma_at_nodes, unskewed, whole_field
from shadowgram.targeted.intervals import log_chance_of_any, score_of, sigma_of
from shadowgram.targeted.observer import NO_BURSTS, Observer
from shadowgram.targeted.priors import SkyPrior
from shadowgram.targeted.rates import RateEvidence, Trials
from shadowgram.trigger.photons.attitude import angle_between
from shadowgram.trigger.search.confirmation import confirm
from shadowgram.trigger.search.findings import Findings
from shadowgram.trigger.search.look import Look
from shadowgram.trigger.timeline import Interval

_IMAGES, _IMAGES_PER_S, _MOST_IMAGES = 26, 1, 160
_SLICES_PER_IMAGE = 6  # on average: a fast turn allows fewer images
_FAINTEST_SIGMA = 4.0  # in steady rates, of a burst that the mask could show
_LEADERS = 12  # intervals that are imaged however alike they are
_ALIKE = 0.8  # the correlation above which a further interval adds nothing
_DOUBTED, _DOUBTED_ODDS = 0.25, 4.0  # this share of the weight trusts no log odds above these
_TESTED, _RIVALS = 4, 3  # images, and peaks in each, that get the exact test
_DEPTH = 7.0  # below an image's best score, where a direction no longer counts
_NOISE_SIGMA = 2.0  # which some direction of a whole field always exceeds
_SUSPECT_CHANCE = 0.3  # below which an image is checked for noisy bins and dimmed sources
_UNCODED_SIGMA = 4.0  # an excess in rate that much beyond what the image shows is not the source's
STRONG_SIGMA = 7.0  # from which the image alone tells the interval, the place and the spectrum
_AS_GOOD = 2.5  # in log evidence, below the best interval
_SAME_PEAK = 0.9  # of its probability, which a neighbouring node of a peak gathers too
_NEW_FIELD_RAD = math.radians(5)


@dataclass(frozen=True, eq=False)
class Picture:
    """One interval's image, reduced to its high nodes."""

    trial: int
    look: Look
    spectrum: FloatArray
    directions: Directions
    nodes: IntArray
    sigma: FloatArray
    log_weight: FloatArray  # of the prior at those nodes
    score: float

    @property
    def log_chance(self) -> float:
        """Of so high a peak in this one image."""
        return self.directions.log_chance(self.score)


class ImageEvidence(NamedTuple):
    """The p-value given the rates, and the interval and direction that both together favour."""

    p_value: float
    best: Picture
    vector: FloatArray  # in the frame of its exposure


def weigh_images(
    observer: Observer, window: Interval, rates: RateEvidence, prior: SkyPrior | None
) -> ImageEvidence | None:
    """Return the evidence of the mask; None if no interval has counts and any of the prior in its field."""
    trials, fields = rates.trials, list[Directions]()
    chosen, log_shares = _ranked(trials)
    images = min(_IMAGES + round(_IMAGES_PER_S * window.seconds), _MOST_IMAGES)
    pictures, slices = [], 0
    for trial in _unalike(trials, chosen):
        interval = Interval(int(trials.first[trial]), int(trials.stop[trial]))
        directions = _directions(observer, prior, interval, fields)
        if not len(directions.nodes) or not observer.photons.history.count(interval):
            continue
        look = observer.look(interval)
        if picture := _picture(trial, look, rates.spectra[trials.spectrum[trial]], directions):
            pictures.append(picture)
        slices += len(look.exposure.slices)
        if len(pictures) >= images or slices >= _SLICES_PER_IMAGE * images:
            break
    if not pictures:
        return None
    imaged = np.array([picture.trial for picture in pictures])
    log_share = log_shares[imaged] - logsumexp(log_shares[imaged])
    # The quick images only choose which get the exact test.
    tested = np.argsort(np.array([_log_odds(picture) for picture in pictures]) - log_share)[:_TESTED]
    for number in tested:
        pictures[number] = _tested(observer, pictures[number])
    winner = min(tested, key=lambda number: _log_odds(pictures[number]) - log_share[number])
    log_odds = _log_odds(pictures[winner]) - log_share[winner] + log_share
    p_value = _chance_of_any(pictures[winner], trials.first[imaged], trials.stop[imaged], log_odds)

    return ImageEvidence(p_value, *_favoured(pictures, trials, log_share))


def _favoured(pictures: list[Picture], trials: Trials, log_share: FloatArray) -> tuple[Picture, FloatArray]:
    """Return an interval and a direction in it. The direction is the best of all the intervals together.

    The interval in which its peak is highest would flatter it, so the rates choose among the good ones.
    """
    geometry, joint = pictures[0].look.exposure.geometry, [_joint(picture, trials) for picture in pictures]
    if (strongest := max(pictures, key=lambda picture: picture.score)).score > STRONG_SIGMA**2 / 2:
        return strongest, nodes_of(geometry).vectors[strongest.nodes[strongest.sigma.argmax()]]
    evidence, nodes = np.array([logsumexp(each) for each in joint]), nodes_of(geometry).vectors
    good = np.flatnonzero(evidence > evidence.max() - _AS_GOOD)
    peaks = [nodes[pictures[n].nodes[joint[n].argmax()]] for n in good]
    support = np.zeros(len(good))
    for picture, log_posterior in zip(pictures, joint, strict=True):
        on_sky, mass = nodes[picture.nodes] @ picture.look.attitude.T, np.exp(log_posterior - evidence.max())
        for place, (number, peak) in enumerate(zip(good, peaks, strict=True)):
            cosines = on_sky @ (pictures[number].look.attitude @ peak)
            support[place] += mass[cosines > math.cos(geometry.resolution_rad)].sum()
    place = int(np.argmax(np.where(support > _SAME_PEAK * support.max(), log_share[good], -np.inf)))
    return pictures[good[place]], peaks[place]


def _ranked(trials: Trials) -> tuple[IntArray, FloatArray]:
    """Return the intervals, likeliest first by the rates alone, and the log of each one's share."""
    expected = np.maximum(trials.sigma, _FAINTEST_SIGMA / trials.noise)
    log_odds = expected * trials.sigma - expected**2 / 2
    # A spike that is no burst must not take all the weight from one that is.
    trusting, doubting = (each + trials.log_prior for each in (log_odds, log_odds.clip(max=_DOUBTED_ODDS)))
    log_shares = np.logaddexp(
        math.log(1 - _DOUBTED) + trusting - logsumexp(trusting),
        math.log(_DOUBTED) + doubting - logsumexp(doubting),
    )
    leaders = np.argsort(-trusting, kind="stable")[:_LEADERS]
    rest = np.argsort(-log_shares, kind="stable")
    return np.concatenate([leaders, rest[~np.isin(rest, leaders)]]), log_shares


def _unalike(trials: Trials, ranked: IntArray) -> Iterator[int]:
    first, stop = trials.first[ranked], trials.stop[ranked]
    is_left = np.ones(len(ranked), np.bool_)
    for place in range(len(ranked)):
        if place < _LEADERS or is_left[place]:
            yield int(ranked[place])
            shared = np.minimum(stop, stop[place]) - np.maximum(first, first[place])
            is_left &= shared < _ALIKE * np.sqrt((stop - first) * (stop[place] - first[place]))


def _directions(
    observer: Observer, prior: SkyPrior | None, interval: Interval, made: list[Directions]
) -> Directions:
    if prior is None:
        return whole_field(observer.photons.geometry)
    attitude = observer.photons.pointing.at(sum(interval) / 2, observer.now)
    for directions in made:
        if directions.attitude is not None and angle_between(directions.attitude, attitude) < _NEW_FIELD_RAD:
            return directions
    made.append(Directions.of(observer.photons.geometry, prior, attitude))
    return made[-1]


def _picture(trial: int, look: Look, spectrum: FloatArray, directions: Directions) -> Picture | None:
    if not len(look.exposure.counts):
        return None
    image, everywhere = SkyImage(look.fit, spectrum), nodes_of(look.exposure.geometry)
    nodes, log_weight = directions.seen_at(look.attitude)
    if not len(nodes):
        return None
    sigma = sigma_at_nodes(image)
    if directions.attitude is None:
        nodes = np.flatnonzero(sigma >= min(sigma.max(), _NOISE_SIGMA))
        log_weight = log_weight[nodes]
    sigma = unskewed(sigma[nodes], everywhere.open_area[nodes], look.exposure.counts.sum())
    scores = score_of(sigma) + log_weight
    high = scores >= scores.max() - _DEPTH
    return Picture(
        trial, look, spectrum, directions, nodes[high], sigma[high], log_weight[high], float(scores.max())
    )


def _tested(observer: Observer, picture: Picture) -> Picture:
    """Return the picture with the exact score, once noisy bins and the like have been allowed for."""
    look, spectrum, geometry = picture.look, picture.spectrum, picture.look.exposure.geometry
    if picture.log_chance < math.log(_SUSPECT_CHANCE):
        look = confirm(look, spectrum, 1e-3, observer.background.sources, NO_BURSTS, Findings(), False).look
    if look is not picture.look:
        picture = _picture(picture.trial, look, spectrum, picture.directions) or replace(picture, score=-9.0)
    if picture.score <= 0:
        return picture
    vectors, best = nodes_of(geometry).vectors[picture.nodes], -math.inf
    for rival in np.argsort(-score_of(picture.sigma) - picture.log_weight)[:_RIVALS]:
        peak = source_at(picture.look.fit, vectors[rival], spectrum)
        sigma = peak.sigma / SkyImage(peak.fit, spectrum).scatter
        best = max(best, sigma**2 / 2 + picture.log_weight[rival])
    return replace(picture, score=float(best))


def _log_odds(picture: Picture) -> float:
    """Return the log of the number of such peaks that noise gives, which unlike their chance can exceed 1."""
    log_p = picture.log_chance
    return log_p if log_p < -20 else math.log(-math.log1p(-min(math.exp(log_p), 1 - 1e-6)))


def _chance_of_any(winner: Picture, first: IntArray, stop: IntArray, log_odds: FloatArray) -> float:
    """Return the chance that noise reaches its `log_odds` in any image. Those that overlap share noise."""
    log_trials = winner.directions.log_trials(float(sigma_of(np.array(winner.score))))
    # The field is taken for that many independent directions.
    log_rate = log_odds - log_trials
    log_each = np.where(log_rate < -20, log_rate, np.log(-np.expm1(-np.exp(log_rate.clip(-20, 2)))))
    if log_each.max() < -600:
        return 0.0
    log_one = log_chance_of_any(first, stop, -ndtri_exp(log_each.clip(log_ndtr(-1e3))), np.ones((1, 1)))
    return -math.expm1(math.exp(log_trials) * math.log1p(-min(math.exp(log_one), 1 - 1e-12)))


def _joint(picture: Picture, trials: Trials) -> FloatArray:
    """Return the log posterior, by node, of one source that makes both the peak and the excess."""
    nodes, noise = nodes_of(picture.look.exposure.geometry), min(float(trials.noise[picture.trial]), 1e3)
    contrast = nodes.contrast[picture.nodes] * noise
    rate = np.minimum(trials.sigma[picture.trial], picture.sigma.clip(0) / contrast + _UNCODED_SIGMA)
    both = (rate + contrast * picture.sigma) / np.hypot(1, contrast)
    joint: FloatArray = score_of(both) - np.log(np.hypot(1, contrast) / noise) + picture.log_weight
    return joint + float(trials.log_prior[picture.trial])
