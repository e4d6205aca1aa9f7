"""What goes out: on slow links, to light clients, and in GCN's terms."""

import json
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime

from shadowgram.daemon.health import Health
from shadowgram.daemon.journal import Journal
from shadowgram_protocol import Subscriber
from tests.daemon.processes import PATIENCE_S, receive_alerts
from tests.daemon.streams import offline, telemetry
from tests.protocol.links import Link


def fill_journal(state_dir, count, padding_bytes=0):
    """Store `count` alerts for a daemon to start with, and return their size."""
    state_dir.mkdir()
    model = offline(telemetry(20))[0].model_copy(update={"additional_info": "x" * padding_bytes})
    with closing(Journal(state_dir, Health())) as journal:
        for sequence in range(1, count + 1):
            alert = model.model_copy(update={"sequence": sequence, "id": f"old-{sequence}"})
            journal.append(alert, alert.to_json())
    return count * len(alert.to_json())


def test_catching_up_over_a_slow_link_moves_each_alert_once(serve, tmp_path, monkeypatch):
    monkeypatch.setattr("shadowgram_protocol.subscriber.SILENCE_S", PATIENCE_S)
    size = fill_journal(tmp_path / "state", 3, padding_bytes=400_000)
    daemon, warnings = serve(), []
    with (
        closing(Link(bits_per_s=4e6)) as link,
        Subscriber(
            link.to(daemon.publish), link.to(daemon.query), since=0, warn=warnings.append
        ) as subscriber,
    ):
        assert [alert.sequence for alert in receive_alerts(subscriber, 3)] == [1, 2, 3]
        for _ in range(2):  # in which a page that was asked for twice would come again
            subscriber.receive(0.4)
        assert size < link.bytes_down < 1.05 * size
    assert warnings == []


def test_a_live_alert_is_dated_by_the_clock_and_names_its_schema_and_journal(serve):
    daemon, began = serve('schema_url = "HTTPS://example.org/Notice.schema.json"'), datetime.now(UTC)
    daemon.send(telemetry(20))
    page = json.loads(daemon.ask('{"request": "alerts"}'))
    for alert, replayed in zip(page["alerts"], offline(telemetry(20)), strict=True):
        assert began < datetime.fromisoformat(alert["alert_datetime"]) < datetime.now(UTC)
        assert alert["$schema"] == "https://example.org/Notice.schema.json"
        assert alert["journal_id"] == page["journal_id"]
        assert alert.get("decision_stream_time") == replayed.decision_stream_time
        assert replayed.alert_datetime.startswith("2026-01-01T00:00:")


_LIGHT_CLIENT = """
import runpy, sys
sys.modules.update(dict.fromkeys(["shadowgram", "typer", "structlog", "rich", "scipy", "astropy", "numba"]))
runpy.run_module("shadowgram_protocol", run_name="__main__")
"""


def test_the_light_client_prints_alerts_without_the_service(serve):
    daemon = serve()
    daemon.send(telemetry(20))
    first, command = daemon.journal()[0], [sys.executable, "-c", _LIGHT_CLIENT]
    options = ["--publish", daemon.publish, "--query", daemon.query, "--since", "0"]
    for more, start in (([], f"#1 initial {first.id}"), (["--json"], first.to_json())):
        with subprocess.Popen([*command, *options, *more], stdout=subprocess.PIPE, text=True) as client:
            line = client.stdout.readline()
            client.terminate()
        assert (line[: len(start)], client.returncode) == (start, 0)
    refused = subprocess.run([*command, "--publish", "nowhere"], capture_output=True, text=True)
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
    assert "is not an endpoint" in refused.stderr
