"""Attitude from a quaternion, a FITS header or a file of its own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError
from shadowgram.instrument.frames import vector_from_radec
from shadowgram.recordings import goodtime, tables
from shadowgram.recordings.events import attitude_during
from shadowgram.recordings.fitstable import FitsTable
from shadowgram_protocol.batch import ATTITUDE

Quaternion = tuple[float, float, float, float]

_FOREVER = 1e18  # s: finite, so that it can be subtracted
_STALE_STEPS = 5  # a record that nothing follows is trusted for this many of the history's usual steps
# Ours, Fermi's and Swift's. All end with the scalar.
_QUATERNIONS = (
    ("qx", "qy", "qz", "qw"),
    ("x", "y", "z", "w"),
    ("qsj_1", "qsj_2", "qsj_3", "qsj_4"),
    ("qparam",),
)
_TIMES = ("time", "sclk_utc")
_AXES = ("RA_SCX", "DEC_SCX", "RA_SCZ", "DEC_SCZ")


@dataclass(frozen=True)
class AttitudeHistory:
    """Records in order of time. Without an epoch of their own, they share that of the events."""

    records: NDArray[np.void]
    epoch_tai_ns: int | None = None

    def since(self, epoch_tai_ns: int | None) -> NDArray[np.void]:
        """Return the records with their times counted from another epoch."""
        if epoch_tai_ns is None or self.epoch_tai_ns in (None, epoch_tai_ns):
            return self.records
        records = self.records.copy()
        for column in ("time", "valid_until"):
            records[column] += ((self.epoch_tai_ns or 0) - epoch_tai_ns) / 1e9
        return records


def fixed_attitude(
    quaternion: Sequence[float], start: float = -_FOREVER, stop: float = _FOREVER
) -> AttitudeHistory:
    """Return the history of an instrument that holds one attitude (x, y, z, w)."""
    length = math.hypot(*quaternion)
    if len(quaternion) != 4 or not abs(length - 1) < 0.01:
        raise InputError(f"an attitude is a quaternion X,Y,Z,W of length 1, and {tuple(quaternion)} is not")
    return AttitudeHistory(np.array([(start, stop, np.divide(quaternion, length))], ATTITUDE))


def header_quaternion(table: FitsTable) -> Quaternion | None:
    """Return the attitude in an INTEGRAL header. The instrument's (x, y, z) is the spacecraft's (Y, Z, X)."""
    if not all(keyword in table.header for keyword in _AXES):
        return None
    from scipy.spatial.transform import Rotation

    ra_x, dec_x, ra_z, dec_z = map(table.number, _AXES)
    x_axis, z_axis = vector_from_radec(ra_x, dec_x), vector_from_radec(ra_z, dec_z)
    if abs(x_axis @ z_axis) > 0.01:
        raise InputError(f"{table.path}: the axes in {', '.join(_AXES)} are not at right angles")
    y_axis = np.cross(z_axis, x_axis) / np.linalg.norm(np.cross(z_axis, x_axis))
    x, y, z, w = Rotation.from_matrix(np.column_stack([y_axis, np.cross(x_axis, y_axis), x_axis])).as_quat()
    return x, y, z, w


def read_attitude(path: Path) -> AttitudeHistory:
    """Return the history in a CSV or FITS file with the columns time, qx, qy, qz, qw and perhaps valid_until.

    A row whose quaternion is empty or zero says that the attitude is lost.
    """
    return history_in(tables.open_table(path, _TIMES))


def history_in(table: tables.Table) -> AttitudeHistory:
    """Return the history in a table such as `read_attitude` takes."""
    path = table.path
    time_column = tables.require_column(table, *_TIMES)
    columns = next((names for names in _QUATERNIONS if set(names) <= set(table.names)), _QUATERNIONS[0])
    for column in columns:
        tables.require_column(table, column)
    until_column = tables.find_column(table, "valid_until")
    time, until, *parts = tables.read_columns(table, time_column, until_column or time_column, *columns)
    time, until = (tables.stream_times(table, time_column, values) for values in (time, until))
    quaternion = np.column_stack(parts)
    length = np.linalg.norm(quaternion, axis=1)
    if quaternion.shape[1] != 4:
        raise InputError(f"{path}: {columns[0]} has {quaternion.shape[1]} numbers in a row, not 4")
    for row in np.flatnonzero(~np.isfinite(time))[:1]:
        raise InputError(f"{path}: row {row + 1} has no time")
    for row in np.flatnonzero((length > 0) & (abs(length - 1) > 0.01))[:1]:
        raise InputError(f"{path}: the quaternion at time {time[row]} has length {length[row]:g}, not 1")

    time, rows = np.unique(time, return_index=True)
    usual = time + _STALE_STEPS * np.median(np.diff(time)) if len(time) > 1 else np.array([_FOREVER])
    until = np.where(np.isnan(until[rows]), usual, until[rows]) if until_column else usual
    if not (known := length[rows] > 0).any():
        raise InputError(f"{path}: no row has a whole quaternion")
    records = np.empty(known.sum(), ATTITUDE)
    records["time"] = time[known]
    # Ending a record at a row that is lost leaves that row's time without an attitude.
    next_lost = np.r_[time[~known], _FOREVER][np.searchsorted(time[~known], time)]
    records["valid_until"] = np.minimum(until, next_lost)[known]
    records["quaternion"] = quaternion[rows[known]] / length[rows[known], None]
    return AttitudeHistory(records, tables.read_epoch(table))


def steady_quaternion(
    records: NDArray[np.void], start: float, stop: float, tolerance_deg: float
) -> FloatArray | None:
    """Return the attitude from `start` to `stop`, or None if it is unknown for any of that time or moves."""
    records = attitude_during(records[np.unique(records["time"], return_index=True)[1]], start, stop)
    if len(goodtime.without([start, stop], np.column_stack([records["time"], records["valid_until"]]))):
        return None
    quaternions: FloatArray = records["quaternion"] / np.linalg.norm(records["quaternion"], axis=1)[:, None]
    is_steady = np.abs(quaternions @ quaternions[0]).min() >= math.cos(math.radians(tolerance_deg) / 2)
    return quaternions[0] if is_steady else None
