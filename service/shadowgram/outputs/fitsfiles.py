"""What the FITS files of light curves and images have in common."""

import io
from collections.abc import Sequence
from datetime import datetime, timedelta

from astropy.io import fits

from shadowgram.instrument.clock import mjd_from_epoch
from shadowgram.outputs.plainfits import Card, card_text

_2000, _MJD_2000 = datetime(2000, 1, 1), 51544
_MOST_DAYS = 700_000  # from then, which keeps the year of an absurd time within four digits


def origin_cards(instrument: str) -> list[Card]:
    """Return the cards that say where a file came from."""
    return [
        ("TELESCOP", card_text(instrument)),
        ("INSTRUME", card_text(instrument)),
        ("CREATOR", "shadowgram"),
    ]


def time_cards(start_s: float, stop_s: float, epoch_tai_ns: int | None) -> list[Card]:
    """Return the cards of a span of stream time. Without an epoch it has no date."""
    cards: list[Card] = [("TIMESYS", "TT"), ("TIMEUNIT", "s"), ("TSTART", start_s), ("TSTOP", stop_s)]
    if epoch_tai_ns is None:
        return cards
    day, fraction = mjd_from_epoch(epoch_tai_ns)
    cards += [("MJDREFI", day, "Stream time 0"), ("MJDREFF", fraction)]
    for name, seconds in (("OBS", start_s), ("END", stop_s)):
        days = day - _MJD_2000 + fraction + seconds / 86400
        date = _2000 + timedelta(days=min(max(days, -_MOST_DAYS), _MOST_DAYS))
        cards += [
            (f"DATE-{name}", date.isoformat(timespec="milliseconds"), "TT"),
            (f"MJD-{name}", _MJD_2000 + days),
        ]
    return cards


def as_bytes(units: Sequence[object]) -> bytes:
    """Return the file of these header-data units."""
    fits.HDUList(list(units)).writeto(file := io.BytesIO())
    return file.getvalue()
