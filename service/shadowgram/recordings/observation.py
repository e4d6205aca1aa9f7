"""A run of event files, understood: its streams, and the clock, live time and attitude of each."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from shadowgram.errors import InputError
from shadowgram.recordings import merging
from shadowgram.recordings.attitude import AttitudeHistory, joined
from shadowgram.recordings.batching import Batcher
from shadowgram.recordings.eventfile import EventFile
from shadowgram.recordings.eventlist import EventList
from shadowgram.recordings.layout import Layout
from shadowgram.recordings.streams import Part, group
from shadowgram.textfiles import Progress, unwatched
from shadowgram_protocol.batch import PhotonBatch

_KEPT_BYTES = 2**26  # of gzipped tables, that are held so as not to unzip them twice


@dataclass(frozen=True)
class Stream:
    """Event lists on one clock."""

    parts: list[Part]
    epoch_tai_ns: int | None
    attitude: NDArray[np.void]
    attitude_sources: list[str]

    def batches(
        self,
        dropped: Counter[str],
        batch_s: float = 1.0,
        pools_silence: bool = True,
        progress: Progress = unwatched,
    ) -> Iterator[PhotonBatch]:
        """Yield the stream's batches, and count in `dropped` the events that are left out."""
        done = dict.fromkeys(self.parts, 0.0)

        def progress_of(part: Part) -> Progress:
            def tell(fraction: float) -> None:
                done[part] = fraction
                progress(sum(done.values()) / len(done))

            return tell

        is_stated = all(part.events.good is not None for part in self.parts)
        live = merging.live_time(self.parts)
        batcher = Batcher(self.epoch_tai_ns, live, is_stated, self.attitude, batch_s, pools_silence, dropped)
        for events, path in merging.merged(self.parts, dropped, progress_of):
            yield from batcher.add(events, path)
        yield from batcher.finish(self.parts[-1].events.path)

    def attitude_miss(self) -> str:
        """Return the warning for an attitude that covers none of the events."""
        first, last, times = self.parts[0].span[0], self.parts[-1].span[1], self.attitude["time"]
        return (
            "the attitude covers none of the events, so alerts have no RA and Dec: it runs from "
            f"{times[0]:.3f} to {times[-1]:.3f} s, and they from {first:.3f} to {last:.3f} s; "
            "check the epoch of each, or give --epoch"
        )


class Observation:
    """Event files, with the epoch and the attitude that the user gives in place of theirs."""

    def __init__(
        self,
        paths: Sequence[Path],
        layout: Layout,
        epoch_tai_ns: int | None,
        attitude: AttitudeHistory | None,
    ) -> None:
        self._epoch_tai_ns, self._attitude = epoch_tai_ns, attitude
        self.files = [EventFile(path, layout, epoch_tai_ns, _KEPT_BYTES // len(paths)) for path in paths]
        self.warnings: list[tuple[str, str]] = []  # a file's name, and what a user should know of it
        self.lacks: list[InputError] = []  # why files give no events; an error only if none gives any
        lists = [events for file in self.files for events in self._usable_lists(file, layout)]
        self.streams = [self._stream(parts) for parts in group(lists, self.warnings)]

    def _usable_lists(self, file: EventFile, layout: Layout) -> list[EventList]:
        name = str(file.path)
        self.warnings += [
            (name, text) for text in chain(file.warnings, *(each.warnings for each in file.lists))
        ]
        usable, lacks = [], []
        for events in file.lists:
            if events.resolution is None:
                causes = "".join(f"; {cause}: {count}" for cause, count in (+events.survey.dropped).items())
                lacks.append(f"it has no event that {layout.name} can use{causes}")
            elif events.good is not None and not any(map(len, events.good)):
                lacks.append(
                    events.rounding
                    or f"no interval in {events.good_tables.tables[0].name} stops after it starts"
                )
            else:
                usable.append(events)
                self.warnings += [(name, events.rounding)] if events.rounding else []
        if not usable:
            lacks = lacks or [f"it has no event that {layout.name} can use"]
            self.lacks.append(file.lack or InputError(f"{name}: {lacks[0]}"))
        if usable or not (file.lack and file.tables):
            self.warnings += [(name, f"{'a table is ' * bool(usable)}skipped: {lack}") for lack in lacks]
        return usable

    def _stream(self, parts: list[Part]) -> Stream:
        first = parts[0].events
        given = None if first.clock.is_dated else self._epoch_tai_ns
        found: dict[str, NDArray[np.void]] = {}

        def add(history: AttitudeHistory, beside: Sequence[Part]) -> None:
            """Match a history to the events on their own clock, and only then move both to the stream's."""
            own = beside[0]

            def span() -> tuple[float, float]:
                first, last = min(part.span[0] for part in beside), max(part.span[1] for part in beside)
                return first - own.shift_s, last - own.shift_s

            records, doubt = history.on(own.events.clock, span, given)
            records = records.copy()
            for column in ("time", "valid_until"):
                records[column] += own.shift_s
            found[history.source] = joined([found.get(history.source, records[:0]), records])
            self.warnings += [(str(own.events.path), doubt)] if doubt else []

        apart = [history for file in self.files if file.lack for history in file.histories]
        for history in [self._attitude] if self._attitude else apart:
            add(history, parts)
        for file in [] if found else self.files:
            own = [part for part in parts if part.events in file.lists]
            for history in file.histories if own else []:
                add(history, own)
            if own and not file.histories:
                pointings = [(pointing, part) for part in own if (pointing := file.pointing(part.events))]
                for pointing, part in pointings:
                    add(pointing, [part])
                self.warnings += [(str(file.path), text) for text in file.unread_attitude(bool(pointings))]
        return Stream(
            parts, first.clock.epoch_tai_ns if given is None else given, joined([*found.values()]), [*found]
        )
