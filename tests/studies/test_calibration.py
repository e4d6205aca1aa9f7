import json

import pytest
from scipy.stats import kstest

from shadowgram.studies.calibration import coverage, credible_levels
from shadowgram.studies.trials import Conditions
from shadowgram.studies.workers import Workers
from tests.recordings.samples import HETE, run


def test_the_papers_hits_give_the_papers_q():
    rows = coverage([0.5] * 675 + [0.9] * 281 + [0.99] * 40 + [1.0] * 4)
    assert [row.hits for row in rows] == [675, 956, 996]
    assert [row.q for row in rows] == pytest.approx([0.30, 0.58, 0.35], abs=0.006)


@pytest.mark.parametrize(
    ("mode", "bursts", "conditions"),
    [
        ("prior", 60, Conditions(snr=15, max_theta=8, method="exact", pool=False)),
        ("fixed", 100, Conditions(snr=10, max_theta=8, t_burst=30, t_background=30)),
    ],
)
def test_the_truths_level_is_uniform(mode, bursts, conditions):
    assert kstest(credible_levels(HETE, conditions, mode, bursts, 0, Workers()), "uniform").pvalue > 1e-3


def test_the_study_notices_that_equation_2_is_overconfident_on_a_short_background():
    conditions = Conditions(
        snr=10, max_theta=8, t_burst=30, t_background=10, method="approximate", pool=False
    )
    assert coverage(credible_levels(HETE, conditions, "fixed", 40, 0, Workers()))[1].sigmas < -3


def test_through_the_pipeline(tmp_path, capsys):
    options = [
        "--bursts",
        8,
        "--snr",
        15,
        "--t-burst",
        1,
        "--t-background",
        20,
        "--workers",
        1,
        "--out",
        tmp_path,
    ]
    assert run(capsys, "study", "calibration", "--mode", "pipeline", *options)[0] == 0
    results = json.loads((tmp_path / "calibration.json").read_text())
    assert results["placed"] == 8
    assert results["coverage"][2]["hits"] >= 7
    assert (tmp_path / "calibration.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--snr", -1], "--snr"),
        (["--t-burst", "nan"], "--t-burst"),
        (["--instrument", "fermi-gbm"], "no mask"),
    ],
)
def test_a_meaningless_option_is_named(tmp_path, capsys, options, message):
    status, _, error = run(capsys, "study", "calibration", "--workers", 1, "--out", tmp_path, *options)
    assert status == 2
    assert message in error
