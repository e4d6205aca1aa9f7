"""The whole `replay` process on 1800 s of ISGRI data, and the paper's 1000-burst study."""

import subprocess
import tempfile
import time

from tests.benchmarks.live import SHADOWGRAM
from tests.conftest import find_flight_data


def best_seconds(runs, *arguments):
    seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        subprocess.run([*SHADOWGRAM, *arguments], check=True, capture_output=True)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def main():
    events = find_flight_data() / "isgri" / "sgr1935_events.fits.gz"
    seconds = best_seconds(3, "replay", str(events), "--instrument", "ibis-isgri")
    print(f"replay: {seconds:.1f} s, {1800 / seconds:.0f} times real time")
    with tempfile.TemporaryDirectory() as out:
        print(f"study calibration: {best_seconds(1, 'study', 'calibration', '--out', out):.1f} s")


if __name__ == "__main__":
    main()
