"""What the daemon's benchmarks share: a daemon in a process of its own, and a fast source of background."""

import json
import math
import re
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import psutil

from shadowgram_protocol import Heartbeat, PhotonBatch
from shadowgram_protocol.queries import ask
from tests.benchmarks.builds import CURRENT, SHADOWGRAM

BATCH_EVENTS = 10_000


@dataclass
class LiveDaemon:
    process: psutil.Process
    ingest: str
    publish: str
    query: str

    def status(self):
        return Heartbeat.model_validate_json(ask(self.query, '{"request": "status"}', None, None, 60))

    def wait_until_searched(self, batches):
        while (status := self.status()).counters.get("batches", 0) < batches:
            time.sleep(0.02)
        return status

    def wait_until_idle(self):
        """Return once the daemon and its children have finished what they were computing."""
        before_s = -math.inf
        while (now_s := sum(sum(each.cpu_times()[:2]) for each in self._family())) > before_s + 0.015:
            before_s = now_s
            time.sleep(0.06)

    def resident_mb(self):
        """Return the resident memory of the daemon's own process."""
        return self.process.memory_info().rss / 1e6

    def family_mb(self):
        """Return the resident memory of the daemon and its children, with each page counted once.

        The processes' proportional shares of anonymous memory add up to it. A file counts in full, as far
        as the process that maps most of it has it resident, although other programs may share it.
        """
        anonymous, files = 0, Counter()
        for process in self._family():
            rollup = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
            anonymous += 1024 * int(re.search(r"Pss_Anon: *(\d+)", rollup)[1])
            files |= {each.path: each.rss - each.anonymous for each in process.memory_maps()}
        return (anonymous + files.total()) / 1e6

    def _family(self):
        return [self.process, *self.process.children()]


@contextmanager
def live_daemon(instrument, build=CURRENT):
    """Run `shadowgram serve` with default settings on free ports, from the moment that it is ready."""
    with tempfile.TemporaryDirectory() as folder, (Path(folder) / "log").open("w+") as log:
        free = [word for name in ("--ingest", "--publish", "--query") for word in (name, "tcp://127.0.0.1:*")]
        command = [*SHADOWGRAM, "serve", "--instrument", instrument, "--state-dir", folder, *free]
        with subprocess.Popen(command, stderr=log, env=build.environment) as process:
            try:
                while not (text := Path(log.name).read_text()).endswith("\n") or '"ready"' not in text:
                    assert process.poll() is None, text
                    time.sleep(0.01)
                ready = json.loads(next(line for line in text.splitlines() if '"ready"' in line))
                yield LiveDaemon(
                    psutil.Process(process.pid), ready["ingest"], ready["publish"], ready["query"]
                )
            finally:
                process.terminate()


def background(instrument, rate_hz, batches):
    """Return `batches` of 10,000 Poisson events each, made far faster than a daemon can search them."""
    rng, pool = np.random.default_rng(0), []
    addresses = np.concatenate(
        [
            np.insert(np.argwhere(camera.detector.live), 0, number, axis=1)
            for number, camera in enumerate(instrument.cameras)
        ]
    )
    for _ in range(500):
        *times, stop = np.cumsum(rng.exponential(1 / rate_hz, BATCH_EVENTS + 1)).tolist()
        camera, y, x = rng.choice(addresses, BATCH_EVENTS).T
        energy = rng.uniform(*instrument.band_edges_kev[:2], BATCH_EVENTS) * rng.choice([1, 2], BATCH_EVENTS)
        columns = {"x": x.astype("u2"), "y": y.astype("u2"), "camera": camera.astype("u1")}
        pool.append(
            PhotonBatch(start=0, stop=stop, time=np.array(times), energy=energy.astype("f4"), **columns)
        )

    def stream():
        start = 0.0
        for sequence, choice in enumerate(rng.integers(len(pool), size=batches)):
            model = pool[choice]
            yield replace(
                model, start=start, stop=start + model.stop, time=start + model.time, sequence=sequence
            )
            start += model.stop

    return stream()
