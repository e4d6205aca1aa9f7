"""The life of an alert: initial, updates, and an end that is quiet or a retraction."""

import math
from dataclasses import dataclass, field

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.inference.locate import posterior_of
from shadowgram.inference.posterior import Posterior
from shadowgram.trigger.announcer import Announcer, Notice, Position
from shadowgram.trigger.attitude import Pointing
from shadowgram.trigger.bursts import Burst, LightCurve
from shadowgram.trigger.contrast import Contrast
from shadowgram.trigger.imaging import Direction, Peak
from shadowgram.trigger.inspector import Inspector
from shadowgram.trigger.position import main_peak, observation_of
from shadowgram.trigger.rates import Excess
from shadowgram.trigger.settings import TriggerSettings
from shadowgram.trigger.timeline import SECOND, Interval

_LONGEST_FOLLOWED = 96 * SECOND
_REMEMBERED = 1300 * SECOND  # as long as any window that could hold a burst's tail
_MAX_REMEMBERED = 256
_RETRACTABLE = 60 * SECOND
_PRESENT_SIGMA = 3.0
_DISPROVED_SIGMA = 3.5
_SIDE_LOBE = 0.2  # of a known source's significance, which the errors of its shadow could leave elsewhere
_HIGHEST_NOISE = 6.0  # in a field, in units of the scatter that the bins actually show
_FLARE = 3.0  # times a slow transient's rate, above which a burst from it is a new one
_UPDATE_GAIN, _FINAL_GAIN = 1.3, 1.01  # in significance, that make a new record worth sending
# The probability of the main peak that a position needs while its excess grows, and once it is over.
_TRUSTED_EARLY, _TRUSTED_LATE = 0.95, 0.6
_CERTAIN = 1e-3  # of the allowed false-alarm rate: so sure a burst is sent whatever its regions look like


@dataclass(frozen=True, eq=False)
class Sighting:
    """A peak that has passed the false-alarm threshold."""

    interval: Interval
    contrast: Contrast
    peak: Peak
    excess: Excess | None
    far_hz: float
    may_grow: bool = False
    is_slow: bool = False


@dataclass(frozen=True, eq=False)
class Known:
    """The bursts that are already known in a contrast."""

    bursts: dict[Burst, float]  # with their significance there
    counts: FloatArray | None  # by cell

    def residue_sigma(self, rest: Contrast) -> float:
        """Return how high a peak an imperfect model of them could leave in what remains."""
        if not self.bursts:
            return 0.0
        return max(_SIDE_LOBE * max(self.bursts.values()), _HIGHEST_NOISE * float(np.linalg.norm(rest.score)))


@dataclass(eq=False)
class Tracker:
    """Holds the bursts of the last minutes."""

    settings: TriggerSettings
    inspector: Inspector
    pointing: Pointing
    announcer: Announcer
    bursts: list[Burst] = field(default_factory=list)
    open: list[Burst] = field(default_factory=list)
    _maskings_seen: int = 0

    @property
    def next_time(self) -> int | None:
        """When an open burst is next due to be checked."""
        return min((burst.next_check(self.settings.burst_gap_s) for burst in self.open), default=None)

    def shines_in(self, interval: Interval) -> bool:
        """Return whether a burst is open, or one that has closed was seen in the interval."""
        return bool(self.open) or any(
            b.state == "closed" and b.extent.overlaps(interval) for b in self.bursts[-16:]
        )

    def fills(self, window: Interval) -> bool:
        """Return whether an open burst shines through much of a window, and could hide another in it."""
        middle = (window.start + window.stop) // 2
        return any(
            burst.extent.stop > window.start - window.slots
            and burst.extent.start < middle
            and burst.extent.slots > window.slots
            for burst in self.open
        )

    def known_in(self, contrast: Contrast, interval: Interval, besides: Direction | None = None) -> Known:
        """Fit the bursts that shine in an interval, so that another source can be seen beside them."""
        known, tried = Known({}, None), [besides] if besides else []
        for burst in reversed(self.bursts):
            if burst.state == "closed" and not burst.extent.overlaps(interval):
                continue
            if any(burst.direction.is_near(other, contrast.instrument) for other in tried):
                continue
            fit = contrast.fit(burst.direction.shadow)
            is_flare = (
                fit.counts.sum() > _FLARE * burst.rate_hz * interval.seconds
                and interval.slots < burst.best.slots / 2
            )
            if burst.state == "slow" and is_flare and not interval.overlaps(burst.trigger):
                continue
            tried.append(burst.direction)
            if fit.sigma > _PRESENT_SIGMA:
                counts = contrast.source_image(burst.direction.shadow, fit.counts)
                known = Known(
                    known.bursts | {burst: fit.sigma},
                    counts if known.counts is None else known.counts + counts,
                )
        return known

    def confirm(self, sighting: Sighting, now: int) -> list[Notice] | None:
        """Start or resume a burst. Returns None if its position cannot be trusted yet."""
        interval, contrast, direction = sighting.interval, sighting.contrast, sighting.peak.direction
        earlier = next(
            (
                b
                for b in reversed(self.bursts)
                if b.state != "slow" and direction.is_near(b.direction, contrast.instrument)
            ),
            None,
        )
        earliest = interval.start - max(2 * SECOND, 2 * interval.slots)
        if earlier and not sighting.is_slow:
            earliest = max(earliest, min(earlier.extent.stop, interval.start))
        burst = Burst(
            interval,
            sighting.excess,
            sighting.far_hz,
            direction,
            contrast.spectrum,
            interval,
            interval,
            sighting.peak.sigma,
            earliest,
        )
        if sighting.is_slow:
            burst.state = "slow"
        else:
            self._follow(burst, contrast, now)
            gap = self.settings.burst_gap_s
            if earlier and burst.best.start <= earlier.extent.stop + max(
                earlier.quiet_slots(gap), burst.best.slots // 4
            ):
                self._resume(earlier, burst.extent.stop)
                return []

        posterior = self._posterior(burst, contrast, interval)
        burst.direction, probability = main_peak(posterior, contrast.instrument)
        is_certain = sighting.far_hz < _CERTAIN * self.settings.far_hz and not sighting.may_grow
        if probability < (_TRUSTED_EARLY if sighting.may_grow else _TRUSTED_LATE) and not is_certain:
            return None
        self.bursts = [*self.bursts[-_MAX_REMEMBERED:], burst]
        if burst.state == "open":
            self.open.append(burst)
            self.inspector.accumulators.exclude(Interval(burst.extent.start, now))
        return [self._publish(burst, contrast, interval, posterior, now)]

    def check(self, now: int, is_last_call: bool = False) -> tuple[list[Notice], list[Burst]]:
        """Follow the open bursts that are due. Returns their updates, and those that have ended."""
        notices, ended, gap = [], [], self.settings.burst_gap_s
        for burst in [burst for burst in self.open if is_last_call or now >= burst.next_check(gap)]:
            contrast = self.inspector.contrast(burst.published or burst.best, burst.spectrum)
            gain = self._follow(burst, contrast, now) if contrast else 1.0
            is_endless = now - burst.extent.start > _LONGEST_FOLLOWED
            is_over = (
                is_last_call
                or is_endless
                or not contrast
                or now >= burst.extent.stop + burst.quiet_slots(gap)
            )
            self.inspector.accumulators.exclude(burst.extent)
            if gain > (_FINAL_GAIN if is_over else _UPDATE_GAIN):
                notices += self._update(
                    burst, self.inspector.contrast(burst.best, burst.spectrum), burst.best, now
                )
            if is_over:
                burst.state = "slow" if is_endless or (not contrast and not is_last_call) else "closed"
                self.open.remove(burst)
                self.inspector.rates.set_aside(burst.extent)
                ended.append(burst)
        return notices, ended

    def update_slow(self, known: Known, contrast: Contrast, interval: Interval, now: int) -> list[Notice]:
        """Note that the slow transients among `known` still shine, and update those that are now seen better."""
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
        for burst in [b for b in self.bursts if b.published and b.published.stop > now - _RETRACTABLE]:
            assert burst.published is not None
            contrast = self.inspector.contrast(burst.published, burst.spectrum)
            if contrast and 2 * contrast.log_likelihood_ratio(burst.direction.shadow) < _DISPROVED_SIGMA**2:
                self.bursts.remove(burst)
                self.open = [other for other in self.open if other is not burst]
                notices.append(
                    self.announcer.retraction(burst, now, "The source was made of noisy detector bins.")
                )
        return notices

    def forget_old(self, now: int) -> None:
        """Drop the bursts that no window can reach any more."""
        self.bursts = [burst for burst in self.bursts if burst.extent.stop > now - _REMEMBERED]

    def light_curve(self, contrast: Contrast, direction: Direction, span: Interval) -> LightCurve:
        """Return the light curve of one direction."""
        weight = contrast.centred(direction.shadow) * contrast.spread(contrast.weight)
        return LightCurve(span, self.inspector.history.weighted_sums(span, weight))

    def _follow(self, burst: Burst, contrast: Contrast, now: int) -> float:
        """Fit the burst's interval anew. Returns how much more significant it is than the published one."""
        inspector = self.inspector
        ready = inspector.accumulators.since + round((inspector.warm_up_s + 1) * SECOND)
        start = max(min(max(burst.earliest, ready), burst.best.start), inspector.history.oldest)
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

    def _resume(self, burst: Burst, stop: int) -> None:
        burst.extent = Interval(burst.extent.start, max(burst.extent.stop, stop))
        if burst.state == "closed":
            burst.state = "open"
            self.open.append(burst)

    def _update(self, burst: Burst, contrast: Contrast | None, interval: Interval, now: int) -> list[Notice]:
        if contrast is None:
            return []
        posterior = self._posterior(burst, contrast, interval)
        burst.direction, _ = main_peak(posterior, contrast.instrument)
        return [self._publish(burst, contrast, interval, posterior, now)]

    def _posterior(self, burst: Burst, contrast: Contrast, interval: Interval) -> Posterior:
        others = self.known_in(contrast, interval, besides=burst.direction).counts
        observation = observation_of(contrast, burst.direction, others)
        return posterior_of(observation, self.settings.method, None, self.announcer.systematic_error_deg)

    def _publish(
        self,
        burst: Burst,
        contrast: Contrast,
        interval: Interval,
        posterior: Posterior,
        now: int,
    ) -> Notice:
        fit = contrast.fit(burst.direction.shadow)
        counts = np.maximum(fit.counts, 0) + 0.3 * fit.error
        burst.spectrum, burst.rate_hz = counts / counts.sum(), float(fit.counts.sum()) / interval.seconds
        burst.published, burst.published_sigma = interval, fit.sigma
        dead_s = interval.seconds - float(contrast.live_s.max())
        attitude = self.pointing.during(interval.start / SECOND, interval.stop / SECOND, dead_s)
        if attitude is None and self.pointing.has_reported(interval.stop / SECOND):
            self.inspector.veto("no_attitude", now)
        sigma = math.sqrt(2 * contrast.log_likelihood_ratio(burst.direction.shadow))
        return self.announcer.alert(burst, Position(posterior, interval, sigma, attitude), now)
