"""Which records a subscriber with limits is shown."""

from shadowgram.errors import InputError
from shadowgram_protocol.messages import Alert, Candidate

_MAX_REMEMBERED = 10_000


class Selection:
    """Admits a burst from its first record within the limits, and from then on whatever is said of it."""

    def __init__(self, max_error_deg: float | None, max_far_hz: float | None) -> None:
        for name, limit in (("error radius", max_error_deg), ("false-alarm rate", max_far_hz)):
            if limit is not None and not limit > 0:
                raise InputError(f"the largest {name} must be above 0, not {limit:g}")
        self._max_error_deg, self._max_far_hz = max_error_deg, max_far_hz
        self._shown: dict[str, bool] = {}  # by id; absent if we cannot know

    def admits(self, message: Alert | Candidate) -> bool:
        """Return whether to show `message`. Every message must come through here, in order."""
        if isinstance(message, Candidate):
            return self._max_error_deg is None and _is_within(message.far, self._max_far_hz)
        if message.record_number == 1:
            self._shown[message.id] = False
        if message.alert_type == "retraction":
            # If the burst began before we did, an earlier run may have shown it.
            return self._shown.pop(message.id, True)
        if _is_within(message.ra_dec_error, self._max_error_deg) and _is_within(
            message.far, self._max_far_hz
        ):
            self._shown[message.id] = True
        if len(self._shown) > _MAX_REMEMBERED:
            del self._shown[next(iter(self._shown))]
        return self._shown.get(message.id, False)


def _is_within(value: float | None, limit: float | None) -> bool:
    return limit is None or (value is not None and value <= limit)
