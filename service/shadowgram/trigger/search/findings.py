"""What a search hands on, and what it has learned for the stages before it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from shadowgram.arrays import FloatArray, IntArray
from shadowgram.inference.imaging import Peak, SkyImage
from shadowgram.trigger.background.model import SteadySource
from shadowgram.trigger.search.look import Look
from shadowgram.trigger.search.rates import Excess


@dataclass(frozen=True, eq=False)
class Detection:
    """A source that the mask confirms. `trials_hz` turns its chance into a false-alarm rate."""

    look: Look
    image: SkyImage
    peak: Peak
    chance: float
    is_watched: bool  # it is confirmed only as one of the few positions that are watched
    trials_hz: float = 0.0
    excess: Excess | None = None  # None if the image alone found it
    may_grow: bool = False

    @property
    def vector(self) -> FloatArray:
        """The direction on the sky."""
        return self.look.attitude @ self.peak.vector

    @property
    def far_hz(self) -> float:
        """How often noise gives so good a detection."""
        return self.chance * self.trials_hz


class Hint(NamedTuple):
    """The best that the mask can say of an excess that it does not confirm."""

    vector: FloatArray  # in the instrument frame
    probability: float  # that the excess came from there, at even odds of its being coded at all


class Unplaced(NamedTuple):
    """A significant excess that has no position."""

    excess: Excess
    far_hz: float
    attitude: FloatArray | None
    hint: Hint | None


class Noise(NamedTuple):
    """Bins to mask from the slot `since` on, with the counts expected in every bin."""

    bins: IntArray
    since: int
    expected: FloatArray | None


@dataclass(eq=False)
class Findings:
    """The outcome of examining one interval."""

    detection: Detection | None = None
    unplaced: Unplaced | None = None
    noise: list[Noise] = field(default_factory=list)
    sources: list[SteadySource] = field(default_factory=list)
    counted: list[str] = field(default_factory=list)  # counters to raise, vetoes among them
