"""What the daemon keeps of its input."""

from shadowgram.recordings.native import read_frames
from shadowgram_protocol import Alert, PhotonBatch
from tests.daemon.streams import telemetry, unstamped


def replayed(launch, *paths):
    """Return the alerts of `shadowgram replay`, without what depends on how or when they were sent."""
    replay = launch("replay", *paths, "--instrument", "hete-wxm")
    assert replay.wait() == 0, replay.stderr
    return comparable(map(Alert.model_validate_json, replay.stdout.splitlines()))


def comparable(alerts):
    return [fields | {"alert_tense": None, "sequence": None} for fields in unstamped(alerts)]


def test_replaying_what_was_kept_reproduces_the_alerts(serve, launch):
    daemon = serve("[recording]\ninput_mb = 3\nafter_s = 10")
    daemon.send(telemetry(20, 25, 80, duration_s=100))
    alerts = daemon.journal()
    assert daemon.command.terminate() == 0

    files = sorted((daemon.state_dir / "input").iterdir())
    assert len(files) > 1
    assert replayed(launch, *files) == comparable(alerts)

    kept = {path.stem: path for path in (daemon.state_dir / "alerts").iterdir()}
    assert set(kept) == {alert.id for alert in alerts}
    assert len(kept) == 3
    for name, path in kept.items():
        again = [alert for alert in replayed(launch, path) if alert["id"] == name]
        assert again == comparable(alert for alert in alerts if alert.id == name)


def test_the_oldest_recordings_make_room(serve):
    daemon, stream = serve("[recording]\ninput_mb = 0.2\nalerts_mb = 0.5"), telemetry(20)
    for _ in range(4):
        daemon.send(stream)
    last_id = daemon.journal()[-1].id
    assert daemon.command.terminate() == 0
    for folder, cap in (("input", 200_000), ("alerts", 500_000)):
        assert cap / 2 < sum(path.stat().st_size for path in (daemon.state_dir / folder).iterdir()) <= cap
    *_, frame = read_frames(max((daemon.state_dir / "input").iterdir()))
    assert PhotonBatch.decode(frame).final
    assert (daemon.state_dir / "alerts" / f"{last_id}.sgr").exists()
