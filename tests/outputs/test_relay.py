"""The relay, between a real daemon and a mock Kafka cluster."""

import json
import shutil
from contextlib import closing

import pytest
from confluent_kafka import KafkaError

from tests.daemon.processes import wait_for
from tests.outputs.cluster import Cluster
from tests.outputs.samples import RETRACTED, stream


@pytest.fixture
def cluster():
    with closing(Cluster()) as cluster:
        yield cluster


@pytest.fixture
def relay(launch, cluster, tmp_path):
    return lambda publish, *options: launch(
        *("relay", "--brokers", cluster.address, "--topic", "alerts", "--publish", publish),
        *("--bookmark", tmp_path / "bookmark.json", *options),
    )


def catch_up(command, daemon):
    """Return the journal's keys and values, once the relay has sent the last."""
    journal = daemon.journal()
    wait_for(lambda: journal[-1].sequence in [entry["sequence"] for entry in command.logs("relayed")])
    return [(alert.id, alert.to_json()) for alert in journal]


def test_every_alert_arrives_through_an_outage_and_a_kill(serve, relay, cluster):
    daemon = serve()
    daemon.send(stream())
    first = relay(daemon.publish)
    assert catch_up(first, daemon) == cluster.messages()

    cluster.go_down()
    daemon.send(stream(**RETRACTED))
    wait_for(lambda: first.logs("waiting for Kafka"))
    first.kill()
    second = relay(daemon.publish, "--query", daemon.query)
    wait_for(lambda: second.logs("waiting for Kafka"))
    assert not second.logs("relayed")
    cluster.come_up()
    assert catch_up(second, daemon) == cluster.messages()
    assert second.terminate() == 0


def test_a_new_journal_is_relayed_from_its_start(serve, relay, cluster):
    daemon, expected = serve(), []
    for _ in range(2):
        daemon.send(stream())
        command = relay(daemon.publish, "--query", daemon.query)
        expected += catch_up(command, daemon)
        assert command.terminate() == daemon.command.terminate() == 0
        shutil.rmtree(daemon.state_dir)
        daemon.start()
    assert cluster.messages() == expected


def test_a_refused_alert_stops_the_relay_and_is_not_skipped(serve, relay, cluster, tmp_path):
    daemon = serve()
    daemon.send(stream())
    cluster.refuse_next_message(KafkaError.TOPIC_AUTHORIZATION_FAILED)
    command = relay(daemon.publish)
    assert command.wait() == 2
    assert "refused alert 1: Broker: Topic authorization failed" in command.stderr
    assert json.loads((tmp_path / "bookmark.json").read_text())["sequence"] == 0


def test_mistakes_are_named(relay, tmp_path):
    def complaint(*options):
        command = relay(f"ipc://{tmp_path}/none", *options)
        assert command.wait() == 2
        return command.stderr

    (tmp_path / "kafka.toml").write_text('sasl.usrname = "me"')
    assert '"sasl.usrname"' in complaint("--properties", tmp_path / "kafka.toml")
    assert "--topic" in complaint("--topic", "two words")
    assert "cannot be written" in complaint("--bookmark", tmp_path / "no" / "folder")
    (tmp_path / "bookmark.json").write_text('{"version": 2}')
    assert "is not a bookmark" in complaint()
