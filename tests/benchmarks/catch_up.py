"""A late subscriber's catch-up over a slow link, beside the time that the link needs for the journal."""

import tempfile
import time
from contextlib import closing
from itertools import islice
from pathlib import Path

from shadowgram_protocol import Subscriber
from tests.daemon.processes import Command, Served
from tests.daemon.test_delivery import fill_journal
from tests.protocol.links import Link

# Bits a second, alerts, and what is added to each, as an embedded map would be.
CASES = ((2e6, 400, 0), (256e3, 100, 0), (256e3, 2, 400_000))


def measure(folder, bits_per_s, alerts, padding_bytes):
    size = fill_journal(folder / "state", alerts, padding_bytes)
    daemon = Served(lambda *arguments: Command(arguments, folder / "daemon"), folder).start()
    try:
        with closing(Link(bits_per_s)) as link:
            began = time.perf_counter()
            with Subscriber(link.to(daemon.publish), link.to(daemon.query), since=0) as subscriber:
                assert [alert.sequence for alert in islice(subscriber, alerts)] == list(range(1, alerts + 1))
            return size, (time.perf_counter() - began) / (8 * size / bits_per_s), link.bytes_down / size
    finally:
        daemon.command.kill()


def main():
    print("kbit/s  alerts  journal (MB)  time over the link's  bytes over the journal's")
    for case in CASES:
        with tempfile.TemporaryDirectory() as folder:
            size, time_ratio, bytes_ratio = measure(Path(folder), *case)
        print(f"{case[0] / 1e3:6.0f} {case[1]:7} {size / 1e6:13.2f} {time_ratio:21.2f} {bytes_ratio:25.2f}")


if __name__ == "__main__":
    main()
