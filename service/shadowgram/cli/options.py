"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

ConfigFile = Annotated[Path | None, Option("--config", metavar="FILE", help="Configuration in TOML.")]
Key = Annotated[
    Path | None,
    Option(metavar="FILE", envvar="SHADOWGRAM_KEY", help="Your secret key, for a daemon that uses CURVE."),
]
ServerKey = Annotated[
    Path | None, Option(metavar="FILE", envvar="SHADOWGRAM_SERVER_KEY", help="That daemon's public key.")
]
