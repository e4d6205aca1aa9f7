"""Instruments that differ from their files, and recordings of known sources through them."""

import numpy as np
from scipy.spatial.transform import Rotation

from shadowgram.instrument.frames import radec_from_vector, vector_from_angles
from shadowgram.recordings.writing import write_batches
from shadowgram.simulation import Scenario, SteadySource, simulate

HOME = Rotation.from_euler("zyz", [20, 70, 250], degrees=True)
_PLACES = HOME.apply(vector_from_angles([4, 15, 18], [30, 150, 280]))
CATALOGUE = [
    (name, *map(float, radec_from_vector(place))) for name, place in zip("ABC", _PLACES, strict=True)
]
# Degrees about x, y and z.
DITHERS = [(0, 0, 0), (10, 0, 40), (-10, 3, 100), (0, 11, 170), (2, -10, 230), (-8, -8, 300)]


def flawed(instrument, offset_mm=(0, 0), higher_mm=0, depth_mm=0, turns_deg=None, smearing_mm=0):
    """Return the instrument with the same faults in every camera, and each camera's own rotation vector."""
    cameras = []
    for number, camera in enumerate(instrument.cameras):
        turn = Rotation.from_rotvec(turns_deg[number] if turns_deg else [0, 0, 0], degrees=True)
        changes = {
            "height_mm": camera.height_mm + higher_mm,
            "rotation_quaternion": tuple((Rotation.from_quat(camera.rotation_quaternion) * turn).as_quat()),
            "mask": camera.mask.model_copy(
                update={"offset_mm": tuple(np.add(camera.mask.offset_mm, offset_mm))}
            ),
            "detector": camera.detector.model_copy(
                update={"attenuation_length_mm": depth_mm, "smearing_mm": (smearing_mm, smearing_mm)}
            ),
        }
        cameras.append(camera.model_copy(update=changes))
    return instrument.model_copy(update={"cameras": tuple(cameras)})


def sources(rates_hz):
    pairs = zip(CATALOGUE, rates_hz, strict=False)
    return [SteadySource(ra_deg=ra, dec_deg=dec, rate_hz=rate) for (_, ra, dec), rate in pairs]


def record(folder, instrument, rng, each_s, rates_hz=(1600, 600, 400), dithers=DITHERS, **more):
    """Write one recording for each attitude, and return their paths."""
    paths = [folder / f"pointing{number}.sgr" for number in range(len(dithers))]
    for path, dither in zip(paths, dithers, strict=True):
        attitude = tuple((HOME * Rotation.from_euler("xyz", dither, degrees=True)).as_quat())
        plan = {"duration_s": each_s, "attitude": attitude, "steady_sources": sources(rates_hz)}
        write_batches(path, simulate(instrument, Scenario(**plan | {"background_hz": 700} | more), rng))
    return paths
