"""The operator's known sources."""

from typing import NamedTuple


class KnownSource(NamedTuple):
    """A named ICRS position."""

    name: str
    ra_deg: float
    dec_deg: float
