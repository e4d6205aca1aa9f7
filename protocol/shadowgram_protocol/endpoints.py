"""Where a daemon listens."""

import re

INGEST = "tcp://127.0.0.1:7410"
PUBLISH = "tcp://127.0.0.1:7411"
QUERY = "tcp://127.0.0.1:7412"


def check(endpoint: str) -> str:
    """Return `endpoint`, or raise `ValueError` unless it has a form that ZeroMQ understands."""
    match = re.fullmatch(r"tcp://[^\s/]+:(?:\*|(\d+))|ipc://.+", endpoint)
    if match is None or int(match[1] or 0) >= 2**16:
        raise ValueError(f"{endpoint!r} is not an endpoint such as tcp://127.0.0.1:7410 or ipc://PATH")
    return endpoint
