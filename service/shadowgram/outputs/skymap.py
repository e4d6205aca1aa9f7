"""An alert's sky map as a FITS file, in the layout of the gravitational-wave alerts."""

import base64
import io
from pathlib import Path

from astropy.io import fits

from shadowgram.outputs.files import SKY_MAP, file_name, write_whole
from shadowgram.outputs.fitsfiles import card_text
from shadowgram.outputs.healpix import MAX_PIXELS, sky_map
from shadowgram.pipeline import Notice
from shadowgram_protocol.messages import Alert, Candidate


def sky_map_fits(notice: Notice, max_pixels: int = MAX_PIXELS) -> bytes | None:
    """Return the multi-order map, or None if the notice has no position on the sky."""
    if notice.posterior is None or notice.attitude is None:
        return None
    pixels, message = sky_map(notice.posterior, notice.attitude, max_pixels), notice.message
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column("UNIQ", "K", array=pixels.uniq),
            fits.Column("PROBDENSITY", "D", unit="sr-1", array=pixels.density_per_sr),
        ]
    )
    table.header.extend(
        [
            ("PIXTYPE", "HEALPIX"),
            ("ORDERING", "NUNIQ"),
            ("COORDSYS", "C", "ICRS"),
            ("MOCORDER", pixels.max_order, "The order of the smallest pixels"),
            ("INDXSCHM", "EXPLICIT"),
            ("OBJECT", card_text(message.id)),
            ("INSTRUME", card_text(message.instrument)),
            ("CREATOR", "shadowgram"),
        ]
    )
    if message.trigger_time is not None:
        table.header["DATE-OBS"] = message.trigger_time.removesuffix("Z"), "UTC of the trigger"
    file = io.BytesIO()
    table.writeto(file)
    return file.getvalue()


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
