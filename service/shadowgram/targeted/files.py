"""`shadowgram search` as a function."""

from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path

import structlog

from shadowgram.config import Config, load_config
from shadowgram.errors import InputError
from shadowgram.instrument.clock import epoch_from_iso
from shadowgram.instrument.model import Instrument, load_instrument
from shadowgram.recordings import read_batches
from shadowgram.recordings.attitude import AttitudeHistory, fixed_attitude, read_attitude
from shadowgram.recordings.catalogue import read_catalogue
from shadowgram.targeted.requests import requests_for
from shadowgram.targeted.searcher import Outcome
from shadowgram.targeted.streams import NO_EPOCH, Setup
from shadowgram_protocol import PhotonBatch
from shadowgram_protocol.searches import DEFAULT_REACH_S, SearchRequest, SearchResult

File = str | PathLike[str]


def search(
    files: File | Iterable[File],
    instrument: File | Instrument,
    at: float | str | Iterable[float | str],
    *,
    before_s: float = DEFAULT_REACH_S,
    after_s: float = DEFAULT_REACH_S,
    circle: Sequence[float] | None = None,
    prior_map: File | None = None,
    config: File | None = None,
    epoch: str | None = None,
    attitude: File | Sequence[float] | None = None,
) -> list[SearchResult]:
    """Search event files or recordings around each time in `at`, and return a result for each, in order.

    A time is stream seconds, or an ISO date in UTC. An outside position is either a `circle`, (ra, dec,
    radius) in degrees with 90% of the probability, or the HEALPix file `prior_map`. The other arguments are
    as for `replay`. Raises `InputError` for a bad argument or file.
    """
    if not structlog.is_configured():  # its default is standard output, which is the caller's
        structlog.configure(
            [structlog.dev.ConsoleRenderer(colors=False)], logger_factory=structlog.stdlib.LoggerFactory()
        )
    paths = [Path(files)] if isinstance(files, str | PathLike) else [*map(Path, files)]
    if not paths:
        raise InputError("there is no file to search")
    times = [*at] if isinstance(at, Iterable) and not isinstance(at, str) else [at]
    requests = requests_for(times, before_s, after_s, circle, None if prior_map is None else Path(prior_map))
    history: AttitudeHistory | None
    if isinstance(attitude, str | PathLike):
        history = read_attitude(Path(attitude))
    else:
        history = None if attitude is None else fixed_attitude(attitude)
    model = instrument if isinstance(instrument, Instrument) else load_instrument(instrument)
    epoch_tai_ns = None if epoch is None else epoch_from_iso(epoch)
    batches = read_batches(paths, model, epoch_tai_ns=epoch_tai_ns, attitude=history)
    settings = load_config(None if config is None else Path(config))
    return [outcome.message for outcome in search_batches(batches, model, settings, requests)]


def search_batches(
    batches: Iterable[PhotonBatch],
    instrument: Instrument,
    settings: Config,
    requests: Sequence[SearchRequest],
) -> Iterator[Outcome]:
    """Yield the answers in order. A date is an error here if the files have no epoch."""
    catalogue = read_catalogue(settings.catalogue) if settings.catalogue else []
    setup = Setup(instrument, settings.trigger, settings.stream, catalogue)
    for request, outcome in zip(requests, setup.answers(batches, requests), strict=True):
        if outcome.message.additional_info == NO_EPOCH:
            raise InputError(
                f"{request.at} is a date, but the files have no epoch: give one, or stream seconds"
            )
        yield outcome
