"""The arguments that the Python functions `replay` and `search` share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Self

import structlog

from shadowgram.config import Config, load_config
from shadowgram.errors import InputError
from shadowgram.instrument.clock import epoch_from_iso
from shadowgram.instrument.model import Instrument, load_instrument
from shadowgram.recordings.attitude import AttitudeHistory, fixed_attitude, read_attitude

File = str | PathLike[str]


@dataclass(frozen=True)
class Arguments:
    """Event files, and all that says how to read and search them."""

    paths: list[Path]
    instrument: Instrument
    settings: Config
    epoch_tai_ns: int | None
    attitude: AttitudeHistory | None

    @classmethod
    def load(
        cls,
        task: str,
        files: File | Iterable[File],
        instrument: File | Instrument,
        config: File | None,
        epoch: str | None,
        attitude: File | Sequence[float] | None,
    ) -> Self:
        """Return them as objects, or raise `InputError`. From here on, warnings go to `logging`."""
        if not structlog.is_configured():  # its default is standard output, which is the caller's
            structlog.configure(
                [structlog.dev.ConsoleRenderer(colors=False)], logger_factory=structlog.stdlib.LoggerFactory()
            )
        paths = [Path(files)] if isinstance(files, str | PathLike) else [*map(Path, files)]
        if not paths:
            raise InputError(f"there is no file to {task}")
        return cls(
            paths,
            instrument if isinstance(instrument, Instrument) else load_instrument(instrument),
            load_config(None if config is None else Path(config)),
            None if epoch is None else epoch_from_iso(epoch),
            None if attitude is None else _history(attitude),
        )


def _history(attitude: File | Sequence[float]) -> AttitudeHistory:
    return read_attitude(Path(attitude)) if isinstance(attitude, str | PathLike) else fixed_attitude(attitude)
