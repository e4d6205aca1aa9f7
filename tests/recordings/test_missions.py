"""One observation in the forms that missions write: `replay`, `inspect`, and the Python function."""

import json
from datetime import datetime

import pytest

from shadowgram import InputError
from shadowgram.instrument.frames import separation_deg, vector_from_radec
from shadowgram.replaying import replay
from tests.recordings.samples import run

FORMS = [
    "clean.fits.gz",
    "overlap_1.fits.gz overlap_2.fits.gz",
    "run_1.fits.gz run_2.fits.gz run_3.fits.gz",
    "two_tables.fits.gz",
    "two_gtis.fits.gz",
    "plain.fits.gz --attitude-file attitude_utcfinit.fits.gz",
    "frames.fits.gz",
    "timeoffs.fits.gz",
    "jdref.fits.gz",
    "plain.fits.gz --attitude-file attitude_mixed.fits.gz",
    "plain.fits.gz --attitude-file spacecraft.fits.gz",
    "iso_times.csv.gz --attitude=0.938873621,-0.258769391,0.018227458,0.226323851",
]


@pytest.fixture(autouse=True)
def _among_the_files(flight_data, monkeypatch):
    monkeypatch.chdir(flight_data / "mission-files")


def miss_arcmin(position):
    return 60 * separation_deg(
        vector_from_radec(position["ra"], position["dec"]), vector_from_radec(284.5894, -64.8334)
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_one_burst(capsys, form):
    status, output, error = run(
        capsys, "replay", *form.split(), "--instrument", "camera.toml", "--candidates"
    )
    assert status == 0, error
    messages = [json.loads(line) for line in output.splitlines()]
    assert len({message["id"] for message in messages}) == 1
    assert [message["record_number"] for message in messages] == list(range(1, len(messages) + 1))
    assert miss_arcmin(messages[-1]) < 10
    late = datetime.fromisoformat(messages[0]["trigger_time"]) - datetime.fromisoformat(
        "2023-02-25T00:16:30.816Z"
    )
    assert abs(late.total_seconds()) < 1


def test_the_function_takes_what_the_command_does():
    *_, last = replay("plain.fits.gz", "camera.toml", epoch="2024-01-01", attitude="spacecraft.fits.gz")
    assert miss_arcmin(last.model_dump()) < 10
    assert json.loads(last.to_json())["trigger_time"][:19] in ("2024-01-01T00:17:39", "2024-01-01T00:17:40")
    with pytest.raises(InputError, match="noon"):
        replay(["plain.fits.gz"], "camera.toml", epoch="noon")


def test_locate_takes_background_only_from_when_both_cameras_were_live(capsys):
    def locate(background):
        options = "--instrument camera.toml --burst 1060,1061 --json --background"
        return run(capsys, "locate", "two_gtis.fits.gz", *options.split(), background)

    assert miss_arcmin(json.loads(locate("1000,1040")[1])) < 10
    assert "--background holds no live time" in locate("1006,1024")[2]


@pytest.mark.parametrize(
    ("arguments", "lines"),
    [
        (
            "two_gtis.fits.gz",
            [
                "good time of camera 1",
                "camera 1 10015 events in 80.000 s",
                "epoch 2023-02-24T23:58:50.816000Z",
            ],
        ),
        (
            "overlap_1.fits.gz run_2.fits.gz overlap_2.fits.gz",
            ["7578 repeated", "warning skipped", "covers 100.0%"],
        ),
        (
            "frames.fits.gz --instrument camera.toml",
            ["frames 0.1 s long", "live time 100.000 s", "left out nothing"],
        ),
        ("iso_times.csv.gz", ["time dates in UTC", "attitude none"]),
        ("spacecraft.fits.gz", ["10 records", "start, stop, qsj_1"]),
        ("../bat-rates/sw00010385001brtms.lc.gz", ["a light curve", "2636.800 s in 41200 bins"]),
        ("../isgri/sgr1935_events.fits.gz", ["Read as ibis-isgri", "x = dety", "60270 flagged"]),
    ],
)
def test_inspect_says_how_files_are_understood(capsys, arguments, lines):
    status, output, error = run(capsys, "inspect", *arguments.split())
    assert status == 0, error
    assert [line for line in lines if line not in " ".join(output.split())] == []


def test_inspect_shows_the_tables_of_a_file_that_is_refused(capsys):
    status, output, error = run(
        capsys, "inspect", "../gbm/glg_tte_n3_bn080916009_v01.fit.gz", "--instrument", "camera.toml"
    )
    assert (status, len(error.splitlines())) == (2, 1)
    assert "no column named x" in error
    assert "EVENTS (451128 rows): time, pha" in output
