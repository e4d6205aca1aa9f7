"""Copies of one camera that look different ways."""

from tests.instruments import load


def turned(folder, camera, rotations, top=""):
    """Return an instrument with the tables `camera` once for each rotation."""
    turns = [f"[[cameras]]\nrotation_quaternion = {rotation.as_quat().tolist()}" for rotation in rotations]
    return load(folder, "turned", top, *(camera.replace("[[cameras]]", turn) for turn in turns))
