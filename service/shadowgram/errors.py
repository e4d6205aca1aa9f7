"""The one error that is the user's to mend."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError


class InputError(ValueError):
    """A bad file, setting or argument. The message names the place and the cause."""


def explain(error: "ValidationError", place: object) -> InputError:
    """Return pydantic's complaints about the settings in `place` as one line, in the keys' own names."""
    complaints = []
    problems = error.errors()
    parents = {problem["loc"][:depth] for problem in problems for depth in range(len(problem["loc"]))}
    for problem in problems:
        if problem["type"] == "too_short" and problem["loc"] in parents:
            continue  # pydantic does not count the entries that it has refused
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
        cause = {"extra_forbidden": "unknown key", "missing": "missing"}.get(problem["type"], problem["msg"])
        cause = cause.removeprefix("Value error, ")
        complaints.append(f"{key.lstrip('.')}: {cause}" if key else cause)
    return InputError(f"{place}: {'; '.join(complaints)}")
