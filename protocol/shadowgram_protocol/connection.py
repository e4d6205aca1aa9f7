"""A client's socket to the daemon, with CURVE if it has keys."""

from contextlib import suppress
from os import PathLike

import zmq

from shadowgram_protocol import endpoints

KeyFile = str | PathLike[str]


def read_key(path: KeyFile, secret: bool = False) -> bytes:
    """Return the public or the secret key in a file from `shadowgram keygen`, or raise `ValueError`."""
    from zmq.auth import load_certificate

    try:
        key = load_certificate(path)[secret]
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or 'no such key file'}") from None
    except (ValueError, IndexError):
        raise ValueError(f"{path} is not a key file from `shadowgram keygen`") from None
    if key is None:
        raise ValueError(f"{path} has only a public key; the secret one is in the .key_secret file")
    if len(key) != 40:
        raise ValueError(f"{path}: the key has {len(key)} characters, not 40")
    return key


def connect(
    socket: zmq.Socket[bytes], endpoint: str, key: KeyFile | None, server_key: KeyFile | None
) -> None:
    """Connect `socket`, now and whenever the daemon returns. Raises `ConnectionError` if it never can."""
    socket.linger = 0
    socket.ipv6 = "[" in endpoint
    # Finds a peer that vanished without closing. ZeroMQ's own pings would time out under back-pressure.
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 2
    try:
        if key is not None and server_key is not None:
            socket.curve_publickey, socket.curve_secretkey = read_key(key), read_key(key, secret=True)
            socket.curve_serverkey = read_key(server_key)
        elif key is not None or server_key is not None:
            raise ValueError("CURVE needs both your secret key and the daemon's public key")
        socket.connect(endpoints.check(endpoint))
    except (ValueError, zmq.ZMQError) as error:
        raise ConnectionError(f"cannot connect to {endpoint}: {error}") from None


def reconnect(socket: zmq.Socket[bytes], endpoint: str) -> None:
    """Connect afresh. By itself, ZeroMQ never tries again once its key has been refused."""
    with suppress(zmq.ZMQError):
        socket.disconnect(endpoint)
    socket.connect(endpoint)
