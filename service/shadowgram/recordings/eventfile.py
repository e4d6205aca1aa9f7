"""Event lists in CSV and FITS: which columns they have, and what their headers say."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError
from shadowgram.instrument.model import Instrument
from shadowgram.recordings import goodtime, tables
from shadowgram.recordings.attitude import AttitudeHistory, fixed_attitude, header_quaternion, history_in
from shadowgram.recordings.csvtable import CsvTable
from shadowgram.recordings.events import Events
from shadowgram.recordings.fitstable import FitsTable, is_fits, read_tables
from shadowgram.textfiles import Progress
from shadowgram_protocol.batch import MAX_TIME_S


class EventFile:
    """An event list. Its stream time is its own time in seconds, with TIMEZERO added."""

    def __init__(self, path: Path, instrument: Instrument) -> None:
        self.path, self._instrument = path, instrument
        own = instrument.events
        self._others: list[FitsTable] = []
        self._table: tables.Table
        if is_fits(path):
            self._others = read_tables(path)
            self._table = table = _event_table(path, self._others, own.table)
            self._others.remove(table)
        else:
            self._table = CsvTable(path, dict.fromkeys([own.time.lower(), "time", "time_s"]))
        self.epoch_tai_ns = tables.read_epoch(self._table)
        found = {
            "time": tables.require_column(self._table, own.time, "time", "time_s"),
            "camera": tables.find_column(self._table, own.camera, "camera"),
            "x": tables.find_column(self._table, own.x, "x"),
            "y": tables.find_column(self._table, own.y, "y"),
            "energy": tables.find_column(self._table, own.energy, "energy", "energy_kev", "pi", "pha"),
            "flag": own.flag and tables.find_column(self._table, own.flag),
        }
        self._columns = {role: name for role, name in found.items() if name}
        self._channel_kev = None
        if found["energy"] in ("pi", "pha"):
            self._channel_kev = self._read_channels()

    def chunks(self, dropped: Counter[str], progress: Progress) -> Iterator[Events]:
        """Yield the usable events in the file's order, some at a time, and count the rest in `dropped`."""
        shapes = np.array([camera.detector.shape for camera in self._instrument.cameras])
        for chunk in self._table.chunks(list(dict.fromkeys(self._columns.values())), progress):
            column = {role: chunk[name] for role, name in self._columns.items()}
            for role, values in column.items():
                if values.ndim > 1:
                    raise InputError(f"{self.path}: {self._columns[role]} has several numbers in a row")
            time = tables.stream_times(self._table, self._columns["time"], column["time"])
            camera, y, x = (self._indices(column, role) for role in ("camera", "y", "x"))
            exists = (camera >= 0) & (camera < len(shapes))
            number = np.where(exists, camera, 0).astype(np.uint8)
            self._check_coded_axes(number)
            keep = np.ones(len(time), np.bool_)
            for cause, usable in {
                "flagged": column.get("flag", 0) == 0,
                "absurd_time": np.abs(time) < MAX_TIME_S,
                "off_detector": exists
                & (x >= 0)
                & (x < shapes[number, 1])
                & (y >= 0)
                & (y < shapes[number, 0]),
            }.items():
                dropped[cause] += int(keep.sum() - (keep := keep & usable).sum())
            if keep.any():
                energy = self._energy_kev(column)[keep].astype(np.float32)
                yield Events(time[keep], energy, x[keep].astype("u2"), y[keep].astype("u2"), number[keep])

    def good_time(self, first_event: float) -> FloatArray | None:
        """Return the file's good time, or None if it states none."""
        found = [table for table in self._others if {"start", "stop"} <= set(table.names)]
        if not found or isinstance(self._table, CsvTable):
            return None
        table = max(found, key=lambda each: (each.name in ("GTI", "STDGTI"), "GTI" in each.name))
        unit_s = tables.seconds_per_unit(self._table, self._columns["time"])
        good = np.column_stack(tables.read_columns(table, "start", "stop"))
        good = goodtime.union(good * tables.seconds_per_unit(table, "start", unit_s))
        if not len(good):
            raise InputError(f"{self.path}: no interval in {table.name} stops after it starts")
        zero_s = tables.time_zero_s(table, "start")
        if not {"TIMEZERO", "TIMEZERI"} & table.header.keys():
            # Some writers mean the events' TIMEZERO to apply here too, and some do not.
            choices = (0.0, tables.time_zero_s(self._table, self._columns["time"]))
            zero_s = min(choices, key=lambda zero: abs(good[0, 0] + zero - first_event))
        epoch = tables.read_epoch(table)
        if epoch is not None and self.epoch_tai_ns is not None and "UTCFINIT" not in self._table.header:
            zero_s += round((epoch - self.epoch_tai_ns) / 1e9, 5)
        return good + zero_s

    def attitude(self, start: float, stop: float) -> AttitudeHistory | None:
        """Return the file's ATTITUDE table, or the pointing in its header as held from `start` to `stop`."""
        for table in self._others:
            if table.name == "ATTITUDE" and "qw" in table.names:
                return history_in(table)
        quaternion = header_quaternion(self._table) if isinstance(self._table, FitsTable) else None
        return quaternion and fixed_attitude(quaternion, start, stop)

    def _indices(self, column: dict[str, FloatArray], role: str) -> FloatArray:
        if role not in column:
            return np.zeros(len(column["time"]))
        values = column[role]
        for value in values[np.floor(values) < values][:1]:
            raise InputError(
                f"{self.path}: {self._columns[role]} holds {value:g}, which is not a whole index"
            )
        return values

    def _check_coded_axes(self, cameras: NDArray[np.uint8]) -> None:
        """A column may be absent only if it would say nothing about the shadow."""
        for number, camera in enumerate(self._instrument.cameras):
            for axis, bins in zip("xy", camera.detector.bins, strict=True):
                if axis not in self._columns and camera.mask and bins > 1 and (cameras == number).any():
                    tables.require_column(self._table, getattr(self._instrument.events, axis), axis)

    def _energy_kev(self, column: dict[str, FloatArray]) -> FloatArray:
        if "energy" not in column:
            return np.full(len(column["time"]), np.nan)
        if self._channel_kev is None:
            return np.clip(
                column["energy"] * tables.kev_per_unit(self._table, self._columns["energy"]), -1e30, 1e30
            )
        channels, energies = self._channel_kev
        return np.interp(column["energy"], channels, energies, left=np.nan, right=np.nan)

    def _read_channels(self) -> tuple[FloatArray, FloatArray] | None:
        """Return each channel's number and middle energy. Without them, channels say nothing of energy."""
        for table in self._others:
            if {"channel", "e_min", "e_max"} <= set(table.names):
                channel, low, high = tables.read_columns(table, "channel", "e_min", "e_max")
                order = np.argsort(channel)
                return channel[order], (low + high)[order] / 2 * tables.kev_per_unit(table, "e_min")
        if self._table.units[self._columns["energy"]].lower() not in ("ev", "kev", "mev"):
            del self._columns["energy"]
        return None


def _event_table(path: Path, found: list[FitsTable], name: str) -> FitsTable:
    for wanted in (name.upper(), "EVENTS"):
        for table in found:
            if table.name == wanted:
                return table
    for table in found:
        if str(table.header.get("HDUCLAS1")).upper().startswith("EVENT"):
            return table
    wanted, names = " or ".join(dict.fromkeys([name, "EVENTS"])), ", ".join(table.name for table in found)
    raise InputError(f"{path}: there is no table named {wanted}" + (f", only {names}" if found else ""))
