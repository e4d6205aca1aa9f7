"""Any run of supported files as one run of batches."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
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
from shadowgram.textfiles import first_bytes
from shadowgram_protocol.batch import MalformedBatchError, PhotonBatch

_OVERLAP_S = 1.0  # by which a file may start before the last one ended, and still continue it
_SAME_EPOCH_NS = 10**7  # Swift's clock correction moves the epoch a little from file to file

log = structlog.get_logger()

# Batches, with None wherever a stream ends.
_Marked = Iterator[PhotonBatch | None]


def read_batches(
    paths: Iterable[Path],
    instrument: Instrument,
    *,
    epoch_tai_ns: int | None = None,
    attitude: AttitudeHistory | Sequence[float] | None = None,
) -> Iterator[PhotonBatch]:
    """Return the numbered batches in recordings and event lists. An epoch or attitude overrides theirs.

    A file that steps back in time or has another epoch starts a new stream, with run ids of its own.
    The last batch of each stream is `final`.
    """
    if attitude is not None and not isinstance(attitude, AttitudeHistory):
        attitude = fixed_attitude(attitude)
    # Looking into every file now reports a wrong name before any work is done.
    kinds = [(_is_recording(path), path) for path in map(Path, paths)]

    def marked() -> _Marked:
        for is_recording, group in groupby(kinds, key=lambda kind: kind[0]):
            files = [path for _, path in group]
            if is_recording:
                yield from _recordings(files, epoch_tai_ns, attitude)
            else:
                yield from _event_lists(files, instrument, epoch_tai_ns, attitude)

    return _end_streams(marked())


def _is_recording(path: Path) -> bool:
    return first_bytes(path, len(native.MAGIC)) == native.MAGIC or path.suffix == native.SUFFIX


def _end_streams(marked: _Marked) -> Iterator[PhotonBatch]:
    held, streams = None, 0
    for batch in chain(marked, [None]):
        if held is not None:
            yield replace(held, run_id=(held.run_id + streams) % 2**32, final=held.final or batch is None)
            streams += batch is None
        held = batch


def _recordings(paths: list[Path], epoch_tai_ns: int | None, attitude: AttitudeHistory | None) -> _Marked:
    """Batches keep their sources and numbers, so that the sequencer does what it did when they were live."""
    last = None
    for path in paths:
        dropped: Counter[str] = Counter()
        at_start = True
        for frame in native.read_frames(path):
            try:
                batch = PhotonBatch.decode(frame)
            except MalformedBatchError:
                dropped["malformed_batches"] += 1
                continue
            batch = replace(
                batch,
                epoch_tai_ns=batch.epoch_tai_ns if epoch_tai_ns is None else epoch_tai_ns,
                tense="archival" if batch.tense == "current" else batch.tense,
            )
            if attitude is not None:
                records = attitude_during(attitude.since(batch.epoch_tai_ns), batch.start, batch.stop)
                batch = replace(batch, attitude=records)
            if at_start and last is not None and not _recording_continues(last, batch):
                yield None
            yield batch
            last, at_start = batch, False
        _report(dropped, path)
    yield None


def _recording_continues(last: PhotonBatch, first: PhotonBatch) -> bool:
    if not _same_epoch(last.epoch_tai_ns, first.epoch_tai_ns):
        return False
    if (first.source_id, first.run_id) == (last.source_id, last.run_id) and last.final:
        return False
    return first.stop > last.start - _OVERLAP_S


def _event_lists(
    paths: list[Path], instrument: Instrument, epoch_tai_ns: int | None, attitude: AttitudeHistory | None
) -> _Marked:
    batcher, last_time, sequence = None, -np.inf, 0
    dropped: Counter[str] = Counter()

    def number(batches: Iterator[PhotonBatch]) -> Iterator[PhotonBatch]:
        nonlocal sequence
        for batch in batches:
            yield replace(batch, sequence=sequence)
            sequence += 1

    def finish(batcher: Batcher, path: Path) -> _Marked:
        nonlocal sequence
        yield from number(batcher.finish())
        if not batcher.events_sent:
            raise InputError(f"{path}: no event lies in good time")
        sequence = 0
        yield None

    for index, path in enumerate(paths):
        file = EventFile(path, instrument)
        chunks = file.chunks(dropped)
        if (first := next(chunks, None)) is None:
            causes = "".join(f"; {cause}: {count}" for cause, count in (+dropped).items())
            raise InputError(f"{path}: there is no usable event for {instrument.name} in it{causes}")
        first_time = float(np.median(first.time[:5]))  # a median, in case one of them is absurd
        epoch = file.epoch_tai_ns if epoch_tai_ns is None else epoch_tai_ns
        good = file.good_time(first_time)
        if batcher is not None and not (
            _same_epoch(batcher.epoch_tai_ns, epoch)
            and batcher.states_good_time == (good is not None)
            and first_time > last_time - _OVERLAP_S
        ):
            yield from finish(batcher, paths[index - 1])
            batcher = None
        batcher = batcher or Batcher(epoch, good is not None, dropped)
        if good is not None:
            batcher.good = goodtime.union(np.r_[batcher.good, good], tolerance_s=1e-6)
        if attitude is not None:
            batcher.attitude = attitude.since(batcher.epoch_tai_ns)
        elif file.quaternion is not None:
            span = (first.time.min(),) if good is None else (good[0, 0], good[-1, 1])
            records = np.concatenate([batcher.attitude, fixed_attitude(file.quaternion, *span).records])
            batcher.attitude = records[np.argsort(records["time"], kind="stable")]
        for events in chain([first], chunks):
            yield from number(batcher.add(events, path))
            last_time = float(np.median(events.time[-5:]))
    if batcher is not None:
        yield from finish(batcher, paths[-1])
    _report(dropped, *paths)


def _same_epoch(first: int | None, second: int | None) -> bool:
    return first == second if first is None or second is None else abs(first - second) <= _SAME_EPOCH_NS


def _report(dropped: Counter[str], *paths: Path) -> None:
    if dropped.total():
        routine = (+dropped).keys() <= {"flagged", "outside_good_time"}
        report = log.info if routine else log.warning
        report("left out of the stream", file=", ".join(map(str, paths)), **+dropped)
