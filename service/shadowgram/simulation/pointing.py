"""Where a simulated instrument points, and what it reports of that."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from shadowgram.arrays import FloatArray
from shadowgram.instrument.frames import vector_from_angles, vector_from_radec
from shadowgram.instrument.model import Instrument
from shadowgram.recordings import goodtime
from shadowgram.simulation.scenario import Scenario, Source
from shadowgram_protocol.batch import ATTITUDE

SLEW_REPORT_S = 0.2


class Pointing:
    """The true attitude at any time."""

    def __init__(self, instrument: Instrument, scenario: Scenario) -> None:
        self._scenario = scenario
        self._boresight = Rotation.from_quat(instrument.boresight_quaternion)

    def sky_vector(self, source: Source, time: float) -> FloatArray:
        """Return the ICRS direction of a source that turns on at `time`."""
        if source.ra_deg is not None and source.dec_deg is not None:
            return vector_from_radec(source.ra_deg, source.dec_deg)
        to_sky = self._attitude(np.array([time]))[0] * self._boresight
        vector: FloatArray = to_sky.apply(vector_from_angles(source.theta_deg, source.phi_deg))
        return vector

    def directions(self, sky_vector: FloatArray, times: FloatArray) -> FloatArray:
        """Return where the instrument sees `sky_vector` at each of the sorted `times`."""
        moves = any(
            slew.start_s < times[-1] and times[0] < slew.start_s + slew.duration_s
            for slew in self._scenario.slews
        )
        to_sky = self._attitude(times if moves else times[:1]) * self._boresight
        return np.broadcast_to(to_sky.inv().apply(sky_vector), (len(times), 3))

    def history(self, start: float, stop: float) -> NDArray[np.void]:
        """Return the attitude records that the spacecraft sends between two times."""
        scenario = self._scenario
        known = goodtime.without([start, stop], scenario.attitude_lost)
        if scenario.attitude is None or not len(known):
            return np.empty(0, ATTITUDE)
        reports = [
            np.r_[np.arange(0, slew.duration_s, SLEW_REPORT_S), slew.duration_s] + slew.start_s
            for slew in scenario.slews
        ]
        times = np.unique(np.concatenate([known[:, 0], *reports]))
        interval = np.searchsorted(known[:, 0], times, "right") - 1
        is_known = (interval >= 0) & (times < known[interval, 1])
        records = np.empty(is_known.sum(), ATTITUDE)
        records["time"], records["valid_until"] = times[is_known], known[interval[is_known], 1]
        records["quaternion"] = self._attitude(times[is_known]).as_quat()
        return records

    def _attitude(self, times: FloatArray) -> Rotation:
        attitude = Rotation.from_quat(np.tile(self._scenario.attitude or (0, 0, 0, 1), (len(times), 1)))
        for slew in self._scenario.slews:
            done = np.clip((times - slew.start_s) / slew.duration_s, 0, 1)
            turn = np.array(slew.axis) * np.radians(slew.angle_deg) / np.linalg.norm(slew.axis)
            attitude = attitude * Rotation.from_rotvec(done[:, None] * turn)
        return attitude
