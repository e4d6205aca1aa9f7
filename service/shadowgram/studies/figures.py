"""What all figures share, and how a study's results are saved."""

import json
from pathlib import Path
from typing import Final

import numpy as np
from matplotlib.figure import Figure

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError
from shadowgram.textfiles import writing

FORMAT_VERSION = 1
LEVELS = (0.683, 0.955, 0.997)
LINE_STYLES: Final = ("solid", "dashed", "dotted")  # the paper's, for the three levels


def new_figure(width_in: float, height_in: float) -> Figure:
    """Return an empty figure that needs no display."""
    return Figure(figsize=(width_in, height_in), dpi=110, layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the suffix names."""
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: the name must end in .png, .pdf or .svg")
    with writing(path) as draft:
        figure.savefig(draft)


def save_study(folder: Path, name: str, results: dict[str, object], figure: Figure) -> list[Path]:
    """Write `name`.json and `name`.png, and return their paths."""
    numbers, picture = folder / f"{name}.json", folder / f"{name}.png"
    with writing(numbers) as draft:
        report = {"study": name, "version": FORMAT_VERSION, **results}
        draft.write_text(json.dumps(report, indent=1, allow_nan=False) + "\n")
    save_figure(figure, picture)
    return [numbers, picture]


def equal_area_arcmin(vector: FloatArray) -> FloatArray:
    """Return (X, Y) in Lambert's equal-area projection about +z, on the last axis."""
    plane: FloatArray = vector[..., :2] * np.sqrt(2 / (1 + vector[..., 2:]))
    return 60 * np.degrees(plane)


def vector_from_equal_area(plane_arcmin: FloatArray) -> FloatArray:
    """Undo `equal_area_arcmin`."""
    plane = np.radians(plane_arcmin / 60)
    squared = (plane**2).sum(axis=-1, keepdims=True)
    return np.concatenate([plane * np.sqrt(np.maximum(1 - squared / 4, 0)), 1 - squared / 2], axis=-1)
