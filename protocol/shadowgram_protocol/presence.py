"""Telling a daemon that has vanished from one that is busy.

On the connection that carries the photons the two look alike: neither takes any more. ZeroMQ's pings and
TCP's own timeout would both break it under back-pressure. But a busy daemon still greets a new connection.
"""

import errno
import math
import socket
import threading
import time

FROZEN_S = 60.0
"""How long a daemon whose host still answers may stand still, as in a debugger or behind a dead tunnel."""
_LEAST_PATIENCE_S = 2.0  # TCP takes a second to repeat one lost packet
_LONGEST_S = 86400.0
_RETRY_S = 0.2
_UNREACHABLE = {errno.EHOSTUNREACH, errno.EHOSTDOWN, errno.ENETUNREACH, errno.ENETDOWN, errno.ETIMEDOUT}


class Presence:
    """Calls at an endpoint now and then, on a thread that lasts until the call is answered."""

    def __init__(self, endpoint: str, timeout_s: float) -> None:
        # ZeroMQ allows a source address before a semicolon.
        host, _, port = endpoint.removeprefix("tcp://").rpartition(";")[2].rpartition(":")
        is_tcp = endpoint.startswith("tcp://") and port.isdecimal()
        self._address = (host.strip("[]"), int(port)) if is_tcp else None
        self._patience_s = min(max(timeout_s, _LEAST_PATIENCE_S), _LONGEST_S)
        self._call: _Call | None = None

    def has_vanished(self) -> bool:
        """Return whether the daemon has left a call unanswered for too long. Never waits."""
        if self._call is None or time.monotonic() - self._call.answered_s > self._patience_s / 4:
            self._call = _Call(self._address, self._patience_s) if self._address else None
        return self._call is not None and self._call.is_in_vain

    def is_reachable(self) -> bool:
        """Call now, and return whether the daemon's host answers."""
        self.forget()
        if self._address is None:
            return True
        self._call = call = _Call(self._address, self._patience_s)
        while not (call.has_connected.wait(_RETRY_S) or call.is_in_vain):
            pass
        return call.has_connected.is_set()

    def forget(self) -> None:
        """Give up the call that is under way."""
        if self._call is not None:
            self._call.is_wanted, self._call = False, None


class _Call:
    def __init__(self, address: tuple[str, int], patience_s: float) -> None:
        self.is_wanted, self.is_in_vain = True, False
        self.has_connected = threading.Event()
        self.answered_s = math.inf
        threading.Thread(target=self._run, args=(address, patience_s), name="presence", daemon=True).start()

    def _run(self, address: tuple[str, int], patience_s: float) -> None:
        began_s = time.monotonic()
        while self.is_wanted and not self._is_answered(address, patience_s):
            self.is_in_vain = time.monotonic() - began_s >= patience_s
            time.sleep(_RETRY_S)
        self.is_in_vain, self.answered_s = False, time.monotonic()
        self.has_connected.set()

    def _is_answered(self, address: tuple[str, int], patience_s: float) -> bool:
        try:
            with socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET) as line:
                line.settimeout(patience_s)
                line.connect(address)
                self.has_connected.set()
                line.settimeout(max(patience_s, FROZEN_S))
                line.recv(64)
        except TimeoutError:
            return False
        except OSError as error:
            # A host that refuses ends its dead connections itself, and our own troubles prove nothing.
            return error.errno not in _UNREACHABLE
        return True
