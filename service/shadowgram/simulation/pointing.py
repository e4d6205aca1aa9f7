"""Where a simulated instrument points, and what it reports of that."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from shadowgram.arrays import FloatArray
from shadowgram.instrument.frames import vector_from_angles, vector_from_radec
from shadowgram.instrument.model import Instrument
from shadowgram.jit import kernel
from shadowgram.recordings import goodtime
from shadowgram.simulation.scenario import Scenario, Source
from shadowgram_protocol.batch import ATTITUDE

SLEW_REPORT_S = 0.2
SCAN_REPORT_S = 1.0


class _Turn(NamedTuple):
    axis: FloatArray  # a unit vector
    radians_per_s: float
    start_s: float
    duration_s: float
    reported: bool

    def angles(self, times: FloatArray) -> FloatArray:
        return self.radians_per_s * np.clip(times - self.start_s, 0, self.duration_s)


class Pointing:
    """The true attitude at any time: the first one, then the scan since `start_s`, then the slews."""

    def __init__(self, instrument: Instrument, scenario: Scenario, start_s: float = 0.0) -> None:
        self._scenario = scenario
        self._boresight = Rotation.from_quat(instrument.boresight_quaternion)
        self._first = Rotation.from_quat(scenario.attitude or (0, 0, 0, 1))
        self._turns = [
            _Turn(
                _unit(slew.axis),
                math.radians(slew.angle_deg) / slew.duration_s,
                slew.start_s,
                slew.duration_s,
                slew.reported,
            )
            for slew in scenario.slews
        ]
        if scan := math.radians(scenario.scan_deg_per_min) / 60:
            self._turns.insert(0, _Turn(_unit(scenario.scan_axis), scan, start_s, math.inf, True))

    def sky_vector(self, source: Source, time: float) -> FloatArray:
        """Return the ICRS direction of a source that turns on at `time`."""
        if source.ra_deg is not None and source.dec_deg is not None:
            return vector_from_radec(source.ra_deg, source.dec_deg)
        to_sky = self._attitude(np.array([time]), self._turns)[0] * self._boresight
        vector: FloatArray = to_sky.apply(vector_from_angles(source.theta_deg, source.phi_deg))
        return vector

    def directions(self, sky_vector: FloatArray, times: FloatArray) -> FloatArray:
        """Return where the instrument sees `sky_vector` at each of the sorted `times`."""
        # Rows times a rotation's matrix are rotated back. Turns that stand still are folded into one.
        vectors, still = sky_vector[None], self._first.as_matrix()
        for turn in self._turns:
            first, last = turn.angles(times[[0, -1]])
            if first != last:
                vectors, still = _turn_back(vectors @ still, turn.axis, turn.angles(times)), np.eye(3)
            elif first:
                still = still @ _turn_back(np.eye(3), turn.axis, np.full(3, first))
        return np.broadcast_to(vectors @ (still @ self._boresight.as_matrix()), (len(times), 3))

    def turned_rad(self, start: float, stop: float) -> float:
        """Return the most that any direction can move between two times."""
        return sum(float(np.ptp(turn.angles(np.array([start, stop])))) for turn in self._turns)

    def history(self, start: float, stop: float) -> NDArray[np.void]:
        """Return the attitude records that the spacecraft sends between two times."""
        scenario = self._scenario
        known = goodtime.without([start, stop], scenario.attitude_lost)
        if scenario.attitude is None or not len(known):
            return np.empty(0, ATTITUDE)
        reports = [
            np.r_[np.arange(0, slew.duration_s, SLEW_REPORT_S), slew.duration_s] + slew.start_s
            for slew in scenario.slews
            if slew.reported
        ]
        if scenario.scan_deg_per_min:
            reports.append(start + np.arange(0, stop - start, SCAN_REPORT_S))
        times = np.unique(np.concatenate([known[:, 0], *reports]))
        interval = np.searchsorted(known[:, 0], times, "right") - 1
        is_known = (interval >= 0) & (times < known[interval, 1])
        records = np.empty(is_known.sum(), ATTITUDE)
        records["time"], records["valid_until"] = times[is_known], known[interval[is_known], 1]
        reported = [turn for turn in self._turns if turn.reported]
        records["quaternion"] = self._attitude(times[is_known], reported).as_quat()
        return records

    def _attitude(self, times: FloatArray, turns: list[_Turn]) -> Rotation:
        attitude = Rotation.from_quat(np.tile(self._first.as_quat(), (len(times), 1)))
        for turn in turns:
            attitude = attitude * Rotation.from_rotvec(turn.angles(times)[:, None] * turn.axis)
        return attitude


def _unit(axis: tuple[float, float, float]) -> FloatArray:
    return np.array(axis, np.float64) / math.hypot(*axis)


@kernel
def _turn_back(vectors: FloatArray, axis: FloatArray, angles: FloatArray) -> FloatArray:
    """Rotate one vector, or one for each angle, by minus each angle (Rodrigues' formula)."""
    turned = np.empty((len(angles), 3))
    for n in range(len(angles)):
        row = n if len(vectors) > 1 else 0
        x, y, z = vectors[row, 0], vectors[row, 1], vectors[row, 2]
        cosine, sine = math.cos(angles[n]), math.sin(angles[n])
        along = (axis[0] * x + axis[1] * y + axis[2] * z) * (1 - cosine)
        turned[n, 0] = x * cosine - (axis[1] * z - axis[2] * y) * sine + axis[0] * along
        turned[n, 1] = y * cosine - (axis[2] * x - axis[0] * z) * sine + axis[1] * along
        turned[n, 2] = z * cosine - (axis[0] * y - axis[1] * x) * sine + axis[2] * along
    return turned
