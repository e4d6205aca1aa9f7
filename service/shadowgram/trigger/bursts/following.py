"""The life of an alert: an initial record, updates as pulses grow and follow, and perhaps a retraction."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.inference.imaging import source_at
from shadowgram.inference.trials import chance_of_peak
from shadowgram.instrument.frames import separation_deg
from shadowgram.trigger.background.model import Background, SteadySource
from shadowgram.trigger.bursts.episode import Episode, Position, Pulse
from shadowgram.trigger.bursts.placing import main_peak_probability, peak_of, place
from shadowgram.trigger.bursts.properties import Bins
from shadowgram.trigger.bursts.wording import Notice, Wording
from shadowgram.trigger.photons.recent import COARSEST, Photons
from shadowgram.trigger.search.false_alarms import REFITTED_TRIALS
from shadowgram.trigger.search.findings import Detection
from shadowgram.trigger.search.light_curve import NOTICEABLE_SIGMA, LightCurve, mask_weighted
from shadowgram.trigger.search.look import KnownBursts, Look
from shadowgram.trigger.settings import TriggerSettings
from shadowgram.trigger.timeline import SECOND, Interval

_STEADY = 96 * SECOND  # a source that stays on this long joins the known sky
_LONGEST_FOLLOWED = 300 * SECOND
_REMEMBERED = 1300 * SECOND  # as long as any window that could hold a pulse's tail
_MAX_REMEMBERED, _MAX_WATCHED = 256, 32
_RETRACTABLE = 60 * SECOND
_DISPROVED_SIGMA = 3.5
_NOISE_CHANCE = 0.01  # of a peak somewhere in the field, above which it shows no source
_UPDATE_GAIN, _CLOSING_GAIN = 1.3, 1.1  # in significance, that make a new record worth sending
_WORTH_AN_UPDATE = 2 * SECOND  # before the last record, which would say the same
_TRUSTED_EARLY = 0.995  # the probability that the main peak needs while more photons may yet come
_WORTH_WATCHING = 0.9
_ELSEWHERE = 12.0  # in log likelihood, by which a pulse must prefer another place to be another source's
_APART, _TELLING_SIGMA = 3.0, 7.0  # 68.3% radii, which is 4.5 sigma; and the pulse that can show as much
_SHADOW_ERROR = 0.03  # of a pulse's evidence
_FOREVER = 2**62


@dataclass(eq=False)
class Progress:
    """The messages of one step, and what the stages before should learn from it."""

    notices: list[Notice] = field(default_factory=list)
    ended: list[Pulse] = field(default_factory=list)
    sources: list[SteadySource] = field(default_factory=list)
    is_premature: bool = False  # the detection should be made again when more photons have come


class Bursts:
    """Turns detections into pulses and bursts, and follows them."""

    def __init__(
        self, settings: TriggerSettings, photons: Photons, background: Background, wording: Wording
    ) -> None:
        self._settings, self._photons, self._background, self._wording = (
            settings,
            photons,
            background,
            wording,
        )
        self._episodes: list[Episode] = []
        self._watched: deque[FloatArray] = deque(maxlen=_MAX_WATCHED)
        self.known = KnownBursts()

    @property
    def next_time(self) -> int | None:
        """When a pulse is next due to be checked."""
        return min((each.last.next_check(self._settings.burst_gap_s) for each in self._active), default=None)

    def is_quiet(self, interval: Interval) -> bool:
        """Return whether no burst shines in an interval."""
        return not any(extent.overlaps(interval) for _, extent in self.known.pulses)

    def confirm(self, detection: Detection, now: int) -> Progress:
        """Start a burst, add a pulse to one, or resume or correct one that is in hand."""
        progress, interval, gap_s = Progress(), detection.look.interval, self._settings.burst_gap_s
        pulse = Pulse(
            interval, interval, interval.start - max(2 * SECOND, 2 * interval.slots), detection.image.spectrum
        )
        episode = Episode(
            interval, detection.excess, detection.far_hz, detection.trials_hz, detection.vector, [pulse]
        )
        episode.watched = detection.vector if detection.is_watched else None
        if earlier := self._last_from(detection):
            pulse.earliest = max(pulse.earliest, min(earlier.last.extent.stop, interval.start))
        self._follow(episode, now)

        if earlier and earlier.last.is_continued_by(pulse.best, gap_s):
            self._reopen(earlier.last, pulse.extent.stop)
        elif misplaced := self._misplaced(detection, now):
            misplaced.vector, misplaced.last.best, misplaced.watched = detection.vector, interval, None
            self._reopen(misplaced.last, pulse.extent.stop)
            progress.notices.append(
                self._publish(misplaced, self._place(misplaced, interval, now, detection), now)
            )
        elif earlier and earlier.has_room_for(pulse.extent, self._settings.episode_gap_s):
            if earlier.last.state != "done":
                self._check(earlier, now, progress, until=max(pulse.extent.start, earlier.last.extent.stop))
            earlier.earlier, earlier.far_hz = earlier.position, min(earlier.far_hz, detection.far_hz)
            earlier.pulses.append(pulse)
            earlier.unjoined = episode
        else:
            position = self._place(episode, interval, now, detection)
            probability = main_peak_probability(position.posterior, self._photons.geometry)
            if detection.may_grow and probability < _TRUSTED_EARLY and not detection.is_watched:
                return Progress(is_premature=True)
            self._episodes.append(episode)
            progress.notices.append(self._publish(episode, position, now))
        self._take_stock()
        return progress

    def check(self, now: int, is_last_call: bool = False) -> Progress:
        """Follow the pulses that are due."""
        progress = Progress()
        for episode in self._active:
            if is_last_call or now >= episode.last.next_check(self._settings.burst_gap_s):
                self._check(episode, now, progress, until=now if is_last_call else None)
                self._take_stock()
        return progress

    def review(self, now: int) -> list[Notice]:
        """Retract the recent alerts that rested on bins now known to be noisy."""
        notices = []
        for episode in list(self._episodes):
            is_recent = len(episode.pulses) == 1 and episode.last.extent.stop > now - _RETRACTABLE
            if is_recent and (look := self._as_placed(episode, now)):
                sigma = source_at(look.fit, episode.vector @ look.attitude, episode.last.spectrum).sigma
                if sigma < min(_DISPROVED_SIGMA, episode.position.sigma / 2 if episode.position else 0):
                    notices.append(self._retract(episode, now, "The source was made of noisy bins."))
        self._take_stock()
        return notices

    def forget_old(self, now: int) -> None:
        """Drop the bursts that no window and no further pulse can reach."""
        reach = max(_REMEMBERED, self._settings.episode_gap_s * SECOND + _LONGEST_FOLLOWED)
        self._episodes = [
            each for each in self._episodes[-_MAX_REMEMBERED:] if each.last.extent.stop > now - reach
        ]
        for each in self._episodes:
            if each.last.state == "done" and not each.has_room_for(
                Interval(now - _STEADY, now), self._settings.episode_gap_s
            ):
                each.earlier = each.position = None  # posteriors are large
        self._take_stock()

    def change_frame(self, attitude: FloatArray) -> None:
        """Move from the instrument frame to ICRS, now that there is an attitude."""
        self._watched = deque((attitude @ vector for vector in self._watched), _MAX_WATCHED)
        for each in self._episodes:
            each.vector, each.watched = (
                attitude @ each.vector,
                None if each.watched is None else attitude @ each.watched,
            )
            each.position, each.earlier = (
                p and p._replace(attitude=attitude) for p in (each.position, each.earlier)
            )
        self._take_stock()

    @property
    def _active(self) -> list[Episode]:
        return [episode for episode in self._episodes if episode.last.state != "done"]

    def _take_stock(self) -> None:
        pulses = [
            (episode.vector, Interval(pulse.extent.start, stop))
            for episode in reversed(self._episodes)
            for pulse in reversed(episode.pulses)
            for stop in [
                pulse.extent.start + _STEADY
                if pulse.is_steady
                else _FOREVER
                if pulse.state == "open"
                else pulse.extent.stop
            ]
        ]
        self.known = KnownBursts(pulses, np.reshape(list(self._watched), (-1, 3)))

    def _check(self, episode: Episode, now: int, progress: Progress, until: int | None) -> None:
        """Follow a burst's last pulse. With `until`, nothing after that slot is its own, and it ends."""
        pulse, gap_s = episode.last, self._settings.burst_gap_s
        curve, was_steady = self._follow(episode, now, until), pulse.is_steady
        if pulse.state == "open":
            is_too_long = now - pulse.extent.start > _LONGEST_FOLLOWED
            if until is not None or is_too_long or now >= pulse.extent.stop + pulse.quiet_slots(gap_s):
                pulse.state = "closed"
                progress.ended.append(pulse)
            elif now - pulse.extent.start > _STEADY and not pulse.is_steady:
                pulse.is_steady = True
                progress.sources += self._as_steady(episode, now)
        if pulse.state == "closed" and (until is not None or now >= pulse.tail_end):
            pulse.state = "done"
        assert pulse.curve is not None

        before = episode.earlier.sigma if episode.earlier else 0.0
        gain = np.hypot(pulse.sigma, before) / max(
            np.hypot(curve.sigma(pulse.placed) if pulse.placed else 0, before), 1
        )
        if pulse.state == "done" or pulse.is_steady:
            is_better = pulse.placed is None or (gain > 1 and not was_steady)
        else:
            is_due = pulse.state == "open" or pulse.tail_end > now + _WORTH_AN_UPDATE
            is_better = is_due and gain > (_UPDATE_GAIN if pulse.state == "open" else _CLOSING_GAIN)
        interval = pulse.best_with_margin(until or now)
        is_better = is_better and self._photons.history.count(self._photons.held(interval)) > 0
        if is_better and (alone := self._parted(episode, interval, now)):
            episode, position = alone, alone.position
        else:
            position = self._place(episode, interval, now) if is_better else episode.position
        if pulse.state == "done":
            self._finish(episode, until or now)
            if until is None and position and self._was_side_lobe(episode, position):
                reason = "The source was a side lobe of another burst."
                progress.notices.append(self._retract(episode, now, reason))
                return
        if position and (is_better or pulse.state == "done"):
            progress.notices.append(self._publish(episode, position, now))

    def _was_side_lobe(self, episode: Episode, position: Position) -> bool:
        """Return whether another burst has taken over half of this one's evidence, and left only noise."""
        return (
            len(episode.pulses) == 1
            and position.sigma**2 < (episode.position or position).sigma ** 2 / 2
            and len(self._others(episode, position.interval)) > 0
            and chance_of_peak(self._photons.geometry, position.sigma) > _NOISE_CHANCE
        )

    def _parted(self, episode: Episode, interval: Interval, now: int) -> Episode | None:
        """Return a new pulse as a burst of its own, if its photons now show that it is from elsewhere."""
        alone, episode.unjoined, earlier = episode.unjoined, None, episode.earlier
        if alone is None or earlier is None or episode.last.sigma < _TELLING_SIGMA:
            return None
        geometry, alone.watched = self._photons.geometry, None
        position = self._place(alone, interval, now)
        radii = (each.posterior.radius_deg(0.683) for each in (position, earlier))
        doubt_deg = math.hypot(*radii, geometry.instrument.systematic_error_deg)
        is_apart = (
            separation_deg(alone.vector, earlier.attitude @ peak_of(earlier.posterior)) > _APART * doubt_deg
        )
        if not is_apart or main_peak_probability(position.posterior, geometry) < _TRUSTED_EARLY:
            return None
        episode.pulses.pop()
        alone.position = position
        self._episodes.append(alone)
        return alone

    def _finish(self, episode: Episode, stop: int) -> None:
        pulse = episode.last
        if pulse.curve and pulse.curve.start <= pulse.extent.start:
            lead = min(pulse.extent.slots // 4 + 1, pulse.tail_end - pulse.extent.stop)
            pulse.bins = Bins.of(pulse.curve, Interval(pulse.extent.start - lead, min(pulse.tail_end, stop)))
        pulse.curve = None

    def _follow(self, episode: Episode, now: int, until: int | None = None) -> LightCurve:
        """Bring the last pulse's light curve up to date, and fit its intervals anew."""
        pulse, photons = episode.last, self._photons
        is_same = pulse.curve_vector is not None and pulse.curve_vector @ episode.vector > np.cos(
            photons.geometry.resolution_rad / 10
        )
        # At rest the whole curve is cheap to make anew, which cancels any burst that has come since.
        start = (
            pulse.curve.stop if pulse.curve and is_same and photons.pointing.speed(now) else pulse.earliest
        )
        span = photons.held(Interval(start, now))
        if span.slots:
            later = mask_weighted(
                photons,
                self._background,
                episode.vector,
                self._others(episode, span),
                span,
                now,
                pulse.is_steady,
            )
            pulse.curve = pulse.curve.then(later) if pulse.curve else later
            pulse.curve_vector = pulse.curve_vector if start > pulse.earliest else episode.vector
        assert pulse.curve is not None
        curve, pulse.checked_at = pulse.curve.until(until or now).combined(pulse.spectrum), now
        held = photons.held(Interval(pulse.earliest, until or now))
        if pulse.placed and curve.rises_again(pulse.best, pulse.quiet_slots(self._settings.burst_gap_s)):
            pulse.extent = Interval(pulse.extent.start, pulse.best.stop)
        elif pulse.state == "open" and held.slots:
            best = curve.best_interval(pulse.best, held)
            pulse.best = best if curve.sigma(best) >= curve.sigma(pulse.best) else pulse.best
            first = (
                min(pulse.extent.start, pulse.best.start)
                if pulse.extent.start < pulse.curve.start
                else curve.seen_since(pulse.best.start)
            )
            pulse.extent = Interval(first, curve.seen_until(max(pulse.extent.stop, pulse.best.stop)))
        pulse.sigma = curve.sigma(pulse.best)
        return curve

    def _reopen(self, pulse: Pulse, until: int) -> None:
        pulse.bins = None
        pulse.state, pulse.extent = "open", Interval(pulse.extent.start, max(pulse.extent.stop, until))

    def _others(self, episode: Episode, interval: Interval) -> FloatArray:
        """Return the directions of the other bursts that shine in an interval."""
        shining = self.known.shining(interval)
        attitude = self._photons.pointing.at(interval.stop, interval.stop)
        return shining[~self._photons.geometry.are_near(shining @ attitude, episode.vector @ attitude, 0.5)]

    def _place(
        self, episode: Episode, interval: Interval, now: int, detection: Detection | None = None
    ) -> Position:
        if episode.watched is not None and chance_of_peak(self._photons.geometry, episode.last.sigma) < 1e-6:
            episode.watched = None
        others, method = self._others(episode, interval), self._settings.method
        position = place(episode, interval, others, self._photons, self._background, method, now, detection)
        episode.vector = position.attitude @ peak_of(position.posterior)
        episode.last.placed = interval if detection else episode.last.best
        return position

    def _publish(self, episode: Episode, position: Position, now: int) -> Notice:
        geometry = self._photons.geometry
        if episode.records:
            refitted_hz = chance_of_peak(geometry, position.sigma) * episode.trials_hz * REFITTED_TRIALS
            episode.far_hz = min(episode.far_hz, refitted_hz)
        episode.position = position
        is_clear = episode.last.state == "done" and not position.is_watched
        if is_clear and main_peak_probability(position.posterior, geometry) > _WORTH_WATCHING:
            others = [
                each for each in self._watched if each @ episode.vector < np.cos(geometry.resolution_rad)
            ]
            self._watched = deque([*others, episode.vector], _MAX_WATCHED)
        return self._wording.alert(episode, position, now)

    def _retract(self, episode: Episode, now: int, reason: str) -> Notice:
        self._episodes.remove(episode)
        return self._wording.retraction(episode, now, reason)

    def _last_from(self, detection: Detection) -> Episode | None:
        """Return the latest burst from the direction of a detection."""
        look, peak = detection.look, detection.peak
        for episode in reversed(self._episodes):
            vector = episode.vector @ look.attitude
            if episode.position and self._photons.geometry.are_near(vector[None], peak.vector)[0]:
                loss = (peak.sigma**2 - source_at(look.fit, vector, detection.image.spectrum).sigma ** 2) / 2
                allowed = _ELSEWHERE * (1 + (peak.sigma / max(episode.position.sigma, 1)) ** 2)
                if detection.is_watched or loss < allowed + _SHADOW_ERROR * peak.sigma**2:
                    return episode
        return None

    def _as_placed(self, episode: Episode, now: int) -> Look | None:
        interval = episode.last.placed
        if interval is None or self._photons.held(interval) != interval:
            return None
        counts = self._photons.counts(interval, now, COARSEST, 64)
        return Look.at(
            counts,
            self._photons.geometry,
            self._background,
            self._others(episode, interval),
            flare=episode.vector,
        )

    def _misplaced(self, detection: Detection, now: int) -> Episode | None:
        """Return a burst in hand that stood on a side lobe: the detection's source explains its photons."""
        for episode in self._active:
            if len(episode.pulses) == 1 and (look := self._as_placed(episode, now)):
                spectrum, new, old = (
                    episode.last.spectrum,
                    detection.vector @ look.attitude,
                    episode.vector @ look.attitude,
                )
                is_there = source_at(look.fit, new, spectrum).sigma > _DISPROVED_SIGMA
                if (
                    is_there
                    and source_at(look.with_sources(new[None]).fit, old, spectrum).sigma < NOTICEABLE_SIGMA
                ):
                    return episode
        return None

    def _as_steady(self, episode: Episode, now: int) -> list[SteadySource]:
        """Return the source of a pulse that has stayed on, at its flux of the last seconds."""
        recent = self._photons.held(Interval(now - _STEADY // 6, now))
        counts = self._photons.counts(recent, now, COARSEST, 64)
        look = Look.at(
            counts,
            self._photons.geometry,
            self._background,
            self._others(episode, recent),
            flare=episode.vector,
        )
        peak = source_at(look.fit, episode.vector @ look.attitude, episode.last.spectrum)
        flux = peak.fit.new_flux
        return (
            [SteadySource(episode.vector, flux * episode.last.spectrum, flux / peak.sigma)]
            if peak.sigma > 1
            else []
        )
