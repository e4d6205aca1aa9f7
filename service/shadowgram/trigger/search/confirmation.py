"""Confirmation by the mask: the best new source in a look, once every rival account of it has been tried."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from shadowgram.arrays import FloatArray
from shadowgram.inference.exposure import Patterns
from shadowgram.inference.imaging import Peak, SkyImage, source_at
from shadowgram.inference.nuisance import Fit, Priors, Terms, fit, sigma_of_gain
from shadowgram.inference.trials import chance_of_peak, sigma_for_chance
from shadowgram.instrument.frames import sideways, unit
from shadowgram.trigger.background.model import SteadySource
from shadowgram.trigger.background.sources import FAR_BEYOND, Sources
from shadowgram.trigger.search.false_alarms import WATCHED_SHARE
from shadowgram.trigger.search.findings import Detection, Findings, Noise
from shadowgram.trigger.search.look import Look
from shadowgram.trigger.search.spots import Spot, brightest_spot
from shadowgram.trigger.timeline import SECOND

_MAX_CORRECTIONS = 24  # of one look, for noisy bins and dimmed sources
_SPOT_MARGIN = 8.0  # in log likelihood: shadows are many, and one of them may fit a spot a little better
_SPOT_AMID_SOURCE = 0.05  # of a source's evidence, which the errors of its shadow could leave in a spot
_DIMMED_CHANCE = 1e-4
_FEWEST_TO_DIM = 10
_BRIGHT_SIGMA = 8.0  # of a source whose position must be right for nothing to be left of it
_MISPLACED = 0.5  # of the resolution: the doubt in such a position
_RESHAPED = 0.2  # the doubt in the uncoded background's gradients
_ROBUST = 0.85  # of its significance, that a real source keeps under those doubts
_RIVAL_SHARE = 0.5  # of a confirmed peak's significance, below which a watched position is no rival
_WORTH_TESTING_SIGMA = 2.0


class Confirmation(NamedTuple):
    """The look as it was corrected, its image, and the source in it that passes."""

    look: Look
    image: SkyImage
    detection: Detection | None


def confirm(
    look: Look,
    spectrum: FloatArray,
    allowed: float,
    sources: Sources,
    watched: FloatArray,
    findings: Findings,
    is_scheduled: bool,
) -> Confirmation:
    """Return the source whose chance is least, if that is at most `allowed`.

    It may be anywhere in the field, a known source beyond its range, or at a `watched` direction.
    """
    geometry = look.exposure.geometry
    share = 1 - WATCHED_SHARE * bool(len(watched) + len(look.in_field))
    needed = sigma_for_chance(geometry, allowed * share)
    # A Gaussian image understates a handful of well-placed photons.
    least = needed * max(0.97 - 1.5 / math.sqrt(look.exposure.counts.sum() + 1), 0.8)
    for _ in range(_MAX_CORRECTIONS):
        image = SkyImage(look.fit, spectrum, look.shapes)
        peak = image.peak() if image.highest_sigma >= least else None
        corrected = _without_spot(look, spectrum, peak, findings) if peak or not is_scheduled else None
        if (corrected := corrected or _with_dimmed(look, image, findings)) is None:
            break
        look, peak = corrected, None
    else:
        return Confirmation(look, SkyImage(look.fit, spectrum), None)

    found = []
    if peak and peak.sigma >= needed and not _is_known(look, peak, sources):
        chance = chance_of_peak(geometry, _robust_sigma(look, look.fit, peak, spectrum))
        found.append(Detection(look, image, peak, chance / share, is_watched=False))
    is_sure = any(each.chance < allowed for each in found)
    if best := best_watched(
        look, spectrum, sources, watched, _RIVAL_SHARE * peak.sigma if peak and is_sure else 0.0
    ):
        found.append(Detection(look, image, *best, is_watched=not is_sure))
    return Confirmation(look, image, min((d for d in found if d.chance <= allowed), key=_rank, default=None))


def best_watched(
    look: Look, spectrum: FloatArray, sources: Sources, watched: FloatArray, least_sigma: float = 0.0
) -> tuple[Peak, float] | None:
    """Return the best known source beyond its range or `watched` direction, with its chance."""
    geometry, exposure, known = look.exposure.geometry, look.exposure, look.fit
    faint = np.setdiff1d(look.in_field, look.sources, assume_unique=True)
    watched = watched @ look.attitude
    watched = watched[geometry.coded_fraction(watched) > 0] if len(watched) else watched
    further = np.vstack([sources.vectors[faint] @ look.attitude, watched])
    if not (count := len(look.sources) + len(further)):
        return None
    terms = slice(len(look.shapes), len(look.shapes) + len(look.sources))
    patterns = Patterns(*(part[terms] for part in known.terms.patterns)) + exposure.sources(further)
    flux, error = known.glimpse(patterns, spectrum)
    promise = flux / error
    ceilings = FAR_BEYOND * sources.levels[np.concatenate([look.sources, faint])]
    promise[: len(look.sources)][known.flux[terms].sum(axis=1) > ceilings[: len(look.sources)]] = np.inf

    best, vectors = None, np.vstack([look.vectors[: len(look.sources)], further])
    for number in np.flatnonzero(
        promise > max(_WORTH_TESTING_SIGMA, least_sigma, np.sort(promise)[-3:][0] - 1e-9)
    ):
        if len(look.bursts) and geometry.are_near(look.bursts, vectors[number]).any():
            continue
        at_most = _at_ceilings(look, vectors[number], sources)
        peak = source_at(at_most, vectors[number], spectrum)
        if peak.sigma > (best[0].sigma if best else _WORTH_TESTING_SIGMA):
            best = peak, at_most
    if best is None:
        return None
    sigma = _robust_sigma(look, best[1], best[0], spectrum)
    return best[0], float(ndtr(-sigma)) * count / WATCHED_SHARE


def _rank(detection: Detection) -> tuple[float, float]:
    return detection.chance, -detection.peak.sigma


def _at_ceilings(look: Look, vector: FloatArray, sources: Sources) -> Fit:
    """Return the fit in which any known source near `vector` is as bright as it can be within its range."""
    geometry, known = look.exposure.geometry, look.fit
    near = look.in_field[geometry.are_near(sources.vectors[look.in_field] @ look.attitude, vector, 0.5)]
    if not len(near):
        return known
    kept = np.ones(len(known.flux), np.bool_)
    kept[len(look.shapes) + np.flatnonzero(np.isin(look.sources, near))] = False
    others = Terms(*(type(part)(*(each[kept] for each in part)) for part in known.terms))  # type: ignore[arg-type]
    most = look.exposure.counts.sum() / known.terms.patterns.totals[0].clip(1e-30).max()
    ceiling = np.minimum(FAR_BEYOND * sources.levels[near], 100 * most)[:, None] * sources.spectra(near)
    patterns = look.exposure.sources(sources.vectors[near] @ look.attitude)
    return fit(look.exposure, others + Terms(patterns, Priors.about(ceiling, ceiling / 50)), known.flux[kept])


def _is_known(look: Look, peak: Peak, sources: Sources) -> bool:
    """Return whether a peak is a burst in hand, or a known source within its range but a little aside."""
    geometry = look.exposure.geometry
    if len(look.bursts) and geometry.are_near(look.bursts, peak.vector).any():
        return True
    near = look.in_field[geometry.are_near(sources.vectors[look.in_field] @ look.attitude, peak.vector)]
    flux = peak.fit.new_flux + look.coded(peak.fit)[0][: len(look.sources)][np.isin(look.sources, near)].sum()
    return bool(len(near) and flux < FAR_BEYOND * sources.levels[near].sum())


def _robust_sigma(look: Look, known: Fit, peak: Peak, spectrum: FloatArray) -> float:
    """Return a peak's significance, lowered if the errors of the model could have made it.

    The rivals are a change in the background's shape, bright sources a little out of place, and whatever
    else makes the bins scatter.
    """
    exposure, geometry = look.exposure, look.exposure.geometry
    level = exposure.totals.sum(axis=1) / known.terms.patterns.totals[: len(look.shapes)].sum(axis=0).clip(
        1e-30
    )
    smooth = np.tile(_RESHAPED * level + 1e-9, (len(geometry.smooth_shapes), 1))
    terms = known.terms + Terms(exposure.uncoded(geometry.smooth_shapes), Priors.about(0.0, smooth))
    flux, error = look.coded(look.fit)
    is_bright = flux > _BRIGHT_SIGMA * error
    if is_bright.any():
        is_bright &= ~geometry.are_near(look.vectors, peak.vector, 0.5)
        vectors = look.vectors[is_bright]
        step = _MISPLACED * geometry.resolution_rad * sideways(vectors)
        beside = exposure.sources(unit(vectors + np.concatenate([step, -step])).reshape(-1, 3))
        fluxes = np.abs(look.fit.flux[len(look.shapes) :][is_bright]) / 2 + 1e-9
        terms += Terms(beside, Priors.about(0.0, np.tile(fluxes, (4, 1))))
    doubted = source_at(fit(exposure, terms, known.flux), peak.vector, spectrum)
    sigma = min(peak.sigma, doubted.sigma / _ROBUST)
    return sigma / SkyImage(doubted.fit, spectrum).scatter


def _without_spot(look: Look, spectrum: FloatArray, peak: Peak | None, findings: Findings) -> Look | None:
    """Return the look that allows for a patch of bins, if one explains the counts as well as any source."""
    expected = look.expected(look.fit)
    spot = brightest_spot(look.exposure, expected, spectrum)
    if spot and peak and _evidence(look, spot, spectrum) < peak.sigma**2 / 2 - _SPOT_MARGIN * spot.is_small:
        spot = brightest_spot(look.exposure, look.expected(peak.fit, (peak.vector, spectrum)), spectrum)
        spot = spot if spot and spot.log_likelihood_ratio > _SPOT_AMID_SOURCE * peak.sigma**2 / 2 else None
    flux, error = (each[len(look.sources) :] for each in look.coded(look.fit))
    if spot is None or spot.log_likelihood_ratio < _SPOT_AMID_SOURCE * np.square(flux / error).sum() / 2:
        return None
    if spot.is_noise:
        since = look.interval.start - max(look.interval.slots, 2 * SECOND)
        findings.noise.append(Noise(spot.bins, since, expected.sum(axis=0)))
        return look.without(spot.bins)
    findings.counted.append("veto_uncoded_pattern")
    return look.with_patch(spot.bins)


def _evidence(look: Look, spot: Spot, spectrum: FloatArray) -> float:
    """Return a spot's log likelihood ratio by the same test as a shadow's, so that the two compare."""
    patch = np.zeros((1, look.shapes.shape[1]), np.bool_)
    patch[0, spot.bins] = True
    lit = fit(look.exposure, look.fit.terms, look.fit.flux, (look.exposure.uncoded(patch), spectrum))
    return sigma_of_gain(lit, look.fit) ** 2 / 2


def _with_dimmed(look: Look, image: SkyImage, findings: Findings) -> Look | None:
    """Return the look that allows for a source in b that has dimmed, if the image shows one."""
    geometry, (vector, sigma) = look.exposure.geometry, image.deepest()
    needed = sigma_for_chance(geometry, _DIMMED_CHANCE)
    # A lack of counts can be no more significant than the counts that are there allow.
    if sigma < max(needed, image.highest_sigma) or look.exposure.totals.sum() < _FEWEST_TO_DIM * needed**2:
        return None
    if len(look.bursts) and geometry.are_near(look.bursts, vector).any():
        return None
    patterns = look.exposure.sources(vector[None])
    dark = fit(
        look.exposure,
        look.fit.terms,
        look.fit.flux,
        (Patterns(-patterns.values, -patterns.totals), image.spectrum),
    )
    if (sigma := sigma_of_gain(dark, look.fit) / SkyImage(dark, image.spectrum).scatter) < needed:
        return None
    flux = dark.new_flux * image.spectrum
    if not geometry.are_near(look.vectors, vector).any():
        findings.sources.append(
            SteadySource(look.attitude @ vector, flux, dark.new_flux / sigma, is_in_b=True)
        )
    return look.with_sources(vector[None], Priors.about(0.0, flux[None] + 1e-9))
