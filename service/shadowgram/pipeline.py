"""Batches in, messages out, on stream time alone.

A photon is put in order by the sequencer and kept in the history. It adds to the rates, in which an excess is
searched for, and a second later to the background accumulators. The agenda says when an interval is worth an
image, the judge says whether the mask confirms a source, and the tracker follows the burst and has it
announced.

Every decision falls on a tick of stream time and uses only the photons before that tick, so the messages do
not depend on how the stream was cut into batches or on how fast it came.
"""

import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shadowgram.instrument.model import Instrument
from shadowgram.instrument.table import tau_table
from shadowgram.stream.sequencer import Sequencer
from shadowgram.stream.settings import StreamSettings
from shadowgram.trigger.accumulators import CHUNK, Accumulators
from shadowgram.trigger.agenda import BLIND_WINDOWS, SLOW_WINDOWS, Agenda, windows_ending
from shadowgram.trigger.announcer import Announcer, Notice
from shadowgram.trigger.attitude import Pointing
from shadowgram.trigger.catalogue import KnownSource
from shadowgram.trigger.false_alarms import RateTrials
from shadowgram.trigger.history import History
from shadowgram.trigger.inspector import Inspector, Vetoes
from shadowgram.trigger.judge import Judge
from shadowgram.trigger.noisy import NoisyBins
from shadowgram.trigger.rates import Rates
from shadowgram.trigger.registry import Registry
from shadowgram.trigger.rehearsal import rehearsal_batch
from shadowgram.trigger.reports import State, Status, View
from shadowgram.trigger.settings import TriggerSettings
from shadowgram.trigger.snapshot import Snapshot
from shadowgram.trigger.timeline import SECOND, TICK, Interval, next_tick
from shadowgram.trigger.tracker import Tracker
from shadowgram_protocol import PhotonBatch

__all__ = ["Notice", "Pipeline", "Status", "View"]

_LONG_GAP = 16 * SECOND  # is leapt over, not lived through
_STILL = 0.25  # of the resolution, that the attitude may wander
_SWITCHED_OFF_COUNTS = 30  # a second that expects this many and has none is dead time
_VIEWED_SECONDS = 600


class Pipeline:
    """The whole search, for one instrument and one stream after another."""

    def __init__(
        self,
        instrument: Instrument,
        trigger: TriggerSettings | None = None,
        stream: StreamSettings | None = None,
        catalogue: Sequence[KnownSource] = (),
    ) -> None:
        self._instrument, self._settings = instrument, trigger or TriggerSettings()
        self._sequencer = Sequencer(instrument, stream or StreamSettings())
        systematic = self._settings.systematic_error_deg
        self._announcer = Announcer(
            instrument, instrument.systematic_error_deg if systematic is None else systematic, catalogue
        )
        self._counters: Counter[str] = Counter()
        self._watch: _Watch | None = None
        self._restored: Snapshot | None = None

    def process(self, batch: PhotonBatch) -> list[Notice]:
        """Return the messages that this batch decides."""
        return [notice for ordered in self._sequencer.accept(batch) for notice in self._take(ordered)]

    def flush(self) -> list[Notice]:
        """End the stream, and return the messages that were waiting for more of it."""
        return [notice for ordered in self._sequencer.flush() for notice in self._take(ordered)]

    def _take(self, batch: PhotonBatch) -> list[Notice]:
        self._announcer.epoch_tai_ns, self._announcer.tense = batch.epoch_tai_ns, batch.tense
        if self._watch is None or self._watch.has_ended:
            start = math.floor(batch.start) * SECOND
            self._watch = _Watch(
                self._instrument, self._settings, self._announcer, Vetoes(self._counters), start
            )
            if self._restored and self._restored.is_fresh_for(start, batch.epoch_tai_ns):
                self._watch.adopt(self._restored)
            self._restored = None
        self._counters["events"] += len(batch)
        return self._watch.take(batch)

    def prepare(self) -> None:
        """Load the tau table and compile every kernel, so that the first burst waits for neither."""
        settings = self._settings.model_copy(update={"warm_up_s": TriggerSettings().warm_up_s})
        batch = rehearsal_batch(self._instrument, settings.warm_up_s)
        Sequencer(self._instrument, StreamSettings()).accept(batch)
        Pipeline(self._instrument, settings).process(PhotonBatch.decode(batch.encode()))

    def status(self) -> Status:
        """Return the state of the search."""
        counters, watch = dict(self._sequencer.counters + self._counters), self._watch
        if watch is None:
            return Status("waiting", None, None, 0.0, 0.0, 0, counters)
        _, rate_hz, background_hz = (
            np.nan_to_num(watch.seconds[-1]).tolist() if watch.seconds else (0, 0.0, 0.0)
        )
        masked = int(watch.noisy.masked.sum()) if watch.noisy else 0
        epoch = self._announcer.epoch_tai_ns
        return Status(watch.state, watch.now / SECOND, epoch, rate_hz, background_hz, masked, counters)

    def view(self) -> View:
        """Return the recent light curve and detector image."""
        watch, instrument = self._watch, self._instrument
        size = instrument.first_bins[-1]
        counts = watch.accumulators.before(watch.now).counts.sum(axis=0) if watch else np.zeros(size)
        masked = watch.noisy.masked if watch else np.zeros(size, np.bool_)
        time, rate_hz, background_hz = np.reshape(list(watch.seconds) if watch else [], (-1, 3)).T
        return View(time, rate_hz, background_hz, instrument.images(counts), instrument.images(masked))

    def snapshot(self) -> dict[str, NDArray[Any]]:
        """Return the background as arrays; none if there is no background yet."""
        snapshot = self._watch.snapshot() if self._watch else self._restored
        return snapshot.to_arrays(self._instrument) if snapshot else {}

    def restore(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Start the next stream with this background, if it follows on. Raises ValueError if damaged."""
        self._restored = Snapshot.from_arrays(arrays, self._instrument) if arrays else None


class _Watch:
    """The search of one unbroken stream."""

    def __init__(
        self,
        instrument: Instrument,
        settings: TriggerSettings,
        announcer: Announcer,
        veto: Vetoes,
        start: int,
    ) -> None:
        self.now, self.has_ended = start, False
        self.seconds: deque[tuple[float, float, float]] = deque(maxlen=_VIEWED_SECONDS)
        self._settings, self._veto, self._has_mask = settings, veto, instrument.has_mask
        self._live_s, self._moved_at = 0.0, -math.inf

        tolerance = _STILL * min(tau_table(instrument).resolution) if instrument.has_mask else math.radians(1)
        self.pointing = Pointing(instrument.boresight_quaternion, tolerance)
        self.history = History(instrument, start)
        self.rates = Rates(instrument, self.history)
        self.noisy = NoisyBins(instrument)
        self.accumulators = Accumulators(instrument, self.history, self.noisy.usable_from)
        self.agenda = Agenda()
        self.inspector = Inspector(
            instrument, settings.warm_up_s, self.history, self.rates, self.noisy, self.accumulators, veto
        )
        self.registry = Registry(instrument)
        self.tracker = Tracker(settings, self.inspector, self.registry, self.pointing, announcer)
        self.trials = RateTrials(settings.far_hz)
        self.judge = Judge(settings, self.agenda, self.inspector, self.registry, self.tracker, self.trials)

    def take(self, batch: PhotonBatch) -> list[Notice]:
        """Take in a batch, and live through the ticks that it completes."""
        notices = []
        if batch.start * SECOND > self.now + _LONG_GAP:
            notices += self._wind_up()
            self.now = math.floor(batch.start) * SECOND
            self.history.skip_to(self.now)
            self.rates.skip_to(self.now)
            self.seconds.append((batch.start - 1, math.nan, math.nan))
        self.pointing.receive(batch.attitude)
        if lost := self.history.receive(batch):
            self._veto("overflow", self.now, lost)
        notices += self._run_until(math.floor(batch.stop * SECOND) // TICK * TICK)
        if batch.final:
            notices += self._wind_up()
            self.has_ended = True
        return notices

    def _run_until(self, end: int) -> list[Notice]:
        notices = []
        while self.now < end:
            stop = min(end, (self.now // SECOND + 1) * SECOND)
            if showers := self.history.advance(stop):
                self._veto("shower", stop, showers)
            self.rates.catch_up()
            while self.now < stop:
                self.now, excesses = self.rates.search(
                    self.now, self._next_decision(stop), self._settings.rate_sigma
                )
                if self._live_s >= self._settings.warm_up_s:
                    for excess in excesses:
                        self.agenda.add(excess)
                if self.now % SECOND == 0:
                    self._close_second()
                notices += self._decide()
        return notices

    def _next_decision(self, latest: int) -> int:
        """Return the next tick at which anything is due."""
        half = BLIND_WINDOWS[0] // 2
        moves = self.pointing.moves
        due = [latest, self.agenda.next_time, self.tracker.next_time]
        due.append(next_tick(math.floor(moves[0] * SECOND) + 1) if moves else None)
        due.append(
            (self.now // half + 1) * half if self.registry.open or self.rates.is_restless(self.now) else None
        )
        return max(min(time for time in due if time is not None), self.now + TICK)

    def _close_second(self) -> None:
        """Add the second that has just ended to the background."""
        second = Interval(self.now - SECOND, self.now)
        total = self.rates.excess(second, self.rates.channels.everything)
        live_s = float(self.history.live_s(second).max())
        is_switched_off = total.counts == 0 and total.expected > _SWITCHED_OFF_COUNTS
        if is_switched_off:
            self.rates.set_aside(second)
        per_second = 1 / live_s if live_s and not is_switched_off else math.nan
        # During a burst the forecast follows the burst, so the last quiet one is shown.
        in_burst = self.registry.shines_in(second)
        background_hz = self.seconds[-1][2] if in_burst and self.seconds else total.expected * per_second
        self.seconds.append((second.start / SECOND, total.counts * per_second, background_hz))
        self._live_s += live_s
        self.trials.earn(live_s, self.now)

        self.accumulators.gather(second.start, is_quiet=not (is_switched_off or in_burst))
        self.history.forget_old()
        self.rates.begin_second()
        self.inspector.review_bins(self.now, has_new_chunk=self.now % CHUNK == 0)
        if self.now % CHUNK == 0:
            self.registry.forget_old(self.now)
            self.pointing.forget_before(self.now / SECOND)

    def _decide(self, is_last_call: bool = False) -> list[Notice]:
        """Do whatever is due at this tick."""
        now, judge = self.now, self.judge
        notices = self._heed_attitude()
        updates, ended = self.tracker.check(now, is_last_call)
        notices += updates
        for burst in ended:
            self.agenda.reconsider(burst.extent.start)
            notices += judge.blind_window(burst.best, now)
        for due in self.agenda.due(now, is_last_call):
            notices += judge.rate_excess(due, now)
        if self._has_mask and not is_last_call:
            for window in windows_ending(now, BLIND_WINDOWS):
                if self.rates.is_restless(now - 1) or self.registry.fills(window):
                    notices += judge.blind_window(window, now)
            for window in windows_ending(now, SLOW_WINDOWS):
                notices += judge.slow_window(window, now)
        return notices + self.tracker.review(now)

    def _heed_attitude(self) -> list[Notice]:
        """When the instrument has turned, finish with the old sky: its shadows have all moved."""
        moves, notices = self.pointing.moves, []
        while moves and (moved_at := moves[0] * SECOND) < self.now:
            moves.popleft()
            if moved_at > self._moved_at + self._settings.warm_up_s * SECOND:
                self._veto("slew", self.now)
            notices += self.tracker.check(self.now, is_last_call=True)[0]
            self.registry.bursts.clear()
            self.accumulators.restart(math.ceil(moved_at))
            self._moved_at = moved_at
        return notices

    def _wind_up(self) -> list[Notice]:
        """Finish the second in dead time, and decide everything that was waiting for more photons."""
        notices = self._run_until((self.now // SECOND + 1) * SECOND) + self._decide(is_last_call=True)
        return notices + self.tracker.check(self.now, is_last_call=True)[0]

    @property
    def state(self) -> State:
        """What the search is doing."""
        if self.has_ended:
            return "waiting"
        if self.now < self._moved_at + 2 * SECOND:
            return "slewing"
        live_s = self.accumulators.live_s if self._has_mask else self._live_s
        return "searching" if live_s >= self._settings.warm_up_s else "warming_up"

    def snapshot(self) -> Snapshot:
        """Return the background."""
        epoch = self.tracker.announcer.epoch_tai_ns
        return Snapshot(
            self.now, epoch, self.accumulators.before(self.now), self.rates.levels, self.pointing.rest
        )

    def adopt(self, snapshot: Snapshot) -> None:
        """Begin with the background of an earlier run."""
        self.accumulators.adopt(snapshot.tally, snapshot.stop)
        self.rates.levels, self.pointing.rest = snapshot.levels_hz, snapshot.attitude
        self._live_s = float(snapshot.tally.live_s.max())
