"""`shadowgram replay` as a function."""

from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path

import structlog

from shadowgram.config import load_config
from shadowgram.errors import InputError
from shadowgram.instrument.clock import epoch_from_iso
from shadowgram.instrument.model import Instrument, load_instrument
from shadowgram.recordings.attitude import AttitudeHistory, fixed_attitude, read_attitude
from shadowgram.recordings.catalogue import read_catalogue
from shadowgram.studies.replays import Replayer, as_one_feed
from shadowgram_protocol.messages import Alert, Candidate

File = str | PathLike[str]


def replay(
    files: File | Iterable[File],
    instrument: File | Instrument,
    *,
    config: File | None = None,
    epoch: str | None = None,
    attitude: File | Sequence[float] | None = None,
    candidates: bool = False,
) -> Iterator[Alert | Candidate]:
    """Search event files or recordings for bursts, and yield each message as soon as it is decided.

    `instrument` is a preset's name, a TOML file or an `Instrument`, and `config` is the daemon's TOML file.
    `epoch` is the UTC date of stream time 0, and `attitude` a quaternion (x, y, z, w) or a file with a
    history; each takes the place of what the files say. With `candidates`, excesses that have no position
    are yielded too. Raises `InputError` for a bad argument, and while iterating for a bad event file.
    Warnings go to `logging`, unless the program has configured structlog.
    """
    if not structlog.is_configured():  # its default is standard output, which is the caller's
        structlog.configure(
            [structlog.dev.ConsoleRenderer(colors=False)], logger_factory=structlog.stdlib.LoggerFactory()
        )
    paths = [Path(files)] if isinstance(files, str | PathLike) else [*map(Path, files)]
    if not paths:
        raise InputError("there is no file to replay")
    settings = load_config(None if config is None else Path(config))
    history: AttitudeHistory | None
    if isinstance(attitude, str | PathLike):
        history = read_attitude(Path(attitude))
    else:
        history = None if attitude is None else fixed_attitude(attitude)
    replayer = Replayer(
        instrument if isinstance(instrument, Instrument) else load_instrument(instrument),
        settings.trigger,
        settings.stream,
        read_catalogue(settings.catalogue) if settings.catalogue else [],
        None if epoch is None else epoch_from_iso(epoch),
        history,
    )
    messages = (notice.message for notice in as_one_feed([replayer.notices(paths)]))
    return (message for message in messages if candidates or isinstance(message, Alert))
