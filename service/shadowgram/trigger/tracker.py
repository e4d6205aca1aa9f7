"""The life of an alert: initial, updates, and an end that is quiet or a retraction."""

import math
from dataclasses import dataclass

import numpy as np

from shadowgram.inference.locate import posterior_of
from shadowgram.inference.posterior import Posterior
from shadowgram.trigger.announcer import Announcer, Notice, Position
from shadowgram.trigger.attitude import Pointing
from shadowgram.trigger.bursts import Burst, LightCurve
from shadowgram.trigger.contrast import Contrast
from shadowgram.trigger.false_alarms import REFITTED_TRIALS
from shadowgram.trigger.imaging import Direction, Peak, chance_of_sigma
from shadowgram.trigger.inspector import Inspector
from shadowgram.trigger.position import main_peak, observation_of
from shadowgram.trigger.rates import Excess
from shadowgram.trigger.registry import PRESENT_SIGMA, Known, Registry
from shadowgram.trigger.settings import TriggerSettings
from shadowgram.trigger.timeline import SECOND, Interval

_LONGEST_FOLLOWED = 96 * SECOND
_RETRACTABLE = 60 * SECOND
_DISPROVED_SIGMA = 3.5
_MISPLACED_SIGMA = 5.0  # that a position must keep beside a newer one, to be another source
_UPDATE_GAIN, _FINAL_GAIN = 1.3, 1.01  # in significance, that make a new record worth sending
# The probability of the main peak that a position needs while its excess grows, and once it is over.
_TRUSTED_EARLY, _TRUSTED_LATE = 0.995, 0.6
_LAX_HZ = 1 / 86_400  # whoever allows more false alerts than this has asked for doubtful positions
_CERTAIN = 1e-3  # of the allowed false-alarm rate: so sure a burst is sent whatever its regions look like


@dataclass(frozen=True, eq=False)
class Sighting:
    """A peak in an interval. `trials_hz` turns its chance into a false-alarm rate."""

    interval: Interval
    contrast: Contrast
    peak: Peak
    excess: Excess | None
    trials_hz: float
    may_grow: bool = False
    is_slow: bool = False

    @property
    def far_hz(self) -> float:
        """How often noise gives so good a sighting."""
        return self.peak.chance * self.trials_hz


@dataclass(eq=False)
class Tracker:
    """Turns sightings into bursts, and follows them."""

    settings: TriggerSettings
    inspector: Inspector
    registry: Registry
    pointing: Pointing
    announcer: Announcer
    _maskings_seen: int = 0

    @property
    def next_time(self) -> int | None:
        """When an open burst is next due to be checked."""
        return min(
            (burst.next_check(self.settings.burst_gap_s) for burst in self.registry.open), default=None
        )

    def confirm(self, sighting: Sighting, now: int) -> list[Notice] | None:
        """Start, resume or correct a burst. Returns None if the sighting is not good enough yet."""
        if sighting.far_hz > self.settings.far_hz:
            return None
        interval, contrast, direction = sighting.interval, sighting.contrast, sighting.peak.direction
        burst = Burst(
            trigger=interval,
            excess=sighting.excess,
            far_hz=sighting.far_hz,
            trials_hz=sighting.trials_hz,
            direction=direction,
            spectrum=contrast.spectrum,
            best=interval,
            extent=interval,
            earliest=interval.start - max(2 * SECOND, 2 * interval.slots),
            state="slow" if sighting.is_slow else "open",
        )
        if not sighting.is_slow:
            earlier = self.registry.last_from(direction)
            if earlier:
                burst.earliest = max(burst.earliest, min(earlier.extent.stop, interval.start))
            self._follow(burst, contrast, now)
            if earlier and earlier.is_continued_by(burst.best, self.settings.burst_gap_s):
                earlier.reopen(until=burst.extent.stop)
                return []
            if misplaced := self._misplaced(direction):
                misplaced.direction, misplaced.best = direction, interval
                misplaced.reopen(until=burst.extent.stop)
                return self._update(misplaced, contrast, interval, now)

        posterior, rest, probability = self._locate(burst, contrast, interval)
        if probability < self._trust_needed(sighting):
            return None
        self.registry.bursts.append(burst)
        return [self._publish(burst, rest, interval, posterior, now)]

    def check(self, now: int, is_last_call: bool = False) -> tuple[list[Notice], list[Burst]]:
        """Follow the open bursts that are due. Returns their updates, and those that have ended."""
        notices, ended, gap_s = [], [], self.settings.burst_gap_s
        inspector = self.inspector
        for burst in self.registry.open:
            if now < burst.next_check(gap_s) and not is_last_call:
                continue
            contrast = inspector.contrast(burst.published or burst.best, burst.spectrum)
            gain = self._follow(burst, contrast, now) if contrast else 1.0
            if is_last_call or now >= burst.extent.stop + burst.quiet_slots(gap_s):
                burst.state = "closed"
            elif contrast is None or now - burst.extent.start > _LONGEST_FOLLOWED:
                burst.state = "slow"
            inspector.accumulators.exclude(burst.extent)
            is_better = gain > (_UPDATE_GAIN if burst.state == "open" else _FINAL_GAIN)
            interval = burst.best_with_margin(now)
            if is_better and (whole := inspector.contrast(interval, burst.spectrum)):
                notices += self._update(burst, whole, interval, now)
            if burst.state != "open":
                inspector.rates.set_aside(burst.extent)
                ended.append(burst)
        return notices, ended

    def update_slow(self, known: Known, contrast: Contrast, interval: Interval, now: int) -> list[Notice]:
        """Note that the slow transients among `known` still shine, and update any that is seen better."""
        notices = []
        for burst, sigma in known.bursts.items():
            if burst.state == "slow":
                burst.extent = Interval(burst.extent.start, max(burst.extent.stop, interval.stop))
                if sigma > _UPDATE_GAIN * burst.published_sigma:
                    burst.best = interval
                    notices += self._update(burst, contrast, interval, now)
        return notices

    def review(self, now: int) -> list[Notice]:
        """Retract the recent alerts that rested on bins now known to be noisy."""
        if self._maskings_seen == self.inspector.maskings:
            return []
        self._maskings_seen, notices = self.inspector.maskings, []
        for burst in list(self.registry.bursts):
            contrast = self._as_published(burst) if burst.extent.stop > now - _RETRACTABLE else None
            if contrast and 2 * contrast.log_likelihood_ratio(burst.direction.shadow) < _DISPROVED_SIGMA**2:
                self.registry.bursts.remove(burst)
                notices.append(self.announcer.retraction(burst, now, "The source was made of noisy bins."))
        return notices

    def light_curve(self, contrast: Contrast, direction: Direction, span: Interval) -> LightCurve:
        """Return the light curve of one direction."""
        weight = contrast.centred(direction.shadow) * contrast.spread(contrast.weight)
        return LightCurve(span, self.inspector.history.weighted_sums(span, weight))

    def _trust_needed(self, sighting: Sighting) -> float:
        """Return the probability that the main peak must hold for a first alert."""
        if sighting.may_grow:
            return _TRUSTED_EARLY
        # Most noise has no main peak, so under a lax threshold that test would leave `far` far too high.
        is_sent_anyway = self.settings.far_hz > _LAX_HZ or sighting.far_hz < _CERTAIN * self.settings.far_hz
        return 0.0 if is_sent_anyway else _TRUSTED_LATE

    def _as_published(self, burst: Burst) -> Contrast | None:
        return self.inspector.contrast(burst.published or burst.best, burst.spectrum)

    def _misplaced(self, direction: Direction) -> Burst | None:
        """Return an open burst that stood on a side lobe: a source in `direction` explains its photons."""
        for burst in self.registry.open:
            contrast = self._as_published(burst)
            if contrast and (fit := contrast.fit(direction.shadow)).sigma > PRESENT_SIGMA:
                rest = contrast.expecting(contrast.source_image(direction.shadow, fit.counts))
                if rest.fit(burst.direction.shadow).sigma < _MISPLACED_SIGMA:
                    return burst
        return None

    def _follow(self, burst: Burst, contrast: Contrast, now: int) -> float:
        """Fit the burst's interval anew. Returns how much more significant it is than the published one."""
        inspector = self.inspector
        ready = inspector.accumulators.since + round((inspector.warm_up_s + 1) * SECOND)
        start = burst.earliest = max(
            min(max(burst.earliest, ready), burst.best.start), inspector.history.oldest
        )
        curve = self.light_curve(contrast, burst.direction, Interval(start, now))
        burst.best, burst.checked_at = Interval(max(burst.best.start, start), burst.best.stop), now
        if burst.published and curve.rises_again(burst.best, burst.quiet_slots(self.settings.burst_gap_s)):
            burst.extent = Interval(burst.extent.start, burst.best.stop)
        else:
            burst.best = curve.best_interval(burst.best)
            seen = curve.seen_until(max(burst.extent.stop, burst.best.stop))
            burst.extent = Interval(min(burst.extent.start, burst.best.start), seen)
        burst.sigma = curve.sigma(burst.best)
        published = burst.published or burst.best
        return burst.sigma / max(curve.sigma(Interval(max(published.start, start), published.stop)), 1.0)

    def _update(self, burst: Burst, contrast: Contrast, interval: Interval, now: int) -> list[Notice]:
        posterior, rest, _ = self._locate(burst, contrast, interval)
        notice = self._publish(burst, rest, interval, posterior, now)
        burst.published = burst.best
        return [notice]

    def _locate(
        self, burst: Burst, contrast: Contrast, interval: Interval
    ) -> tuple[Posterior, Contrast, float]:
        """Move the burst to its posterior's maximum.

        Returns the posterior, the contrast without other bursts, and the probability of the main peak.
        """
        others = self.registry.known_in(contrast, interval, besides=burst.direction)
        observation = observation_of(contrast, burst.direction, others)
        posterior = posterior_of(observation, self.settings.method, None, self.announcer.systematic_error_deg)
        burst.direction, probability = main_peak(posterior, contrast.instrument)
        return posterior, others.removed_from(contrast), probability

    def _publish(
        self, burst: Burst, contrast: Contrast, interval: Interval, posterior: Posterior, now: int
    ) -> Notice:
        fit = contrast.fit(burst.direction.shadow)
        counts = np.maximum(fit.counts, 0) + 0.3 * fit.error
        burst.spectrum, burst.rate_hz = counts / counts.sum(), float(fit.counts.sum()) / interval.seconds
        sigma = math.sqrt(2 * contrast.log_likelihood_ratio(burst.direction.shadow))
        if burst.published:
            refitted_hz = chance_of_sigma(contrast.instrument, sigma) * burst.trials_hz * REFITTED_TRIALS
            burst.far_hz = min(burst.far_hz, refitted_hz)
        burst.published, burst.published_sigma = interval, fit.sigma
        if burst.state == "open":
            self.inspector.accumulators.exclude(Interval(burst.extent.start, now))

        dead_s = interval.seconds - float(contrast.live_s.max())
        attitude = self.pointing.during(interval.start / SECOND, interval.stop / SECOND, dead_s)
        if attitude is None and self.pointing.has_reported(interval.stop / SECOND):
            self.inspector.veto("no_attitude", now)
        return self.announcer.alert(burst, Position(posterior, interval, sigma, attitude), now)
