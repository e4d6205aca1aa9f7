"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from shadowgram_protocol import endpoints

ConfigFile = Annotated[Path | None, Option("--config", metavar="FILE", help="Configuration in TOML.")]
Key = Annotated[
    Path | None,
    Option(metavar="FILE", envvar="SHADOWGRAM_KEY", help="Your secret key, for a daemon that uses CURVE."),
]
ServerKey = Annotated[
    Path | None, Option(metavar="FILE", envvar="SHADOWGRAM_SERVER_KEY", help="That daemon's public key.")
]
Ingest = Annotated[
    str | None, Option(metavar="EP", help=f"Where senders connect.  [default: {endpoints.INGEST}]")
]
Publish = Annotated[
    str, Option(metavar="EP", envvar="SHADOWGRAM_PUBLISH", help="The daemon's publish endpoint.")
]
Query = Annotated[
    str | None,
    Option(
        metavar="EP", envvar="SHADOWGRAM_QUERY", help="Its query endpoint.  [default: as its heartbeats say]"
    ),
]
StateDir = Annotated[
    Path | None,
    Option(metavar="DIR", help="For the journal and recordings.  [default: ~/.local/state/shadowgram]"),
]
Insecure = Annotated[
    bool | None, Option("--insecure", help="Allow addresses beyond loopback without CURVE keys.")
]
