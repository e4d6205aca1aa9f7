"""`shadowgram keygen`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument

from shadowgram.errors import InputError


def keygen(name: Annotated[Path, Argument(help="Writes NAME.key and NAME.key_secret.")]) -> None:
    """Make a CURVE key pair for a daemon, a sender or a subscriber."""
    from zmq.auth import create_certificates

    public, secret = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in (public, secret):
        if path.exists():
            raise InputError(f"{path} exists, and a key is never overwritten")
    # The secret is never readable by others, even for a moment.
    umask = os.umask(0o077)
    try:
        create_certificates(name.parent, name.name)
        public.chmod(0o644)
    except OSError as error:
        raise InputError(f"{public}: {error.strerror}") from None
    finally:
        os.umask(umask)
    print(f"{public}  is public: give it to the other side\n{secret}  is secret: keep it here")
