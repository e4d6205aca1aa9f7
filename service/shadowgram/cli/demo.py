"""`shadowgram demo`."""

import logging
from typing import Annotated

from typer import Option


def demo(
    web: Annotated[bool, Option("--web", help="Keep running, and serve the live page.")] = False,
) -> None:
    """Find a simulated burst: a daemon, a source of photons and a subscriber, all on loopback."""
    from shadowgram.cli.demonstration import demonstrate
    from shadowgram.cli.logs import log_to_stderr
    from shadowgram.cli.webdemo import demonstrate_on_the_web

    log_to_stderr(logging.ERROR)
    if web:
        demonstrate_on_the_web()
    else:
        demonstrate()
