"""The position of a burst: the likelihood of its last pulse, times what the earlier ones gave."""

import math
from functools import partial

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.inference.imaging import SkyImage, source_at
from shadowgram.inference.position import MethodChoice, Prior, locate_burst, power_after_fitting, with_burst
from shadowgram.inference.posterior import Posterior
from shadowgram.instrument.frames import vector_from_angles
from shadowgram.instrument.geometry import Geometry
from shadowgram.trigger.background.model import Background
from shadowgram.trigger.bursts.episode import Episode, Position
from shadowgram.trigger.photons.recent import STILL, Counts, Photons
from shadowgram.trigger.search.findings import Detection
from shadowgram.trigger.search.look import Look
from shadowgram.trigger.timeline import Interval

_WINGS, _WINGS_DEPTH = 3.0, 11.0  # in radii and in log density: they hold about a ten-thousandth
_MOST_SLICES = 128
_STEP_IN_ERRORS = 1.5  # how far the instrument may turn within a slice, in units of resolution / significance


def place(
    episode: Episode,
    interval: Interval,
    others: FloatArray,
    photons: Photons,
    background: Background,
    method: MethodChoice,
    now: int,
    detection: Detection | None = None,
) -> Position:
    """Return the position from an interval in which `others` burst too. A `detection` of it saves work."""
    geometry, pulse, earlier = photons.geometry, episode.last, episode.earlier
    step = min(STILL, _STEP_IN_ERRORS / max(pulse.sigma, 1))
    is_held = interval.start >= photons.history.oldest
    if detection and not is_held:
        counts = Counts(interval, list(detection.look.exposure.slices), detection.look.attitude)
    else:
        counts = photons.counts(photons.held(interval), now, step, _MOST_SLICES)
    look = Look.at(counts, geometry, background, others, flare=episode.vector)
    if detection:
        look = _as_corrected(look, detection)
    vector = episode.vector @ look.attitude
    best = with_burst(look.fit, vector)
    flux = best.flux[-1] + 0.3 * np.minimum(best.error[-1], best.flux[-1].sum())
    pulse.spectrum = flux / flux.sum()

    prior = None
    if earlier:
        turn = look.attitude.T @ earlier.attitude
        support = earlier.posterior.cells().vector @ turn.T
        is_near = geometry.are_near(support, vector)
        prior = Prior(
            partial(_from_earlier, earlier.posterior, earlier.posterior.radius_deg(0.683), turn),
            np.vstack([vector, support[is_near]]),
        )
    elif episode.watched is not None:
        centre = episode.watched @ look.attitude
        prior = Prior(partial(_about, geometry, centre), centre[None])
    image = (
        detection.image
        if detection and look is detection.look
        else SkyImage(look.fit, pulse.spectrum, look.shapes)
    )
    # All but one of the bands' fluxes, and the interval's two ends, were chosen to suit this direction.
    seen = detection.peak if detection else source_at(look.fit, vector, pulse.spectrum)
    power = power_after_fitting(int(np.count_nonzero(best.flux[-1] > best.error[-1])) + 1, seen.sigma)
    posterior = locate_burst(best, vector, method, image, prior, power)
    if is_held and not geometry.are_near(peak_of(posterior)[None], vector, 0.25).all():
        vector = peak_of(posterior)  # the other fluxes were fitted beside a source in the wrong place
        best = with_burst(look.fit, vector)
        posterior = locate_burst(best, vector, method, image, prior, power)

    shared = source_at(look.fit, peak_of(posterior), pulse.spectrum)
    sigma = math.hypot(shared.sigma, earlier.sigma if earlier else 0)
    # A pulse that is seen where an earlier one was shows that the attitude still holds.
    is_on_the_sky = photons.sky_attitude(counts, now) is not None or bool(earlier and earlier.is_on_the_sky)
    return Position(
        posterior, look.attitude, is_on_the_sky, look.interval, sigma, episode.watched is not None
    )


def peak_of(posterior: Posterior) -> FloatArray:
    """Return the direction of the maximum."""
    return vector_from_angles(posterior.theta_deg, posterior.phi_deg)


def main_peak_probability(posterior: Posterior, geometry: Geometry) -> float:
    """Return the probability of the peak that the maximum stands on."""
    cells = posterior.cells()
    return float(cells.probability[geometry.are_near(cells.vector, cells.vector[0])].sum())


def _as_corrected(look: Look, detection: Detection) -> Look:
    """Return the detection's own look if it is as good, since that is fitted and imaged already."""
    theirs = detection.look
    is_same = (
        theirs.interval == look.interval
        and len(theirs.exposure.slices) == len(look.exposure.slices)
        and np.array_equal(
            theirs.priors.counts[: len(theirs.sources)], look.priors.counts[: len(look.sources)]
        )
    )
    return theirs if is_same else look


def _from_earlier(
    posterior: Posterior, radius_deg: float, turn: FloatArray, vectors: FloatArray
) -> FloatArray:
    """Return the log density of an earlier posterior, with faint wings beyond where it was computed."""
    vectors, peak = vectors @ turn, peak_of(posterior)
    width = _WINGS * math.radians(radius_deg)
    wings = (
        posterior.log_density(peak[None]) - _WINGS_DEPTH - np.square(vectors - peak).sum(axis=1) / width**2
    )
    log_density: FloatArray = np.logaddexp(posterior.log_density(vectors), wings)
    return log_density


def _about(geometry: Geometry, centre: FloatArray, vectors: FloatArray) -> FloatArray:
    """Return a prior that says no more than that the source is on the peak at `centre`."""
    log_density: FloatArray = -np.square(vectors - centre).sum(axis=1) / geometry.resolution_rad**2 / 2
    return log_density
