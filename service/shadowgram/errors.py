"""The one error that is the user's to mend."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError


class InputError(ValueError):
    """A bad file, setting or argument. The message names the place and the cause."""


def explain(error: "ValidationError", place: object) -> InputError:
    """Return pydantic's complaints about the settings in `place` as one line, in the keys' own names."""
    complaints = []
    for problem in error.errors():
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
        cause = {"extra_forbidden": "unknown key", "missing": "missing"}.get(problem["type"], problem["msg"])
        cause = cause.removeprefix("Value error, ")
        complaints.append(f"{key.lstrip('.')}: {cause}" if key else cause)
    return InputError(f"{place}: {'; '.join(complaints)}")
