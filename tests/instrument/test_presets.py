import csv
import json
import shutil

import numpy as np
import pytest

from shadowgram import load_instrument
from shadowgram.instrument.frames import separation_deg, vector_from_angles, vector_from_radec
from shadowgram.instrument.model import PRESETS
from shadowgram.instrument.shadow import exposures
from tests.recordings.samples import run


@pytest.mark.parametrize("row", [0, 1])
def test_the_isgri_preset_places_the_crab_within_12_arcseconds(flight_data, capsys, row):
    with (flight_data / "crab" / "attitude.csv").open() as file:
        pointing, *quaternion = list(csv.reader(file))[1 + row]
    images = [f"--{part}={flight_data}/crab/{pointing}_{part}.fits.gz" for part in ("gross", "background")]
    times = ["--t-burst=1", "--t-background=100", f"--attitude={','.join(quaternion)}"]
    found = json.loads(run(capsys, "locate", "--instrument=ibis-isgri", "--json", *images, *times)[1])
    miss = separation_deg(vector_from_radec(found["ra"], found["dec"]), vector_from_radec(83.63321, 22.01446))
    assert 3600 * miss < 12


@pytest.mark.parametrize(("name", "mask"), [("ibis-isgri", "tungsten"), ("svom-eclairs", "tantalum")])
def test_a_presets_numbers_are_those_of_its_materials(tmp_path, name, mask):
    shutil.copy(PRESETS / f"{name}.txt", tmp_path)
    lines = (PRESETS / f"{name}.toml").read_text().splitlines()
    swaps = {"transmission": f"material = '{mask}'", "attenuation_length_mm": "material = 'CdTe'"}
    (tmp_path / "a.toml").write_text("\n".join(swaps.get(line.split(" ")[0], line) for line in lines))
    preset, derived = load_instrument(name), load_instrument(tmp_path / "a.toml")
    for band in range(4):
        assert preset.response(0, band) == pytest.approx(derived.response(0, band), abs=0.005)


def test_the_fields_of_the_crossed_trio_overlap_in_part():
    exposed = exposures(
        load_instrument("crossed-trio"), vector_from_angles([0, 50, 70, 120], [0, 60, 240, 0])
    )
    lit = exposed.reshape(4, 3, -1).any(axis=2)
    np.testing.assert_array_equal(lit, [[1, 1, 1], [1, 1, 0], [0, 0, 1], [0, 0, 0]])
