"""Kill a busy daemon at random moments, with restores among the kills, while two subscribers listen.

Every alert of the final journal must have reached each subscriber, once and in order. The daemons are forked
from one process that has loaded the kernels, and make no maps, so that a life costs a fraction of a second.
"""

import random
import shutil
import sqlite3
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import count, cycle
from pathlib import Path

from shadowgram_protocol import Alert, Sender
from tests.daemon.processes import Command, Served, forget_cached_mark, wait_for
from tests.daemon.streams import telemetry
from tests.released.clients import Released

CONFIG = "queue_mb = 0.05\n[sky_maps]\nkeep_mb = 0\n[recording]\nalerts_mb = 0"
RESTORES = ("command", "journal under a stale log", "whole folder", "whole folder, new machine")
RESTORE_EVERY = 10


def back_up(how, daemon, launch, backup):
    if how.startswith("whole folder"):
        shutil.copytree(daemon.state_dir, backup)
    else:
        assert launch("backup", backup, "--state-dir", daemon.state_dir).wait() == 0


def restore(how, daemon, launch, backup):
    if how == "command":
        assert launch("restore", backup, "--state-dir", daemon.state_dir).wait() == 0
    elif how.startswith("journal"):
        shutil.copyfile(backup, daemon.state_dir / "journal.sqlite")
    else:
        shutil.rmtree(daemon.state_dir)
        shutil.copytree(backup, daemon.state_dir)
        if how.endswith("new machine"):
            forget_cached_mark(daemon)


def torment(daemon, launch, folder, kills):
    rng, kinds = random.Random(0), cycle(RESTORES)
    for kill in range(1, kills + 1):
        if rng.random() < 0.9:  # the others are ended before their first alert
            wait_for(lambda: daemon.count("alerts"))
        time.sleep(rng.uniform(0, 0.05))
        daemon.command.kill()
        if kill % RESTORE_EVERY == RESTORE_EVERY - 3:
            back_up(how := next(kinds), daemon, launch, backup := folder / f"backup-{kill}")
        elif kill % RESTORE_EVERY == 0:
            restore(how, daemon, launch, backup)
        daemon.start()


def send_over_and_over(ingest, done):
    stream = telemetry(10, 12, duration_s=14, batch_s=1)
    while not done.is_set():
        with suppress(ConnectionError), Sender(ingest, timeout_s=0.2) as sender:
            for batch in stream:
                sender.send_batch(batch)
                time.sleep(0.005)


def name(alert):
    """What tells records apart in the fields that the first release knows too."""
    return alert["id"], alert["record_number"], alert["alert_datetime"]


def faults(received, kept):
    """Return how many kept alerts were lost, repeated, and first received out of order."""
    place = {name(alert): i for i, alert in enumerate(kept)}
    times = Counter(place[name(alert)] for alert in received if name(alert) in place)
    order = list(times)
    return len(place) - len(times), times.total() - len(times), sum(map(int.__gt__, order, order[1:]))


def main(kills=200):
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
        folder, numbers = Path(scratch), count()

        def launch(*arguments):
            return Command(arguments, folder / f"command-{next(numbers)}")

        daemon, received = Served(launch, folder, CONFIG).start(), []
        sent, heard = threading.Event(), threading.Event()

        def listen():
            with daemon.subscriber(since=0, warn=lambda _: None) as subscriber:
                while not heard.is_set():
                    if isinstance(message := subscriber.receive(0.1), Alert):
                        received.append(message.model_dump(exclude={"regions"}))

        with Released(folder).subscriber(daemon.publish, folder / "released") as released:
            tasks = [pool.submit(send_over_and_over, daemon.ingest, sent), pool.submit(listen)]
            try:
                torment(daemon, launch, folder, kills)
                wait_for(lambda: daemon.count("alerts"))
                sent.set()
                tasks[0].result()
                assert daemon.command.terminate() == 0
                with closing(sqlite3.connect(daemon.start().state_dir / "journal.sqlite")) as database:
                    assert database.execute("PRAGMA integrity_check").fetchone() == ("ok",)
                    rows = database.execute("SELECT json FROM alerts ORDER BY sequence")
                    kept = [Alert.model_validate_json(text).model_dump() for (text,) in rows]
                wait_for(lambda: name(received[-1]) == name(released()[-1]) == name(kept[-1]))
                renames = len(daemon.status().journal_ancestors or ())
            finally:
                sent.set()
                heard.set()
                daemon.command.kill()
            results = {"this release": faults(received, kept), "0.1.0": faults(released(), kept)}

    reused = len(received) - len({(alert["journal_id"], alert["sequence"]) for alert in received})
    print(f"{kills} kills, {kills // RESTORE_EVERY} restores, {renames} new ids, {len(kept)} alerts kept")
    print(f"sequences used twice under one id: {reused}\nsubscriber     lost  repeated  reordered")
    for release, (lost, repeated, reordered) in results.items():
        print(f"{release:<13} {lost:5} {repeated:9} {reordered:10}")
    # The first release reads a journal with a new id from its start.
    assert (reused, *results["this release"], results["0.1.0"][0]) == (0, 0, 0, 0, 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
