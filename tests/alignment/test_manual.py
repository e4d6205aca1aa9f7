"""The manual's pages on instruments, simulation and alignment, followed step by step."""

from pathlib import Path

import pytest

from shadowgram import load_instrument
from shadowgram.simulation.scenario import load_scenario
from tests.manual import examples, run_script


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_from_a_drawing_to_an_aligned_file(capsys):
    drawing, *rest = examples("alignment.md", "sh")
    run_script(capsys, drawing)
    built = Path("drawing.toml").read_text().replace("height_mm = 400.0", "height_mm = 400.8")
    Path("built.toml").write_text(built.replace("# offset_mm = [0.0, 0.0]", "offset_mm = [0.3, 0]", 1))
    Path("known.csv").write_text(examples("alignment.md", "csv")[0])
    Path("sky.toml").write_text(examples("alignment.md", "toml")[0])
    printed = run_script(capsys, "".join(rest))
    assert "too little" not in printed
    assert load_instrument("aligned.toml").cameras[0].height_mm == pytest.approx(400.8, abs=0.2)


def test_the_gas_counter_loads():
    Path("gas.toml").write_text(examples("instrument.md", "toml")[1])
    Path("x_mask.txt").write_text("0 1 1 0 1\n")
    soft, _, hard = (load_instrument("gas.toml").response(0, band) for band in range(3))
    assert hard.transmission == 0.2
    assert soft.attenuation_length_mm < 5 < hard.attenuation_length_mm


def test_the_scenario_runs(capsys):
    Path("orbit.toml").write_text(examples("simulation.md", "toml")[0])
    assert load_scenario(Path("orbit.toml")).bursts[1].duration_s == 4
    assert '"alert_type":"initial"' in run_script(capsys, examples("simulation.md", "sh")[0])
