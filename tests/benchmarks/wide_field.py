"""Position and regions on the wide-field monitor's mask, beside bloodmoon's `decode` and `optimize`.

The counts come from bloodmoon's own forward model, on a uniform background. We read them three rows to a bin,
since the mask's slits are 35 rows long. The two programs put the origin of a shift in different places; one
noise-free shadow, used for nothing else, measures that offset.
"""

import tempfile
import time
from pathlib import Path

import bloodmoon
import numpy as np
from bloodmoon.images import argmax

from shadowgram import locate
from shadowgram.instrument.frames import tangent_from_vector, vector_from_angles
from tests.instruments import camera_toml, load

ROWS, SOURCE, BACKGROUND, T_RATIO, BURSTS = 3, 2000, 10_000, 0.01, 20


def describe(camera):
    specs, folder = camera.specs, Path(tempfile.mkdtemp())
    live = rebin(camera.bulk) > 0
    mask = {
        "element_mm": [specs["mask_deltax"], specs["mask_deltay"]],
        "thickness_mm": specs["mask_thickness"],
    }
    detector = {
        "bins": list(live.shape[::-1]),
        "pitch_mm": [specs["mask_deltax"], ROWS * specs["mask_deltay"]],
        "smearing_mm": [0.0, 1.46],  # the rms of bloodmoon's kernel
        "dead_columns": np.flatnonzero(~live.any(axis=0)).tolist(),
        "dead_rows": np.flatnonzero(~live.any(axis=1)).tolist(),
    }
    return load(
        folder,
        "wfm",
        camera_toml(folder, "wfm", camera.mask > 0, specs["mask_detector_distance"], mask, detector),
    )


def rebin(image):
    return image.reshape(-1, ROWS, image.shape[1]).sum(axis=1)


def ours(instrument, gross, background):
    posterior = locate(instrument, [rebin(gross)], [rebin(background)], T_RATIO, 1.0)
    assert all(posterior.region(level).rings for level in (0.683, 0.955, 0.997))
    tangents = tangent_from_vector(vector_from_angles(posterior.theta_deg, posterior.phi_deg))
    return instrument.cameras[0].height_mm * np.array(tangents)


def theirs(camera, gross):
    sky = bloodmoon.decode(camera, gross)
    return np.array(bloodmoon.optimize(camera, sky, argmax(sky))[:2])


def main():
    camera = bloodmoon.codedmask(Path(bloodmoon.__file__).parent / "assets" / "wfm_mask.fits")
    instrument, rng = describe(camera), np.random.default_rng(0)
    uniform = BACKGROUND * camera.bulk / camera.bulk.sum()

    def shadow(shift, counts):
        return np.maximum(bloodmoon.model_shadowgram(camera, *shift, counts), 0)

    aligned = np.array([3.1, 2.3])
    origin = ours(instrument, np.rint(shadow(aligned, 3e6) + uniform), uniform / T_RATIO) - aligned
    errors, seconds = [], []
    for _ in range(BURSTS):
        shift = rng.uniform(-45, 45, 2)
        gross, background = rng.poisson(shadow(shift, SOURCE) + uniform), rng.poisson(uniform / T_RATIO)
        began = time.perf_counter()
        mine = ours(instrument, gross, background) - origin
        middle = time.perf_counter()
        peer = theirs(camera, gross.astype(float))
        seconds.append((middle - began, time.perf_counter() - middle))
        errors.append((mine - shift, peer - shift))
    rms_arcmin = 60 * np.degrees(
        np.sqrt(np.mean(np.square(errors), axis=0)) / instrument.cameras[0].height_mm
    )
    times = np.median(seconds, axis=0)
    print(f"origins differ by {origin.round(3)} mm")
    for name, time_s, (x, y) in zip(("Shadowgram", "bloodmoon"), times, rms_arcmin, strict=True):
        print(f"{name:<11} {time_s:6.3f} s, rms error {x:.2f}' in x and {y:.1f}' in y")
    print(f"ratio {times[1] / times[0]:.1f}")


if __name__ == "__main__":
    main()
