"""What is going wrong, for heartbeats and logs."""

import math
import time

import structlog

log = structlog.get_logger()


class Health:
    """The parts of the daemon that are failing. Any thread may report."""

    def __init__(self) -> None:
        self._failures: dict[str, tuple[str, float]] = {}

    @property
    def degraded(self) -> list[str]:
        """One sentence for each failing part."""
        now = time.monotonic()
        return [f"{part}: {cause}" for part, (cause, until) in self._failures.copy().items() if now < until]

    def fail(self, part: str, cause: object, for_s: float = 60.0) -> None:
        """Report `part` as failing for the next `for_s`. A failure that goes on is logged once."""
        now = time.monotonic()
        if self._failures.get(part, ("", -math.inf))[1] <= now:
            log.error("degraded", part=part, cause=str(cause))
        self._failures[part] = str(cause), now + for_s

    def recover(self, part: str) -> None:
        """Report that `part` works."""
        if self._failures.pop(part, None):
            log.info("recovered", part=part)
