import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def flight_data():
    """The folder of real mission data, which is not part of the repository."""
    if named := os.environ.get("SHADOWGRAM_DATA"):
        assert Path(named).is_dir(), f"SHADOWGRAM_DATA names {named}, which is not a folder"
        return Path(named).resolve()
    default = Path(__file__).parents[2] / "shared" / "data"
    if not default.is_dir():
        pytest.skip("no flight data: set SHADOWGRAM_DATA to its folder")
    return default
