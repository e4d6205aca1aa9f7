"""The parts of a stream as one list of events, with each photon once and each camera's live time."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.recordings import goodtime
from shadowgram.recordings.eventlist import SAME_TIME_S
from shadowgram.recordings.events import Events
from shadowgram.recordings.streams import Part
from shadowgram.textfiles import Progress

_NEVER = np.empty((0, 2))
_PATIENCE = 30  # mean waits without an event, after which a list has ended: by chance, once in 10^13
_FEWEST_OF_A_QUADRANT = 100  # events; with fewer, missing another list's bins may be chance


def live_time(parts: Sequence[Part]) -> list[FloatArray]:
    """Return each camera's good time. A camera that comes in quadrants is live only while all of them are."""
    cameras = range(len(parts[0].events.layout))
    if len(parts) == 1:
        own = parts[0].events.camera
        return [parts[0].good(camera) if own in (None, camera) else _NEVER for camera in cameras]
    beside = {
        part: [other for other in parts if other is not part and part.overlap_s(other) > 0] for part in parts
    }
    return [_live_time_of(camera, beside) for camera in cameras]


def _live_time_of(camera: int, beside: dict[Part, list[Part]]) -> FloatArray:
    def counts(part: Part) -> int:
        return int(part.events.survey.counts[camera])

    good = {
        part: goodtime.within(part.good(camera), *_reach(part))
        for part, others in beside.items()
        if counts(part) or (part.events.camera is None and not any(map(counts, others)))
    }
    dead = [_NEVER]
    for part in good:
        quadrants = [
            good[other]
            for other in beside[part]
            if min(counts(part), counts(other)) >= _FEWEST_OF_A_QUADRANT and not part.shares_bins(other)
        ]
        if quadrants:
            own = np.concatenate([good[other] for other in good if part.shares_bins(other)])
            dead.append(goodtime.without(np.concatenate(quadrants), own))
    live = goodtime.union(np.concatenate([_NEVER, *good.values()]), tolerance_s=1e-6)
    return goodtime.without(live, np.concatenate(dead))


def _reach(part: Part) -> tuple[float, float]:
    """Return the time that a list can speak for: each piece may carry the good time of the whole."""
    (first, last), events = part.span, part.events
    frame_s = events.resolution.frame_s.max() if events.resolution else 0.0
    margin_s = max(_PATIENCE * (last - first) / events.survey.counts.sum(), 1.0) + frame_s
    return first - margin_s, last + margin_s


def merged(
    parts: Sequence[Part], dropped: Counter[str], progress_of: Callable[[Part], Progress]
) -> Iterator[tuple[Events, Path]]:
    """Yield the events of all the parts, about in order of time, and the file that was last read."""
    chunks = {part: _own_events(part, len(parts) > 1, dropped, progress_of(part)) for part in parts}
    if len(parts) == 1:
        yield from ((events, parts[0].events.path) for events in chunks[parts[0]])
        return
    reached = {part: _reach(part)[0] for part in parts}
    held = Events.join([])
    while reached:
        part = min(reached, key=reached.__getitem__)
        if (events := next(chunks[part], None)) is None:
            del reached[part]
        elif len(events):
            reached[part] = float(np.median(events.time[-5:]))  # a median, in case one of them is absurd
            held = Events.join([held, events])
        if count := int(held.time.searchsorted(min(reached.values(), default=np.inf))):
            yield held[:count], part.events.path
            held = held[count:]


def _own_events(part: Part, has_company: bool, dropped: Counter[str], progress: Progress) -> Iterator[Events]:
    """Yield a part's events in stream time, but for those of times and cameras that an earlier part has."""
    resolution = part.events.resolution
    assert resolution is not None
    rng = np.random.default_rng(resolution.seed)
    cameras = np.flatnonzero(part.events.survey.counts).tolist() if has_company else ()
    taken = {
        camera: goodtime.union(np.concatenate([_NEVER, *(_held(each, camera) for each in part.repeats)]))
        for camera in cameras
    }
    good = {camera: part.good(camera) for camera in cameras}
    for events in part.events.chunks(dropped, progress):
        if part.repeats:
            events = _without(events, events.time + part.shift_s, taken, True, "repeated", dropped)
        events = resolution.spread(events, rng)
        if part.shift_s:
            events = replace(events, time=events.time + part.shift_s)
        yield (
            _without(events, events.time, good, False, "outside_good_time", dropped)
            if has_company
            else events
        )


def _held(part: Part, camera: int) -> FloatArray:
    """Return the time for which a part holds a camera's photons."""
    if not part.events.survey.counts[camera]:
        return _NEVER
    covered = part.events.survey.covered + part.shift_s + [-SAME_TIME_S, SAME_TIME_S]
    return goodtime.common(covered, part.good(camera))


def _without(
    events: Events,
    time: FloatArray,
    intervals: dict[int, FloatArray],
    inside: bool,
    cause: str,
    dropped: Counter[str],
) -> Events:
    """Return the events without those that are `inside`, or else outside, their camera's intervals."""
    leave = np.zeros(len(events), np.bool_)
    for camera, own in intervals.items():
        rows = events.camera == camera
        leave[rows] = goodtime.holds(own, time[rows]) == inside
    dropped[cause] += int(leave.sum())
    return events[~leave] if leave.any() else events
