import os
from functools import partial

import pytest

from shadowgram.errors import InputError
from shadowgram.studies.calibration import credible_levels
from shadowgram.studies.trials import Conditions
from shadowgram.studies.workers import Workers, start_workers
from tests.recordings.samples import HETE

study = partial(credible_levels, HETE, Conditions(snr=10), "fixed", 6)


def test_local_processes_give_the_numbers_of_one():
    done = []
    with start_workers(2, progress=done.append) as workers:
        assert study(0, workers) == study(0, Workers()) != study(1, Workers())
        assert workers.executor.submit(os.getpid).result() != os.getpid()
    assert done == pytest.approx([n / 6 for n in range(7)])


def test_a_dask_cluster_gives_the_same_numbers():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        start_workers(scheduler=cluster.scheduler_address) as workers,
    ):
        assert study(0, workers) == study(0, Workers())
        assert workers.executor.submit(os.getpid).result() != os.getpid()


def test_a_bad_scheduler_address_is_named():
    with pytest.raises(InputError, match="nonsense://"), start_workers(scheduler="nonsense://127.0.0.1:1"):
        pass
