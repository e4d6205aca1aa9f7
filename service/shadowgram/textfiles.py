"""Text files as people save them."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from shadowgram.arrays import FloatArray
from shadowgram.errors import InputError


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a TOML file."""
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def read_grid(path: Path) -> FloatArray:
    """Return a file's rows of numbers as a two-dimensional array, first row first."""
    try:
        return np.loadtxt(path, ndmin=2)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
