"""An alert's sky map as a FITS file, in the layout of the gravitational-wave alerts."""

import base64
from pathlib import Path

import numpy as np

from shadowgram.outputs.files import SKY_MAP, file_name, write_whole
from shadowgram.outputs.healpix import MAX_PIXELS, sky_map
from shadowgram.outputs.plainfits import Card, table_file
from shadowgram.pipeline import Notice
from shadowgram_protocol.messages import Alert, Candidate


def sky_map_fits(notice: Notice, max_pixels: int = MAX_PIXELS) -> bytes | None:
    """Return the multi-order map, or None if the notice has no position on the sky."""
    if notice.posterior is None or notice.attitude_matrix is None:
        return None
    pixels, message = sky_map(notice.posterior, notice.attitude_matrix, max_pixels), notice.message
    rows = np.empty(len(pixels.uniq), [("UNIQ", ">i8"), ("PROBDENSITY", ">f8")])
    rows["UNIQ"], rows["PROBDENSITY"] = pixels.uniq, pixels.density_per_sr
    cards: list[Card] = [
        ("TUNIT2", "sr-1"),
        ("PIXTYPE", "HEALPIX"),
        ("ORDERING", "NUNIQ"),
        ("COORDSYS", "C", "ICRS"),
        ("MOCORDER", pixels.max_order, "The order of the smallest pixels"),
        ("INDXSCHM", "EXPLICIT"),
        ("OBJECT", message.id),
        ("INSTRUME", message.instrument),
        ("CREATOR", "shadowgram"),
    ]
    if message.trigger_time is not None:
        cards.append(("DATE-OBS", message.trigger_time.removesuffix("Z"), "UTC of the trigger"))
    return table_file(rows, cards)


def with_sky_map(notice: Notice) -> Alert | Candidate:
    """Return the notice's message with its map, if it has one, in `healpix_file`."""
    if (content := sky_map_fits(notice)) is None:
        return notice.message
    return notice.message.model_copy(update={"healpix_file": base64.b64encode(content).decode()})


def unload_sky_map(message: Alert | Candidate, folder: Path) -> Alert | Candidate:
    """Move the map that a message carries into a file, and return the message without it."""
    if not isinstance(message, Alert) or message.healpix_file is None:
        return message
    write_whole(folder / file_name(message, SKY_MAP), base64.b64decode(message.healpix_file))
    return message.model_copy(update={"healpix_file": None})
