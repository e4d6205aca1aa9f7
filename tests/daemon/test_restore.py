"""However a journal is put back, nobody misses the next burst."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest

from tests.daemon.processes import forget_cached_mark, receive_alerts, wait_for
from tests.daemon.streams import telemetry
from tests.outputs.cluster import Cluster

QUIET = "[sky_maps]\nkeep_mb = 0"


def burst(daemon, number):
    """Have the daemon find one more burst, and return its records."""
    before = daemon.status().sequence
    daemon.send(telemetry(1000 * number + 12, start_s=1000 * number, duration_s=16))
    with daemon.subscriber(since=before) as subscriber:
        return receive_alerts(subscriber, max(1, daemon.status().sequence - before))


def with_sqlite(daemon, backup):
    with closing(sqlite3.connect(daemon.state_dir / "journal.sqlite")) as database:
        database.execute("VACUUM INTO ?", [str(backup)])


def take_backup(how, daemon, launch, backup):
    if how == "command":
        assert launch("backup", backup, "--state-dir", daemon.state_dir).wait() == 0
    elif how == "journal":
        with_sqlite(daemon, backup)
    else:
        shutil.copytree(daemon.state_dir, backup)


def put_back(how, daemon, launch, backup):
    if how == "command":
        assert launch("restore", backup, "--state-dir", daemon.state_dir).wait() == 0
    elif how == "journal":
        shutil.copyfile(backup, daemon.state_dir / "journal.sqlite")
    elif how == "folder over folder":
        shutil.copytree(backup, daemon.state_dir, dirs_exist_ok=True)
    else:
        shutil.rmtree(daemon.state_dir)
        shutil.copytree(backup, daemon.state_dir)


@pytest.mark.parametrize(
    ("how", "same_machine"),
    [("command", False), ("journal", False), ("folder", True), ("folder over folder", False)],
)
def test_running_subscribers_and_the_relay_get_the_next_burst(
    how, same_machine, serve, launch, released, tmp_path
):
    daemon = serve(QUIET)
    with (
        closing(Cluster()) as cluster,
        daemon.subscriber(since=0) as subscriber,
        released.subscriber(daemon.publish, tmp_path / "old") as old,
    ):
        relay = launch(
            *("relay", "--brokers", cluster.address, "--topic", "alerts", "--publish", daemon.publish),
            *("--query", daemon.query, "--bookmark", tmp_path / "bookmark.json"),
        )
        kept = burst(daemon, 1)
        take_backup(how, daemon, launch, tmp_path / "backup")
        before = kept + burst(daemon, 2) + burst(daemon, 3)
        assert receive_alerts(subscriber, len(before)) == before
        wait_for(lambda: len(old()) == len(relay.logs("relayed")) == len(before))
        assert daemon.command.terminate() == 0

        put_back(how, daemon, launch, tmp_path / "backup")
        if not same_machine:
            forget_cached_mark(daemon)
        after = burst(daemon.start(), 4)
        assert receive_alerts(subscriber, len(after)) == after
        wait_for(
            lambda: old()[-1]["id"] == after[-1].id and len(relay.logs("relayed")) == len(before + after)
        )
        assert [value for _, value in cluster.messages()] == [alert.to_json() for alert in before + after]
        assert len({(alert.journal_id, alert.sequence) for alert in before + after}) == len(before + after)

        if how == "folder over folder":  # nothing is left that knows the last sequence
            assert after[0].sequence == len(kept) + 1
            assert daemon.status().journal_ancestors == {kept[0].journal_id: len(kept)}
        else:
            assert (after[0].sequence, after[0].journal_id) == (len(before) + 1, kept[0].journal_id)
            wait_for(lambda: [alert["id"] for alert in old()] == [alert.id for alert in before + after])
    page = json.loads(daemon.ask('{"request": "alerts"}'))
    assert [alert["id"] for alert in page["alerts"][: len(kept)]] == [alert.id for alert in kept]


def test_a_subscriber_that_was_away_finds_its_place_in_a_renamed_journal(serve, launch, tmp_path):
    daemon = serve(QUIET)
    kept = burst(daemon, 1)
    take_backup("command", daemon, launch, tmp_path / "backup")
    last = burst(daemon, 2)[-1]
    daemon.command.kill()
    assert launch("restore", tmp_path / "backup", "--state-dir", daemon.state_dir, "--new-id").wait() == 0
    after = burst(daemon.start(), 3) + burst(daemon, 4)
    assert after[0].sequence == len(kept) + 1
    place = "--since", last.sequence, "--journal-id", last.journal_id
    subscriber = launch("subscribe", "--publish", daemon.publish, *place, "--json")
    wait_for(lambda: subscriber.stdout.splitlines() == [alert.to_json() for alert in after])
    assert f"restored, and goes on after {len(kept)}" in subscriber.stderr


def test_a_running_subscriber_notices_a_rollback_that_the_daemon_cannot(serve, tmp_path):
    daemon = serve(QUIET)
    kept = burst(daemon, 1)
    with_sqlite(daemon, tmp_path / "backup")
    before = kept + burst(daemon, 2)
    with daemon.subscriber(since=0) as subscriber:
        receive_alerts(subscriber, len(before))
        wait_for(lambda: subscriber.receive(0.1) and subscriber.heartbeat)
        assert daemon.command.terminate() == 0
        shutil.copyfile(tmp_path / "backup", daemon.state_dir / "journal.sqlite")
        (daemon.state_dir / "journal.mark").write_text(f"{kept[0].journal_id} 0\n")
        forget_cached_mark(daemon)
        after = burst(daemon.start(), 3)
        assert (after[0].journal_id, after[0].sequence) == (kept[0].journal_id, len(kept) + 1)
        assert receive_alerts(subscriber, len(after)) == after


def test_a_log_left_by_a_kill_does_not_spoil_a_restored_journal(serve, tmp_path):
    daemon = serve(QUIET)
    kept = burst(daemon, 1)
    with_sqlite(daemon, tmp_path / "backup")
    burst(daemon, 2)
    assert daemon.command.terminate() == 0
    last = burst(daemon.start(), 3)[-1]
    daemon.command.kill()
    shutil.copyfile(tmp_path / "backup", daemon.state_dir / "journal.sqlite")

    after = burst(daemon.start(), 4)
    with daemon.subscriber(since=0) as subscriber:
        assert receive_alerts(subscriber, len(kept + after)) == kept + after
    assert (after[0].sequence, daemon.status().degraded) == (last.sequence + 1, [])
    assert len(list(daemon.state_dir.glob("journal.sqlite-wal.*.stale"))) == 1


def damage(path):
    with path.open("r+b") as file:
        file.seek(3 * 4096)
        file.write(bytes(path.stat().st_size - 3 * 4096))


@pytest.mark.parametrize("harm", [damage, lambda path: path.unlink()], ids=["damaged", "deleted"])
def test_a_journal_harmed_while_in_use_degrades_the_daemon_and_alerts_go_on(serve, launch, harm):
    daemon = serve(QUIET)
    burst(daemon, 1)
    assert daemon.command.terminate() == 0
    harm(daemon.start().state_dir / "journal.sqlite")
    assert wait_for(lambda: daemon.status().degraded)[0].startswith("journal")
    assert launch("status", "--query", daemon.query).wait() == 1
    with daemon.subscriber() as subscriber:
        wait_for(lambda: subscriber.receive(0.1))
        daemon.send(telemetry(20))
        assert receive_alerts(subscriber, 1)[0].trigger_stream_time == pytest.approx(20, abs=0.1)


def test_mistakes_in_backing_up_and_restoring_are_named_and_lose_nothing(serve, launch, tmp_path):
    daemon, backup = serve(QUIET), tmp_path / "backup"
    journal = daemon.state_dir / "journal.sqlite"

    def complaint(*arguments):
        command = launch(*arguments)
        assert command.wait() == 2
        (line,) = command.stderr.splitlines()
        return line

    state = "--state-dir", daemon.state_dir
    alerts = burst(daemon, 1)
    take_backup("command", daemon, launch, backup)
    assert "never overwritten" in complaint("backup", backup, *state)
    assert "No such file" in complaint("backup", tmp_path / "no" / "folder", *state)
    assert "no such journal" in complaint("backup", tmp_path / "other", "--state-dir", tmp_path / "none")
    assert "in use" in complaint("restore", backup, *state)
    assert daemon.command.terminate() == 0

    damage(shutil.copyfile(backup, tmp_path / "damaged"))
    (tmp_path / "empty").touch()
    content = journal.read_bytes()
    for name, cause in (
        ("damaged", "damaged"),
        ("empty", "not a journal"),
        ("config.toml", "not a database"),
    ):
        assert cause in complaint("restore", tmp_path / name, *state)
    assert journal.read_bytes() == content

    damage(journal)
    content = journal.read_bytes()
    assert "shadowgram restore" in complaint(*daemon.arguments)
    put_back("command", daemon, launch, backup)
    assert [path.read_bytes() for path in daemon.state_dir.glob("replaced-*/journal.sqlite")] == [content]
    assert daemon.start().journal() == alerts
