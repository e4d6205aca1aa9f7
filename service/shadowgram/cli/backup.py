"""`shadowgram backup`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from shadowgram.cli.options import ConfigFile, StateDir


def backup(
    output: Annotated[Path, Argument(help="The file to write, such as monday.sqlite.")],
    config_file: ConfigFile = None,
    state_dir: StateDir = None,
) -> None:
    """Copy the journal to one checked file. The daemon may be running."""
    from shadowgram.config import load_config
    from shadowgram.daemon.backups import back_up

    contents = back_up(load_config(config_file, state_dir=state_dir).state_dir, output)
    print(f"{output} holds the journal {contents.id} up to sequence {contents.last_sequence}")
