"""Where a study's tasks run: on this machine's cores or on a Dask cluster, with the same results."""

import gc
import logging
import math
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import structlog

from shadowgram.errors import InputError
from shadowgram.textfiles import Progress, unwatched

Task = TypeVar("Task")
Result = TypeVar("Result")

_BLOCKS = 100  # into which many small trials are grouped
_CONNECT_S = 10


@dataclass(frozen=True)
class Workers:
    """Runs functions that can be pickled: those at the top of a module, and partials of them."""

    executor: Executor | None = None  # None: in this process
    progress: Progress = unwatched

    def map(self, function: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Yield the result of each task, in the tasks' order."""
        self.progress(0.0)
        results = (self.executor.map if self.executor else map)(function, tasks)
        for done, result in enumerate(results, 1):
            self.progress(done / len(tasks))
            yield result

    def trials(
        self, function: Callable[[np.random.Generator], Result], count: int, seed: int
    ) -> list[Result]:
        """Return `count` results. Each trial's generator depends only on `seed` and the trial's number."""
        size = math.ceil(count / _BLOCKS)
        blocks = [range(first, min(first + size, count)) for first in range(0, count, size)]
        return [
            result for block in self.map(partial(_run_trials, function, seed), blocks) for result in block
        ]


@contextmanager
def start_workers(
    processes: int | None = None, scheduler: str | None = None, progress: Progress = unwatched
) -> Iterator[Workers]:
    """Yield the workers of the Dask `scheduler`, or else local `processes`: by default one for each core."""
    if scheduler is not None:
        with _cluster(scheduler) as executor:
            yield Workers(executor, progress)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (processes or cores) == 1:
        yield Workers(None, progress)
        return
    # Forking would copy the locks that the progress bar's thread holds.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(processes or cores, context, _start_process, gc.get_threshold())
    try:
        yield Workers(pool, progress)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(scheduler: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'shadowgram[cluster]'") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_S, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False)  # type: ignore[no-untyped-call]


def _run_trials(function: Callable[[np.random.Generator], Result], seed: int, numbers: range) -> list[Result]:
    return [function(np.random.default_rng([seed, number])) for number in numbers]


def _start_process(*gc_threshold: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker without a traceback
    gc.set_threshold(*gc_threshold)
    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.JSONRenderer()],
        wrapper_class=structlog.make_filtering_bound_logger(logging.WARNING),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
