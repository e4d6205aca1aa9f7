"""Geometry that is too large to search, or that looks like a slip of units."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from shadowgram.instrument.model import Camera

MAX_STEPS_PER_AXIS = 50_000
MAX_TABLE_SIZE = 40_000_000  # about 2 GB while it is built
_KEPT_STEPS = 6001  # of a one-dimensional camera, whose table holds every bin of every step


def check_table_size(camera: "Camera") -> None:
    """Raise `ValueError` if the table of a camera's shadows would be too large to build."""
    mask, detector = camera.mask, camera.detector
    if mask is None:
        return
    steps, spans_mm = [], []
    for n, elements in enumerate(mask.pattern.shape[::-1]):
        element, pitch, smearing = mask.element_mm[n], detector.pitch_mm[n], detector.smearing_mm[n]
        spans_mm.append(elements * element)
        if elements > 1 or detector.bins[n] > 1:
            per_bin = math.ceil(3 * pitch / max(element, pitch, 2.4 * smearing) - 1e-9) or 1
            steps.append((detector.bins[n] + (spans_mm[n] + 9 * smearing) / pitch) * per_bin)
    size = math.prod(steps) if len(steps) != 1 else min(steps[0], _KEPT_STEPS) * math.prod(detector.bins)
    if size > MAX_TABLE_SIZE or max(steps, default=0) > MAX_STEPS_PER_AXIS:
        raise ValueError(
            f"a mask of {spans_mm[0]:g} x {spans_mm[1]:g} mm over bins of {list(detector.pitch_mm)} mm has "
            f"{' x '.join(f'{each:.3g}' for each in steps)} shadows, and a table holds "
            f"{MAX_STEPS_PER_AXIS:,} along an axis and {MAX_TABLE_SIZE:,} values: "
            "are element_mm, pitch_mm and smearing_mm in mm?"
        )


def doubtful_sizes(camera: "Camera") -> Iterator[str]:
    """Yield the keys, with their values, that lie far outside the range of cameras ever built."""
    usual_mm = {"detector.pitch_mm": (camera.detector.pitch_mm, 0.005, 3000.0)}
    if camera.mask is not None and camera.height_mm is not None:
        usual_mm["mask.element_mm"] = (camera.mask.element_mm, 0.02, 5000.0)
        if not 5 <= camera.height_mm <= 50_000:
            yield f"height_mm = {camera.height_mm:g}"
    for key, (sizes, least, most) in usual_mm.items():
        if min(sizes) < least or max(sizes) > most:
            yield f"{key} = {list(sizes)}"
