"""Is a confirmed source new? It may have been shining all along, out of sight or in another place."""

import math

import numpy as np

from shadowgram.arrays import IntArray
from shadowgram.inference.imaging import Peak, source_at
from shadowgram.inference.nuisance import Fit
from shadowgram.trigger.background.model import LAG, Background, SteadySource
from shadowgram.trigger.background.sources import FAR_BEYOND, Sources
from shadowgram.trigger.photons.recent import COARSEST, Photons
from shadowgram.trigger.search.findings import Detection
from shadowgram.trigger.search.look import KnownBursts, Look
from shadowgram.trigger.search.rates import Rates
from shadowgram.trigger.timeline import SECOND, Interval

_PRESENT_SIGMA = 3.0
_OWN_SIGMA = 6.0  # flicker has long tails
_LONGEST_DOUBTED = 16 * SECOND  # in more time a rate can rise for many reasons
_BESIDE = 4.0  # peak widths
_RISING = 12 * SECOND
_HIDDEN_SIGMA = 30.0  # of the gains' scatter: far more than a survey of b leaves
_LONG_GONE_S = 8.0  # by when sources that had only moved would have been noticed to stray
_SETTLED = 20 * SECOND  # at rest, after which b shows what shines
_SHORTEST_BEFORE, _LONGEST_BEFORE = 2 * SECOND, 64 * SECOND
_MOST_SLICES = 48
_MISSING = 0.6  # of its usual flux
_UNREPORTED_RAD_PER_S = math.radians(1.0)  # a turn that is faster smears a source, and shows as uncoded


def as_steady(
    detection: Detection, photons: Photons, background: Background, rates: Rates, known: KnownBursts, now: int
) -> SteadySource | None:
    """Return the steady source that a detection really is, or None if it is a transient."""
    look, peak, spectrum = detection.look, detection.peak, detection.image.spectrum
    sources, geometry = background.sources, photons.geometry
    flux, error = peak.fit.new_flux, peak.fit.new_flux / peak.sigma
    if background.stray.is_doubted(look.interval.start) and not _brings_photons(detection, photons, rates):
        return SteadySource(detection.vector, flux * spectrum, error, has_moved=True)

    def look_at(interval: Interval) -> Look:
        counts = photons.counts(interval, now, COARSEST, _MOST_SLICES)
        return Look.at(counts, geometry, background, known.shining(interval))

    missing = _missing(look, peak, sources)
    is_known = geometry.are_near(sources.vectors[look.in_field] @ look.attitude, peak.vector, 0.5).any()
    # A source that left in the course of the interval still has much of its mean flux.
    late = photons.held(Interval(look.interval.stop - look.interval.slots // 2, look.interval.stop))
    is_beside = geometry.are_near(look.vectors[: len(look.sources)], peak.vector, _BESIDE).any()
    if is_beside and not (is_known or len(missing)) and photons.history.count(late):
        last = look_at(late)
        missing = _missing(last, source_at(last.fit, detection.vector @ last.attitude, spectrum), sources)
    # Sources that set a while ago can only rise, and say nothing of one that is going now.
    going = missing[sources.table["dark_s"][missing] <= _LONG_GONE_S]
    burst_before = np.reshape([vector for vector, _ in known.pulses], (-1, 3)) @ look.attitude
    if geometry.are_near(burst_before, peak.vector).any() and not len(going):
        return None
    if is_known and not len(missing):
        return None  # it has been set against that source's range already

    held = sigma = 0.0
    if _rates(look, peak.fit, missing)[2] < _most_hidden_hz(look, sources):
        held, sigma = background.steady_flux(detection.vector, look.interval.start)
    if sigma > _PRESENT_SIGMA and flux < (FAR_BEYOND - 1) * held:
        return SteadySource(detection.vector, held * spectrum, held / sigma + flux, is_in_b=not is_known)

    has_turned = look.interval.start < background.turned_at + _SETTLED
    if not (has_turned or len(missing)):
        return None
    steady = SteadySource(detection.vector, flux * spectrum, error, has_moved=bool(len(missing)))
    length = min(max(4 * look.interval.slots, _SHORTEST_BEFORE), _LONGEST_BEFORE)
    earlier = photons.held(Interval(look.interval.start - length, look.interval.start))
    if not earlier.slots or earlier.stop > look.interval.start:
        return steady

    def seen_in(interval: Interval) -> tuple[Look, bool]:
        """Return the look at an earlier interval, and whether the source may have been shining in it."""
        other = look_at(interval)
        pattern = other.exposure.sources(detection.vector[None] @ other.attitude)
        (then,), (doubt,) = other.fit.glimpse(pattern, spectrum)
        return other, flux < FAR_BEYOND * then + _PRESENT_SIGMA * doubt and (
            has_turned or then > _PRESENT_SIGMA * doubt
        )

    before, was_on = seen_in(earlier)
    # A long burst may have begun some time before the interval that showed it.
    older = photons.held(Interval(earlier.start - _RISING, earlier.stop - _RISING))
    if (
        was_on
        and not is_known
        and (older.stop > earlier.stop - _RISING or not older.slots or seen_in(older)[1])
    ):
        return steady
    if not len(missing):
        return None
    # It was last seen in its place before `earlier` ended, and perhaps not in the last seconds of that.
    since_s = (now - look.interval.start + _SHORTEST_BEFORE) / SECOND
    return steady if _has_moved(detection, before, sources, missing, going, since_s) else None


def _has_moved(
    detection: Detection, before: Look, sources: Sources, missing: IntArray, going: IntArray, since_s: float
) -> bool:
    """Return whether a detection is one of the `missing` sources. That would bring no photons of its own."""
    look, peak, vector = detection.look, detection.peak, detection.vector @ before.attitude
    uncoded, lost, own = _rates(look, peak.fit, missing)
    uncoded_before, lost_before, own_before = _rates(
        before, source_at(before.fit, vector, detection.image.spectrum).fit, missing
    )
    noise = _PRESENT_SIGMA * math.hypot(_uncoded_error_hz(look), _uncoded_error_hz(before))
    if uncoded - uncoded_before > max(min(noise, (lost_before - lost) / 2), own / 2):
        return True  # the lost photons are still there, as a smear
    gained = uncoded + lost + own - uncoded_before - lost_before - own_before
    # The rates point to the peaks of a flicker.
    flicker = _PRESENT_SIGMA * sources.scatter(going).max(initial=0) / peak.fit.new_flux
    if abs(gained) > own * (1 / 2 + flicker):
        return False
    if uncoded_before - uncoded > own / 2 or sources.table["is_passing"][going].any():
        return True  # it was a smear before, or has been seen on its way
    # A burst as bright as a source that sets at that moment brings none either, but it could be anywhere.
    suspects = going if len(going) else missing
    dark_s = sources.table["dark_s"][suspects]
    gone_s = since_s + dark_s + 2 * LAG / SECOND * (dark_s > 0)
    reach = 3 * look.exposure.geometry.resolution_rad + _UNREPORTED_RAD_PER_S * gone_s
    return bool((sources.vectors[suspects] @ detection.vector > np.cos(np.minimum(reach, math.pi))).any())


def _uncoded_error_hz(look: Look) -> float:
    """Return the standard error of the uncoded count rate."""
    errors = (look.fit.error * look.fit.terms.patterns.totals)[: len(look.shapes)]
    return float(np.linalg.norm(errors) / look.exposure.live_s.max())


def _most_hidden_hz(look: Look, sources: Sources) -> float:
    """Return a bound on the count rate of a source that b holds and the model does not."""
    _, gain, doubt = look.exposure.gains.of_all_bands
    scatter = math.sqrt((gain[gain > 0].var() + doubt[gain > 0].mean()) / np.count_nonzero(gain))
    learned = look.in_field[sources.table["entry"][look.in_field] < 0]
    rate_hz = float(look.exposure.counts.sum() / look.exposure.live_s.max())
    return _HIDDEN_SIGMA * scatter * rate_hz + FAR_BEYOND * float(sources.levels[learned].max(initial=0))


def _brings_photons(detection: Detection, photons: Photons, rates: Rates) -> bool:
    """Return whether the plain rates, which no shadow can mislead, have the counts of a detection."""
    look = detection.look
    if photons.held(look.interval) != look.interval or look.interval.slots > _LONGEST_DOUBTED:
        return False
    excess, own_hz = (
        rates.excess(look.interval, rates.channels.everything),
        _rates(look, detection.peak.fit, look.sources)[2],
    )
    # A flicker has lulls, which last longer than the forecast remembers.
    first = max(look.interval.start - _LONGEST_BEFORE, photons.history.oldest)
    flicker = max(rates.restlessness(slot)[1] for slot in range(look.interval.start, first - 1, -SECOND))
    noise = math.sqrt(excess.expected * (1 + flicker * look.interval.seconds) + 1)
    least = max(_OWN_SIGMA * noise, own_hz * look.exposure.live_s.max() / 2)
    return excess.sigma > _OWN_SIGMA and excess.counts - excess.expected > least


def _missing(look: Look, peak: Peak, sources: Sources) -> IntArray:
    """Return the known sources that have lost enough to be the peak, in the look or in the seconds before."""
    usual, count = sources.usual(look.sources).sum(axis=1), len(look.sources)
    is_missing, least = np.zeros(count, np.bool_), np.minimum(_MISSING * usual, sources.lowest(look.sources))
    # Beside the peak, a dip is suspect even if it is within the source's flicker.
    least = np.where(
        look.exposure.geometry.are_near(look.vectors[:count], peak.vector, _BESIDE), _MISSING * usual, least
    )
    measures, cameras = [look.coded(peak.fit), sources.latest(look.sources)], look.exposure.geometry.cameras
    # A camera that codes one axis keeps a source that moves along the other, so each is asked alone.
    for optics in cameras if count and len(cameras) > 1 else ():
        alone = look.with_sources(peak.vector[None]).without(
            np.delete(np.arange(look.shapes.shape[1]), optics.bins)
        )
        measures.append(alone.coded(alone.fit))
    for flux, error in measures:
        is_missing |= (flux[:count] < least) & (usual - flux[:count] > _PRESENT_SIGMA * error[:count])
    return look.sources.compress(is_missing & (usual > peak.fit.new_flux / 4))


def _rates(look: Look, fitted: Fit, missing: IntArray) -> tuple[float, float, float]:
    """Return the count rates in a fit: uncoded, of the `missing` sources, and of the new one."""
    exposure, values = look.exposure, fitted.terms.patterns.values
    per_second = exposure.counts / fitted.expected / exposure.live_s.max()
    by_term = (fitted.flux[:, exposure.band] * values) @ per_second
    coded = by_term[len(look.shapes) :][: len(look.sources)]
    own = exposure.counts.sum() / exposure.live_s.max() - by_term.sum()
    return by_term[: len(look.shapes)].sum(), coded[np.isin(look.sources, missing)].sum(), own
