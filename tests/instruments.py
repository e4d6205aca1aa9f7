"""Instruments that exist only as TOML files, as a user's would."""

import numpy as np
from scipy.spatial.transform import Rotation

from shadowgram import load_instrument
from shadowgram.instrument.masks import format_mask, random_mask


def camera_toml(folder, name, pattern, height_mm, mask, detector):
    """Write a mask file, and return the tables of a camera that uses it."""
    (folder / f"{name}.txt").write_text(format_mask(pattern))
    lines = [
        "[[cameras]]",
        f'name = "{name}"',
        f"height_mm = {height_mm}",
        "[cameras.mask]",
        f'file = "{name}.txt"',
    ]
    lines += [f"{key} = {value}" for key, value in mask.items()]
    lines += ["[cameras.detector]", *(f"{key} = {value}" for key, value in detector.items())]
    return "\n".join(lines) + "\n"


def load(folder, name, *tables):
    path = folder / f"{name}.toml"
    path.write_text(f'name = "{name}"\n' + "".join(tables))
    return load_instrument(path)


def plane_camera(folder, bins=(64, 56), mask=()):
    """A two-dimensional camera under a half-open random mask twice its size, fully coded to 16 degrees."""
    pattern = random_mask(bins[::-1], 0.5, np.random.default_rng(1))
    mask = {"element_mm": [4.0, 4.0], **dict(mask)}
    return camera_toml(
        folder, "plane", pattern, 3.5 * bins[1], mask, {"bins": list(bins), "pitch_mm": [2.0, 2.0]}
    )


def plane(folder, *geometry, **more):
    return load(folder, "plane", plane_camera(folder, *geometry, **more))


def crossed(folder):
    """Two one-dimensional cameras that differ from each other, and from the preset."""
    rng = np.random.default_rng(2)
    x_mask, x_detector = (
        {"element_mm": [2.5, 300.0], "offset_mm": [0.7, 0.0]},
        {"bins": [96, 1], "pitch_mm": [1.1, 100.0]},
    )
    y_mask, y_detector = {"element_mm": [280.0, 2.2]}, {"bins": [1, 110], "pitch_mm": [90.0, 0.9]}
    return load(
        folder,
        "crossed",
        camera_toml(folder, "x", random_mask((1, 121), 0.4, rng), 170.0, x_mask, x_detector),
        camera_toml(folder, "y", random_mask((130, 1), 0.35, rng), 155.0, y_mask, y_detector),
    )


def tilted_pair(folder, degrees):
    """Two cameras that look this far to either side."""
    camera = plane_camera(folder, (40, 36))
    turns = (Rotation.from_euler("y", side * degrees, degrees=True).as_quat().tolist() for side in (1, -1))
    tables = [
        camera.replace('name = "plane"', f'name = "{number}"\nrotation_quaternion = {turn}')
        for number, turn in enumerate(turns)
    ]
    return load(folder, "pair", *tables)
