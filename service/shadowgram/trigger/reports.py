"""What the pipeline tells of itself."""

from dataclasses import dataclass
from typing import Literal

from shadowgram.arrays import BoolArray, FloatArray

State = Literal["waiting", "warming_up", "searching", "slewing"]


@dataclass(frozen=True)
class Status:
    """The state of the search."""

    state: State
    stream_time: float | None
    epoch_tai_ns: int | None
    rate_hz: float
    background_hz: float
    masked_bins: int
    counters: dict[str, int]


@dataclass(frozen=True)
class SourceInView:
    """A known source in the field."""

    name: str | None  # None if it was learned from the stream
    theta_deg: float
    phi_deg: float
    rate_hz: float  # detected from it, in the last half minute


@dataclass(frozen=True, eq=False)
class View:
    """The last minutes, for people to look at."""

    time: FloatArray  # start of each second
    rate_hz: FloatArray  # NaN in dead time
    background_hz: FloatArray
    images: list[FloatArray]  # the background's counts, one [y, x] image per camera
    masked: list[BoolArray]
    sources: tuple[SourceInView, ...] = ()
