"""`shadowgram demo`."""

import logging


def demo() -> None:
    """Find a simulated burst: a daemon, a source of photons and a subscriber, all on loopback."""
    from shadowgram.cli.demonstration import demonstrate
    from shadowgram.cli.logs import log_to_stderr

    log_to_stderr(logging.ERROR)
    demonstrate()
