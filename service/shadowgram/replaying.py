"""`shadowgram replay` as a function."""

from collections.abc import Iterable, Iterator, Sequence

from shadowgram.arguments import Arguments, File
from shadowgram.instrument.model import Instrument
from shadowgram.studies.replays import Replayer, as_one_feed
from shadowgram_protocol.messages import Alert, Candidate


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
    given = Arguments.load("replay", files, instrument, config, epoch, attitude)
    replayer = Replayer.configured(given.instrument, given.settings, given.epoch_tai_ns, given.attitude)
    messages = (notice.message for notice in as_one_feed([replayer.notices(given.paths)]))
    return (message for message in messages if candidates or isinstance(message, Alert))
