"""Measured light curves, such as Swift/BAT's rate files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError
from shadowgram.recordings import goodtime, tables
from shadowgram.recordings.fitstable import FitsTable


@dataclass(frozen=True)
class LightCurve:
    """Counts in bins of stream time that rise and do not overlap. Time in no bin is dead."""

    start: FloatArray
    stop: FloatArray
    counts: FloatArray
    epoch_tai_ns: int | None

    @property
    def good_time(self) -> FloatArray:
        """The rows of [start, stop) that the bins cover."""
        return goodtime.union(np.column_stack([self.start, self.stop]))

    @property
    def is_counted(self) -> bool:
        """Whether the bins hold whole events, not a model's means."""
        return bool(np.allclose(self.counts, self.counts.round(), rtol=1e-6, atol=0))


def read_light_curve(path: Path) -> LightCurve:
    """Return the `time` and `counts` or `rate` of a FITS or CSV file, summed over energy bands."""
    table = tables.open_table(path, ["counts", "rate"])
    column = tables.require_column(table, "counts", "rate")
    time, values = tables.read_columns(table, tables.require_column(table, "time"), column)
    values = values.reshape(len(time), -1).sum(axis=1)
    time, rows = np.unique(tables.stream_times(table, "time", time), return_index=True)
    time, values = time[np.isfinite(time)], values[rows][np.isfinite(time)]
    if len(time) < 2 or not (values > 0).any() or (values < 0).any():
        raise InputError(f"{path}: a light curve needs two rows or more, some counts, and none below zero")
    width = float(np.median(np.diff(time)))
    if isinstance(table, FitsTable):
        width = table.number("TIMEDEL") * tables.seconds_per_unit(table) or width
        time = time - table.number("TIMEPIXR", 0.5) * width
    # A bin ends where the next starts, so that rounding in the times opens no gaps.
    stop = np.r_[np.where(np.diff(time) < 1.1 * width, time[1:], time[:-1] + width), time[-1] + width]
    counts = values * width if column == "rate" else values
    measured = np.isfinite(counts)
    return LightCurve(time[measured], stop[measured], counts[measured], tables.read_epoch(table))
