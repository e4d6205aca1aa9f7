"""The bursts of the last minutes, and what they explain."""

from dataclasses import dataclass, field

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.instrument.model import Instrument
from shadowgram.trigger.bursts import Burst
from shadowgram.trigger.contrast import Contrast
from shadowgram.trigger.imaging import Direction, Peak
from shadowgram.trigger.timeline import SECOND, Interval

PRESENT_SIGMA = 3.0

_REMEMBERED = 1300 * SECOND  # as long as any window that could hold a burst's tail
_MAX_REMEMBERED = 256
_FLARE = 3.0  # times a slow transient's rate, above which a burst from it is a new one
_SIDE_LOBE = 0.2  # of a known source's significance, which the errors of its shadow could leave elsewhere
_HIGHEST_NOISE = 6.0  # in a field, in units of the scatter that the bins actually show
_SECOND_SOURCE_SIGMA = 5.0


@dataclass(frozen=True, eq=False)
class Known:
    """The bursts that shine in a contrast."""

    bursts: dict[Burst, float]  # with their significance there
    counts: FloatArray | None  # by cell

    def removed_from(self, contrast: Contrast) -> Contrast:
        """Return the contrast in which they are no surprise."""
        return contrast if self.counts is None else contrast.expecting(self.counts * contrast.usable)

    def residue_sigma(self, rest: Contrast) -> float:
        """Return how high a peak an imperfect model of them could leave in what remains."""
        if not self.bursts:
            return 0.0
        return max(_SIDE_LOBE * max(self.bursts.values()), _HIGHEST_NOISE * float(np.linalg.norm(rest.score)))

    def explains(self, peak: Peak, contrast: Contrast) -> bool:
        """Return whether a peak is one of them, or a few of their photons in bins that were modelled dark."""
        return bool(self.bursts) and (
            any(peak.direction.is_near(burst.direction, contrast.instrument) for burst in self.bursts)
            or self.removed_from(contrast).fit(peak.direction.shadow).sigma < _SECOND_SOURCE_SIGMA
        )


@dataclass(eq=False)
class Registry:
    """Bursts in the order of their first alerts."""

    instrument: Instrument
    bursts: list[Burst] = field(default_factory=list)

    @property
    def open(self) -> list[Burst]:
        """The bursts that are being followed."""
        return [burst for burst in self.bursts if burst.state == "open"]

    def forget_old(self, now: int) -> None:
        """Drop the bursts that no window can reach any more."""
        self.bursts = [b for b in self.bursts[-_MAX_REMEMBERED:] if b.extent.stop > now - _REMEMBERED]

    def shines_in(self, interval: Interval) -> bool:
        """Return whether a burst is open, or one that has closed was seen in the interval."""
        return any(
            b.state == "open" or (b.state == "closed" and b.extent.overlaps(interval)) for b in self.bursts
        )

    def fills(self, window: Interval) -> bool:
        """Return whether an open burst shines through much of a window, and could hide another in it."""
        extents = (burst.extent for burst in self.open)
        return any(
            extent.slots > window.slots and extent.stop > window.start - window.slots for extent in extents
        )

    def last_from(self, direction: Direction) -> Burst | None:
        """Return the latest burst from a direction, other than a slow one."""
        followed = (burst for burst in reversed(self.bursts) if burst.state != "slow")
        return next(
            (burst for burst in followed if direction.is_near(burst.direction, self.instrument)), None
        )

    def known_in(self, contrast: Contrast, interval: Interval, besides: Direction | None = None) -> Known:
        """Fit the bursts that shine in an interval, so that another source can be seen beside them."""
        sigmas, images, tried = {}, [], [besides] if besides else []
        for burst in reversed(self.bursts):
            is_past = burst.state == "closed" and not burst.extent.overlaps(interval)
            if is_past or any(burst.direction.is_near(other, self.instrument) for other in tried):
                continue
            fit = contrast.fit(burst.direction.shadow)
            if _is_flare(burst, interval, float(fit.counts.sum())):
                continue
            tried.append(burst.direction)
            if fit.sigma > PRESENT_SIGMA:
                sigmas[burst] = fit.sigma
                images.append(contrast.source_image(burst.direction.shadow, fit.counts))
        return Known(sigmas, np.sum(images, axis=0) if images else None)


def _is_flare(burst: Burst, interval: Interval, counts: float) -> bool:
    """Return whether these counts from a slow transient are a short, new burst on top of it."""
    is_new = burst.state == "slow" and not interval.overlaps(burst.trigger)
    return (
        is_new
        and interval.slots < burst.best.slots / 2
        and counts > _FLARE * burst.rate_hz * interval.seconds
    )
