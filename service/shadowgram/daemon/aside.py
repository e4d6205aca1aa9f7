"""A second process for computing that no alert should wait for.

On a thread, a sky map would take the interpreter's lock from the search again and again. The process is
forked once the kernels are loaded, so that it shares them and the libraries with the daemon.
"""

import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import NoReturn, ParamSpec, TypeVar

import structlog

from shadowgram.heap import return_free_memory

P = ParamSpec("P")
R = TypeVar("R")

_PATIENCE_S = 120.0
_NICENESS = 5

log = structlog.get_logger()


class Aside:
    """Calls pure functions in the second process, one at a time, or in this one if there is none."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: tuple[int, Connection] | None = None

    def start(self) -> None:
        """Fork. Only on Linux are the numerical libraries safe to use afterwards."""
        if sys.platform != "linux":
            return
        ours, theirs = Pipe()
        return_free_memory()  # of which two processes would each keep a copy
        try:
            with warnings.catch_warnings():
                # The child touches nothing that our other threads lock: no socket, journal or log.
                warnings.simplefilter("ignore", DeprecationWarning)
                pid = os.fork()
        except OSError as error:
            log.warning("side work stays in the daemon's process", cause=error.strerror)
            ours.close()
        else:
            if pid == 0:
                _work(theirs)
            self._child = pid, ours
        theirs.close()

    def call(self, function: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
        """Return `function(*args, **kwargs)`. Any thread may call."""
        with self._lock:
            if self._child is not None:
                try:
                    pipe = self._child[1]
                    pipe.send((function, args, kwargs))
                    if not pipe.poll(_PATIENCE_S):
                        raise TimeoutError
                    results: list[R] = pipe.recv()
                    if results:
                        return results[0]
                except (OSError, EOFError, pickle.PicklingError, TypeError, AttributeError) as error:
                    log.warning("side work moves into the daemon's process", cause=repr(error))
                    self._end()
        # What failed there fails here too, with a traceback for the log.
        return function(*args, **kwargs)

    def close(self) -> None:
        """End the process."""
        with self._lock:
            self._end()

    def _end(self) -> None:
        if self._child is not None:
            (pid, pipe), self._child = self._child, None
            pipe.close()
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


def _work(pipe: Connection) -> NoReturn:
    """Answer calls until the daemon's end of the pipe closes, however the daemon ends."""
    try:
        # The ports and the lock on the state directory must not outlive the daemon.
        nothing = os.open(os.devnull, os.O_RDWR)
        for descriptor in {int(entry.name) for entry in os.scandir("/proc/self/fd")} - {pipe.fileno()}:
            os.dup2(nothing, descriptor)
        # A terminal or systemd signals both of us, and the daemon still has maps to finish.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        # Another thread may have held the log's lock at the fork.
        structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
        os.nice(_NICENESS)
        while True:
            function, args, kwargs = pipe.recv()
            results = []
            with suppress(Exception):
                results.append(function(*args, **kwargs))
            pipe.send(results)
            del args, kwargs, results
            return_free_memory()
    finally:
        os._exit(0)
