"""Any run of supported files as one run of batches."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby
from pathlib import Path

import numpy as np
import structlog

from shadowgram.errors import InputError
from shadowgram.instrument.model import Instrument
from shadowgram.recordings import goodtime, native
from shadowgram.recordings.attitude import AttitudeHistory, fixed_attitude
from shadowgram.recordings.batching import Batcher
from shadowgram.recordings.eventfile import EventFile
from shadowgram.recordings.events import attitude_during
from shadowgram.textfiles import Progress, first_bytes, unwatched
from shadowgram_protocol.batch import MalformedBatchError, PhotonBatch

_OVERLAP_S = 1.0  # by which a file may start before the last one ended, and still continue it
_SAME_EPOCH_NS = 10**7  # Swift's clock correction moves the epoch a little from file to file

log = structlog.get_logger()

_Marked = Iterator[PhotonBatch | None]  # with None wherever a stream ends


def read_batches(
    paths: Iterable[Path],
    instrument: Instrument,
    *,
    epoch_tai_ns: int | None = None,
    attitude: AttitudeHistory | Sequence[float] | None = None,
    batch_s: float = 1.0,
    progress: Progress = unwatched,
) -> Iterator[PhotonBatch]:
    """Return the numbered batches in recordings and event lists. An epoch or attitude overrides theirs.

    A file that steps back in time or has another epoch starts a new stream, with run ids of its own.
    The last batch of each stream is `final`. Event lists are cut into batches of at most `batch_s`.
    """
    if attitude is not None and not isinstance(attitude, AttitudeHistory):
        attitude = fixed_attitude(attitude)
    reader = _Reader([Path(path) for path in paths], instrument, epoch_tai_ns, attitude, batch_s, progress)
    # Looking into every file now reports a wrong name before any work is done.
    kinds = groupby(range(len(reader.paths)), key=lambda index: _is_recording(reader.paths[index]))
    runs = [(reader.recordings if kind else reader.event_lists)(list(indices)) for kind, indices in kinds]
    return _end_streams(chain(*runs))


@dataclass(frozen=True)
class _Reader:
    paths: list[Path]
    instrument: Instrument
    epoch_tai_ns: int | None
    attitude: AttitudeHistory | None
    batch_s: float
    progress: Progress

    def recordings(self, indices: list[int]) -> _Marked:
        """Batches keep their sources and numbers, so that the sequencer does what it did live."""
        last = None
        for index in indices:
            dropped: Counter[str] = Counter()
            at_start = True
            for frame in native.read_frames(self.paths[index], self._progress_in(index)):
                try:
                    batch = self._replayed(PhotonBatch.decode(frame))
                except MalformedBatchError:
                    dropped["malformed_batches"] += 1
                    continue
                if at_start and last is not None and not _recording_continues(last, batch):
                    yield None
                yield batch
                last, at_start = batch, False
            _report(dropped, self.paths[index])
        yield None

    def event_lists(self, indices: list[int]) -> _Marked:
        """Pieces of one stream share a batcher, so that they give the batches of the uncut list."""
        batcher, last_time = None, -np.inf
        dropped: Counter[str] = Counter()
        for index in indices:
            file = EventFile(self.paths[index], self.instrument)
            chunks = file.chunks(dropped, self._progress_in(index))
            if (first := next(chunks, None)) is None:
                causes = "".join(f"; {cause}: {count}" for cause, count in (+dropped).items())
                raise InputError(f"{file.path}: it has no event that {self.instrument.name} can use{causes}")
            first_time = float(np.median(first.time[:5]))  # a median, in case one of them is absurd
            epoch = file.epoch_tai_ns if self.epoch_tai_ns is None else self.epoch_tai_ns
            good = file.good_time(first_time)
            if batcher is not None and not (
                _same_epoch(batcher.epoch_tai_ns, epoch)
                and batcher.states_good_time == (good is not None)
                and first_time > last_time - _OVERLAP_S
            ):
                yield from batcher.finish(self.paths[index - 1])
                yield None
                batcher = None
            batcher = batcher or Batcher(epoch, good is not None, self.batch_s, dropped)
            span = (first.time.min(), np.finfo(np.float32).max) if good is None else (good[0, 0], good[-1, 1])
            if good is not None:
                batcher.good = goodtime.union(np.r_[batcher.good, good], tolerance_s=1e-6)
            if self.attitude is not None:
                batcher.attitude = self.attitude.since(epoch)
            elif own := file.attitude(*span):
                records = np.concatenate([batcher.attitude, own.since(file.epoch_tai_ns)])
                batcher.attitude = records[np.argsort(records["time"], kind="stable")]
            for events in chain([first], chunks):
                yield from batcher.add(events, file.path)
                last_time = float(np.median(events.time[-5:]))
        if batcher is not None:
            yield from batcher.finish(self.paths[indices[-1]])
        _report(dropped, *(self.paths[index] for index in indices))
        yield None

    def _replayed(self, batch: PhotonBatch) -> PhotonBatch:
        epoch = batch.epoch_tai_ns if self.epoch_tai_ns is None else self.epoch_tai_ns
        records = batch.attitude
        if self.attitude is not None:
            records = attitude_during(self.attitude.since(epoch), batch.start, batch.stop)
        tense = "archival" if batch.tense == "current" else batch.tense
        return replace(batch, epoch_tai_ns=epoch, attitude=records, tense=tense)

    def _progress_in(self, index: int) -> Progress:
        return lambda fraction: self.progress((index + fraction) / len(self.paths))


def _is_recording(path: Path) -> bool:
    return first_bytes(path, len(native.MAGIC)) == native.MAGIC or path.suffix == native.SUFFIX


def _end_streams(marked: _Marked) -> Iterator[PhotonBatch]:
    held, streams = None, 0
    for batch in marked:
        if held is not None:
            yield replace(held, run_id=(held.run_id + streams) % 2**32, final=held.final or batch is None)
            streams += batch is None
        held = batch


def _recording_continues(last: PhotonBatch, first: PhotonBatch) -> bool:
    ended = last.final and (first.source_id, first.run_id) == (last.source_id, last.run_id)
    return not ended and first.epoch_tai_ns == last.epoch_tai_ns and first.stop > last.start - _OVERLAP_S


def _same_epoch(first: int | None, second: int | None) -> bool:
    return first == second if first is None or second is None else abs(first - second) <= _SAME_EPOCH_NS


def _report(dropped: Counter[str], *paths: Path) -> None:
    if dropped.total():
        routine = (+dropped).keys() <= {"flagged", "outside_good_time"}
        report = log.info if routine else log.warning
        report("left out of the stream", file=", ".join(map(str, paths)), **+dropped)
