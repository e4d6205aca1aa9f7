"""The first release's own `Sender` and `Subscriber`, taken from git, each in a process of its own."""

import json
import os
import pickle
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

COMMIT = "2f15b5531f13fefec2cbc01c61337b76c7e89490"
_PRELUDE = """
import os, sys, shadowgram_protocol
assert shadowgram_protocol.__file__.startswith(os.environ["PYTHONPATH"])
"""
_SUBSCRIBE = """
with shadowgram_protocol.Subscriber(sys.argv[1], since=0) as subscriber:
    while True:
        message = subscriber.receive()
        print(message.topic, message.to_json(), flush=True)
"""
_SEND = """
import pickle
with shadowgram_protocol.Sender(sys.argv[1]) as sender:
    for frame in pickle.load(sys.stdin.buffer):
        sender.send_batch(shadowgram_protocol.PhotonBatch.decode(frame))
"""


class Released:
    """The released package `shadowgram_protocol`, unpacked in `folder`."""

    def __init__(self, folder):
        archive = ["git", "-C", Path(__file__).parents[2], "archive", COMMIT, "protocol"]
        if (found := subprocess.run(archive, capture_output=True)).returncode:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"git has no commit {COMMIT}")
        subprocess.run(["tar", "-x", "-C", folder], input=found.stdout, check=True)
        self._options = {"env": os.environ | {"PYTHONPATH": str(folder / "protocol")}, "cwd": folder}

    def send(self, ingest, batches):
        frames = pickle.dumps([batch.encode() for batch in batches])
        command = [sys.executable, "-c", _PRELUDE + _SEND, ingest]
        subprocess.run(command, input=frames, check=True, **self._options)

    @contextmanager
    def subscriber(self, publish, stem):
        """Subscribe from sequence 0. Yields a function that returns the messages of a topic so far."""
        command = [sys.executable, "-c", _PRELUDE + _SUBSCRIBE, publish]
        with (
            stem.with_suffix(".out").open("w") as out,
            stem.with_suffix(".err").open("w") as err,
            subprocess.Popen(command, stdout=out, stderr=err, **self._options) as process,
        ):

            def received(topic="alert"):
                assert process.poll() is None, stem.with_suffix(".err").read_text()
                lines = (
                    line.partition(" ") for line in stem.with_suffix(".out").read_text().split("\n")[:-1]
                )
                return [json.loads(text) for name, _, text in lines if name == topic]

            try:
                yield received
            finally:
                process.kill()
