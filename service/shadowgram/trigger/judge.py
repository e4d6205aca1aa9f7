"""The decision: does an interval hold a new burst, a candidate, or nothing?"""

from dataclasses import dataclass
from typing import NamedTuple

from shadowgram.trigger.agenda import Agenda, Due
from shadowgram.trigger.announcer import Notice
from shadowgram.trigger.contrast import Contrast
from shadowgram.trigger.false_alarms import BLIND_TRIALS_HZ, SLOW_TRIALS_HZ, RateTrials, excess_far_hz
from shadowgram.trigger.imaging import Peak, sigma_for_chance
from shadowgram.trigger.inspector import Inspector
from shadowgram.trigger.rates import Excess
from shadowgram.trigger.registry import Registry
from shadowgram.trigger.settings import TriggerSettings
from shadowgram.trigger.timeline import SECOND, Interval
from shadowgram.trigger.tracker import Sighting, Tracker

_FEW_COUNTS_MARGIN = 0.8  # a Gaussian image can understate a handful of well-placed photons by this much
_WORTH_REFITTING = 3e-4  # chance of a blind image below which its interval is fitted to the peak
_MAY_BE_NOISE = 1e-3  # chance of a peak
_SURELY_UNCODED_SIGMA = 20.0  # an excess this strong would have shown its source by now
_STRONGER_CANDIDATE = 2.0


class _Look(NamedTuple):
    updates: list[Notice]  # of slow transients that shine in the interval
    contrast: Contrast  # without noisy bins
    peak: Peak | None  # the best source that is not known yet
    is_explained: bool  # by a known source or by noisy bins


@dataclass(eq=False)
class Judge:
    """Sets each interval's evidence against the allowed rate of false alarms."""

    settings: TriggerSettings
    agenda: Agenda
    inspector: Inspector
    registry: Registry
    tracker: Tracker
    trials: RateTrials
    _last_candidate: Excess | None = None

    def rate_excess(self, due: Due, now: int) -> list[Notice]:
        """Ask the mask about an excess in rate. What it cannot place may become a candidate."""
        excess, is_over, is_outgrown, may_resume = due
        inspector, interval = self.inspector, excess.interval
        interval = Interval(max(interval.start, inspector.history.oldest), interval.stop)
        contrast = (
            inspector.contrast(interval, inspector.spectrum(interval))
            if inspector.instrument.has_mask
            else None
        )
        if contrast is None:
            return self._candidate(excess, now)
        trials_hz = self.trials.trials_hz(excess.sigma, is_over)
        least = _FEW_COUNTS_MARGIN * self._sigma_needed(trials_hz)
        notices, contrast, peak, is_explained = self._look(contrast, interval, excess, least, now)
        if peak and peak.chance * trials_hz <= self.settings.far_hz:
            alerts = self.tracker.confirm(
                Sighting(interval, contrast, peak, excess, trials_hz, may_resume), now
            )
            if alerts is None and may_resume and is_over:
                self.agenda.postpone(excess)
            # Under a lax threshold noise is confirmed too, and is a trial all the same.
            if alerts is not None and peak.chance > _MAY_BE_NOISE:
                self.trials.spend(excess.sigma, is_over, now)
            if alerts is not None or may_resume:
                return notices + (alerts or [])
        if is_explained or self.registry.shines_in(interval):
            return notices
        self.trials.spend(excess.sigma, is_over, now)
        is_settled = (is_over and not is_outgrown) or excess.sigma > _SURELY_UNCODED_SIGMA
        return notices + (self._candidate(excess, now) if is_settled else [])

    def blind_window(self, window: Interval, now: int) -> list[Notice]:
        """Look for a source that the rates cannot point to, behind a restless background or another burst."""
        contrast = self.inspector.contrast(window)
        if contrast is None:
            return []
        least = sigma_for_chance(contrast.instrument, _WORTH_REFITTING)
        notices, contrast, peak, _ = self._look(contrast, window, None, least, now)
        if peak is None:
            return notices
        span = Interval(max(window.start - window.slots, self.inspector.history.oldest), now)
        interval = self.tracker.light_curve(contrast, peak.direction, span).best_interval(window)
        if interval != window and (refitted := self.inspector.contrast(interval)):
            _, contrast, peak, _ = self._look(refitted, interval, None, least, now)
            window = interval
        if peak is None:
            return notices
        return notices + (
            self.tracker.confirm(Sighting(window, contrast, peak, None, BLIND_TRIALS_HZ), now) or []
        )

    def slow_window(self, window: Interval, now: int) -> list[Notice]:
        """Look for a transient too slow for the rates."""
        contrast = self.inspector.slow_contrast(window)
        if contrast is None:
            return []
        least = self._sigma_needed(SLOW_TRIALS_HZ)
        notices, contrast, peak, _ = self._look(contrast, window, None, least, now)
        if peak is None:
            return notices
        sighting = Sighting(window, contrast, peak, None, SLOW_TRIALS_HZ, is_slow=True)
        return notices + (self.tracker.confirm(sighting, now) or [])

    def _look(
        self, contrast: Contrast, interval: Interval, excess: Excess | None, least_sigma: float, now: int
    ) -> _Look:
        known = self.registry.known_in(contrast, interval)
        zone = self.inspector.rates.channels.zone(excess.channel) if excess else None

        def remainder(whole: Contrast) -> tuple[Contrast, float]:
            rest = known.removed_from(whole)
            # What drew attention to a zone must not count a second time, as the shadow of a wall.
            rest = rest if zone is None else rest.evened(zone)
            return rest, known.residue_sigma(rest)

        maskings = self.inspector.maskings
        peak, contrast = self.inspector.find_source(
            contrast, remainder, interval, excess is None, least_sigma
        )
        if peak and known.explains(peak, contrast):
            peak = None
        updates = self.tracker.update_slow(known, contrast, interval, now)
        return _Look(
            updates, contrast, peak, is_explained=bool(known.bursts) or self.inspector.maskings != maskings
        )

    def _sigma_needed(self, trials_hz: float) -> float:
        return sigma_for_chance(self.inspector.instrument, self.settings.far_hz / trials_hz)

    def _candidate(self, excess: Excess, now: int) -> list[Notice]:
        far_hz = excess_far_hz(excess.sigma, len(self.inspector.rates.channels.bands))
        if far_hz > self.settings.far_hz or self.registry.shines_in(excess.interval):
            return []
        if last := self._last_candidate:
            is_same = (
                excess.interval.start < last.interval.stop and 4 * excess.interval.slots > last.interval.slots
            )
            is_soon = now < last.interval.stop + self.settings.candidate_gap_s * SECOND
            if is_same or (is_soon and excess.sigma < _STRONGER_CANDIDATE * last.sigma):
                self.inspector.veto.counters["candidates_held_back"] += 1
                return []
        self._last_candidate = excess
        attitude = self.tracker.pointing.during(excess.interval.start / SECOND, excess.interval.stop / SECOND)
        return [self.tracker.announcer.candidate(excess, far_hz, attitude, now)]
