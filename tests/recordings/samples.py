"""Small instruments and event files, and the command line run in this process."""

import sys
from unittest.mock import patch

import numpy as np
import structlog
from astropy.io import fits
from structlog.testing import capture_logs

from shadowgram import load_instrument
from shadowgram.cli import main
from shadowgram.recordings import goodtime, read_batches
from shadowgram.recordings.events import Events

HETE = load_instrument("hete-wxm")
TT = {"MJDREFI": 58849, "MJDREFF": 69.184 / 86400, "TIMESYS": "TT"}  # 2020-01-01T00:00:00 UTC


def run(capsys, *arguments):
    """Return a command's exit status, standard output and standard error."""
    status = None
    with patch.object(sys, "argv", ["shadowgram", *map(str, arguments)]), patch("logging.basicConfig"):
        try:
            main()
        except SystemExit as stop:
            status = stop.code
        finally:
            structlog.reset_defaults()
    return status, *capsys.readouterr()


def make_instrument(
    folder, pattern, mask="element_mm = [2, 2]", detector="bins = [4, 4]\npitch_mm = [1, 1]", top=""
):
    np.savetxt(folder / "mask.txt", pattern, fmt="%d")
    (folder / "instrument.toml").write_text(
        f'name = "test"\n{top}\n[[cameras]]\nname = "a"\nheight_mm = 100\n'
        f'[cameras.mask]\nfile = "mask.txt"\n{mask}\n[cameras.detector]\n{detector}\n'
    )
    return load_instrument(folder / "instrument.toml")


def write_csv(path, times):
    path.write_text("time,x\n" + "".join(f"{float(time)!r},7\n" for time in times))
    return path


def table(name, columns, **keywords):
    """Return a FITS table of doubles. A column is its values, or (values, more arguments of `Column`)."""
    parts = {key: value if isinstance(value, tuple) else (value, {}) for key, value in columns.items()}
    made = [
        fits.Column(key, array=values, **({"format": "D"} | more)) for key, (values, more) in parts.items()
    ]
    return fits.BinTableHDU.from_columns(made, fits.Header(keywords), name=name)


def write_fits(path, *tables, **primary):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *tables]).writeto(path)
    return path


def read(*paths, instrument=HETE, **options):
    """Return the events, the good time and the batches in some files."""
    batches = list(read_batches(paths, instrument, **options))
    return Events.join(batches), good_time(batches), batches


def read_with_warnings(*paths, **options):
    """Return what `read` does, and the text of the warnings."""
    with capture_logs() as logs:
        found = read(*paths, **options)
    return *found, " ".join(log["event"] for log in logs if log["log_level"] == "warning")


def photons(count=3000, start=1000.0, stop=1030.0, seed=0):
    """Return the columns of a steady background in both of HETE's cameras."""
    rng = np.random.default_rng(seed)
    camera, position = rng.integers(2, size=count), rng.integers(120, size=count)
    time = np.sort(rng.uniform(start, stop, count))
    return {"TIME": time, "CAMERA": camera, "X": position * (1 - camera), "Y": position * camera}


def rows_of(columns, rows, without=()):
    return {name: values[rows] for name, values in columns.items() if name not in without}


def intervals(*rows, name="GTI", **keywords):
    start, stop = np.reshape(rows, (-1, 2)).T
    return table(name, {"START": start, "STOP": stop}, **keywords)


def good_time(batches):
    return goodtime.union([(batch.start, batch.stop) for batch in batches])
