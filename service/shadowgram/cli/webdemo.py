"""What `shadowgram demo --web` does."""

import signal
import sys
import time
from dataclasses import replace
from itertools import count

import numpy as np

from shadowgram.cli.demonstration import SCENARIO, running_daemon
from shadowgram.cli.subscribe import summarise
from shadowgram.daemon.service import Daemon
from shadowgram.simulation import Burst, Scenario, simulate
from shadowgram.simulation.scenario import NoisyPixels
from shadowgram_protocol import Sender

_HEAD_START_S = 120  # sent at once, so that the page opens with something to show
_STRETCH_S = 600  # simulated at a time
_BURST_EVERY_S = 30


def demonstrate_on_the_web() -> None:
    """Feed a daemon with a simulated sky until the user stops it."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with running_daemon(http="127.0.0.1:0") as daemon:
        print(f"The live page is at {daemon.http_url}/")
        print(f"A simulated burst comes about every {_BURST_EVERY_S} s. Ctrl-C stops.\n", flush=True)
        daemon.listeners["demo"] = lambda notice: print(summarise(notice.message), flush=True)
        _send_for_ever(daemon)


def _send_for_ever(daemon: Daemon) -> None:
    rng, began = np.random.default_rng(0), time.monotonic() - _HEAD_START_S
    stretches = (_stretch(start_s, rng) for start_s in count(0, _STRETCH_S))
    batches = (batch for part in stretches for batch in simulate(daemon.instrument, part, rng, batch_s=0.25))
    with Sender(daemon.intake.endpoint) as sender:
        for sequence, batch in enumerate(batches):
            time.sleep(max(0, began + batch.stop - time.monotonic()))
            sender.send_batch(replace(batch, sequence=sequence, final=False))


def _stretch(start_s: int, rng: np.random.Generator) -> Scenario:
    bursts = [
        Burst(
            start_s=time_s + rng.uniform(-5, 5),
            duration_s=rng.uniform(0.5, 6),
            shape="fred",
            snr=rng.uniform(12, 35),
            theta_deg=rng.uniform(0, 25),
            phi_deg=rng.uniform(0, 360),
        )
        for time_s in range(start_s + 22, start_s + _STRETCH_S, _BURST_EVERY_S)
    ]
    noisy = NoisyPixels(rate_hz=40, x=83)
    changes = {"start_s": start_s, "duration_s": _STRETCH_S, "bursts": bursts, "noisy_pixels": [noisy]}
    return SCENARIO.model_copy(update=changes)
