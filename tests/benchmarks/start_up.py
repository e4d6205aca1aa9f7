"""How soon the commands start, beside an interpreter that does nothing."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np

from shadowgram import load_instrument
from shadowgram.simulation import Burst, Scenario, simulate
from shadowgram_protocol import Sender
from tests.benchmarks.builds import SHADOWGRAM
from tests.benchmarks.live import live_daemon


def median_s(measure):
    return statistics.median(measure() for _ in range(5))


def until_exit(command, **options):
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, **options)
    return time.perf_counter() - began


def until_ready(instrument):
    began = time.perf_counter()
    with live_daemon(instrument):
        return time.perf_counter() - began


def until_first_alert(daemon):
    command = [*SHADOWGRAM, "subscribe", "--publish", daemon.publish, "--query", daemon.query, "--since", "0"]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as subscribe:
        assert subscribe.stdout.readline()
        elapsed_s = time.perf_counter() - began
        subscribe.terminate()
    return elapsed_s


def subscribe_s():
    scenario = Scenario(duration_s=30, bursts=[Burst(start_s=20, snr=25)])
    batches = list(simulate(load_instrument("hete-wxm"), scenario, np.random.default_rng(0)))
    with live_daemon("hete-wxm") as daemon:
        with Sender(daemon.ingest) as sender:
            for batch in batches:
                sender.send_batch(batch)
        assert daemon.wait_until_searched(len(batches)).sequence
        return median_s(lambda: until_first_alert(daemon))


def cold_demo_s():
    with tempfile.TemporaryDirectory() as cache:
        return until_exit(
            [*SHADOWGRAM, "demo"], env=os.environ | {"NUMBA_CACHE_DIR": cache, "SHADOWGRAM_CACHE": cache}
        )


def report(name, seconds):
    print(f"{name:<32}{seconds:6.2f} s", flush=True)


def main():
    report("python -c pass", median_s(lambda: until_exit([sys.executable, "-c", "pass"])))
    report("--help", median_s(lambda: until_exit([*SHADOWGRAM, "--help"])))
    report("subscribe, to its first alert", subscribe_s())
    report("serve hete-wxm, to ready", median_s(lambda: until_ready("hete-wxm")))
    report("serve ibis-isgri, to ready", median_s(lambda: until_ready("ibis-isgri")))
    report("demo", until_exit([*SHADOWGRAM, "demo"]))
    report("demo, with empty caches", cold_demo_s())


if __name__ == "__main__":
    main()
