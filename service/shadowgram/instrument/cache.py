"""Arrays kept on disk between runs. Losing the cache costs only time."""

import os
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from platformdirs import user_cache_path

Arrays = dict[str, NDArray[Any]]


def cached_arrays(name: str, build: Callable[[], Arrays]) -> Arrays:
    """Return the arrays stored under `name`, or build and store them if they are absent or damaged."""
    path = Path(os.environ.get("SHADOWGRAM_CACHE") or user_cache_path("shadowgram")) / f"{name}.npz"
    damage = (OSError, ValueError, EOFError, KeyError, NotImplementedError, zipfile.BadZipFile)
    # The archive's checksums catch damage as it is read.
    with suppress(*damage), path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
        return {key: stored[key] for key in stored["names"]}
    arrays = build()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch) / path.name
            np.savez(draft, allow_pickle=False, names=list(arrays), **arrays)
            draft.replace(path)
    return arrays
