"""What users stored with the first release opens whole."""

import base64
import json
import math
import shutil
import tomllib
from contextlib import closing

import numpy as np
import pytest

from shadowgram import load_instrument
from shadowgram.config import load_config
from shadowgram.instrument.frames import vector_from_angles
from shadowgram.recordings.native import read_frames
from shadowgram_protocol import PhotonBatch
from tests.daemon.processes import Served, wait_for
from tests.outputs.cluster import Cluster
from tests.recordings.samples import run


@pytest.fixture
def stored(flight_data, tmp_path):
    """A writable copy of the folder."""
    if not (source := flight_data.parent / "released" / "2f15b55").is_dir():
        pytest.skip(f"{source} is absent")
    shutil.copytree(source, folder := tmp_path / "stored", copy_function=shutil.copyfile)
    for path in [folder, *folder.rglob("*/")]:
        path.chmod(0o755)
    return folder


@pytest.fixture
def daemon(launch, stored):
    return Served(
        launch, stored, (stored / "config.toml").read_text(), instrument=stored / "camera.toml"
    ).start()


def records(stored):
    return [json.loads(line) for line in (stored / "alerts.jsonl").read_text().splitlines()]


def test_the_instrument_and_the_settings_load(stored, capsys):
    config = load_config(stored / "config.toml")
    assert (config.trigger.far_hz, config.stream.jump_s, config.recording.before_s) == (1e-6, 10, 60)
    written = tomllib.loads((stored / "camera.toml").read_text())["cameras"][0]
    (camera,) = load_instrument(config.instrument).cameras
    assert (camera.height_mm, list(camera.detector.bins)) == (
        written["height_mm"],
        written["detector"]["bins"],
    )
    assert list(camera.mask.element_mm) == written["mask"]["element_mm"]
    assert np.array_equal(camera.mask.pattern, np.loadtxt(stored / "camera-main-mask.txt"))
    options = "--instrument", config.instrument, "--scenario", stored / "scenario.toml"
    assert run(capsys, "simulate", stored / "again.sgr", *options)[0] == 0


def test_the_recordings_replay_to_their_bursts(stored, capsys):
    truth = json.loads((stored / "stream.sgr.truth.json").read_text())["bursts"]
    first, second = sorted((stored / "state" / "alerts").iterdir())
    for recording, wanted in ((stored / "stream.sgr", truth), (first, truth[:1]), (second, truth)):
        options = "--instrument", stored / "camera.toml", "--config", stored / "config.toml"
        status, output, error = run(capsys, "replay", recording, *options)
        assert status == 0, error
        found = {alert["id"]: alert for alert in map(json.loads, output.splitlines())}
        assert len(found) == len(wanted)
        for alert, burst in zip(found.values(), wanted, strict=True):
            assert alert["trigger_stream_time"] == pytest.approx(burst["start_s"], abs=0.5)
            here = vector_from_angles(alert["instrument_theta"], alert["instrument_phi"])
            miss = math.dist(here, vector_from_angles(burst["theta_deg"], burst["phi_deg"]))
            assert math.degrees(miss) < 3 * alert["ra_dec_error"]


def test_the_state_is_served_unchanged_and_carried_on(stored, daemon):
    assert (len(daemon.command.logs("snapshot restored")), daemon.command.logs("snapshot ignored")) == (1, [])
    maps = sorted((stored / "state" / "maps").iterdir())
    daemon.send([PhotonBatch.decode(frame) for frame in read_frames(stored / "stream.sgr")])
    assert daemon.command.terminate() == 0
    daemon.start()  # on the files as this release has rewritten them

    page = json.loads(text := daemon.ask('{"request": "alerts"}'))
    assert page["journal_id"] == json.loads((stored / "relay.json").read_text())["journal_id"]
    assert b",".join((stored / "alerts.jsonl").read_bytes().splitlines()) in text
    assert [alert["sequence"] for alert in page["alerts"]] == list(range(1, page["sequence"] + 1))
    assert page["sequence"] > len(maps) == len(records(stored)) == 6
    for sequence, path in enumerate(maps, 1):
        reply = json.loads(daemon.ask(json.dumps({"request": "sky_map", "sequence": sequence})))
        assert base64.b64decode(reply["healpix_file"]) == path.read_bytes()
    with np.load(stored / "state" / "background.npz") as snapshot:
        assert snapshot["snapshot_format"] == 2
    assert (len(daemon.command.logs("snapshot restored")), daemon.status().degraded) == (1, [])


def test_the_relay_resumes_at_its_bookmark(stored, daemon, launch):
    with closing(Cluster()) as cluster:
        relay = launch(
            *("relay", "--brokers", cluster.address, "--topic", "alerts", "--publish", daemon.publish),
            *("--query", daemon.query, "--bookmark", stored / "relay.json"),
        )
        wait_for(lambda: len(relay.logs("relayed")) == 3)
        assert [json.loads(value) for _, value in cluster.messages()] == records(stored)[3:]


def test_the_alerts_are_plotted(stored, capsys):
    status, _, error = run(capsys, "plot", stored / "alerts.jsonl", "--out", stored / "alert.png")
    assert status == 0, error
    assert (stored / "alert.png").read_bytes().startswith(b"\x89PNG")
