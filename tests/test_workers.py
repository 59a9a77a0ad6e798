"""Real executors, with every process on this machine and Dask on the loopback interface."""

import multiprocessing
import os
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from unittest.mock import Mock

import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel

from torchshp import GPModel, SHPModel, design, workers
from torchshp.problems import Problem, currin
from torchshp.studies import run_study
from torchshp.studies.fingerprint import fingerprint
from torchshp.validation import cross_validate

MODELS = {"GP": GPModel, "SHP": partial(SHPModel, num_knots=4, num_draws=8)}
STUDY = {"models": MODELS, "sizes": 8, "replicates": 8, "batch_size": 2, "test": 16}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path_factory.mktemp("dask")}
    # Even without a dashboard the scheduler answers status requests, by default on a fixed port.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "allowed_failures": 1}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """Dask's workers have one thread, and sums round differently with more."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="module")
def serial():
    return run_study(currin, **STUDY)


def test_threads_and_processes_give_the_serial_table(serial):
    processes = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,))
    for executor in (ThreadPoolExecutor(3), processes):
        with executor:
            pd.testing.assert_frame_equal(run_study(currin, **STUDY, executor=executor), serial, check_exact=True)


def test_cross_validation_on_dask_equals_the_serial_one(client):
    x = design.latin_hypercube(12, currin.bounds)
    model = MODELS["SHP"](x, currin(x))
    here, there = (cross_validate(model, 4, batch_size=2, executor=executor) for executor in (None, client))
    assert torch.equal(here.prediction.quantile([0.1, 0.5]), there.prediction.quantile([0.1, 0.5]))


def test_a_recipe_has_the_same_fingerprint_in_another_process(client):
    def digest():
        return fingerprint(
            partial(GPModel, kernel=RBFKernel(), trend=lambda x: x[..., [k in {"a", "b"} for k in "ac"]])
        )

    assert client.submit(digest).result() == digest()


def test_a_worker_that_dies_mid_study_loses_and_repeats_nothing(client, serial, tmp_path):
    doomed, death = design.latin_hypercube(8, currin.bounds, batch_shape=8)[4:6], tmp_path / "death"

    def simulator(x):
        if torch.equal(x, doomed) and not death.exists():
            death.write_text(str(os.getpid()))
            os._exit(1)
        return currin(x)

    problem = Problem("currin", simulator, currin.lower, currin.upper)
    table = run_study(problem, **STUDY, executor=client, folder=tmp_path / "study")
    assert int(death.read_text()) not in {os.getpid(), *client.run(os.getpid).values()}
    pd.testing.assert_frame_equal(table, serial, check_exact=True)
    assert len(list((tmp_path / "study").glob("piece-*"))) == 4
    pd.testing.assert_frame_equal(run_study(problem, **STUDY, folder=tmp_path / "study"), serial, check_exact=True)


def test_a_run_that_keeps_killing_workers_is_a_failed_run(client):
    x = design.latin_hypercube(6, currin.bounds)

    def simulator(points):
        return os._exit(1) if torch.equal(points[0], x[5]) else currin(points)

    loop = design.AdaptiveDesign(simulator, currin.bounds, initial=x, model=GPModel, criterion="alm")
    with pytest.warns(RuntimeWarning, match="KilledWorker"):
        loop.run(7, executor=client)
    assert not loop.mask[5] and loop.mask[6]


def test_an_error_cancels_what_has_not_started_and_keeps_what_has():
    executor, kept = Mock(spec=["submit"]), {}
    futures = failed, running, queued = Future(), Future(), Future()
    failed.set_exception(OSError("disk full"))
    running.set_running_or_notify_cancel()
    queued.add_done_callback(lambda _: running.set_result(Mock(content="late")))
    executor.submit.side_effect = futures
    with pytest.raises(OSError, match="disk full"):
        workers.run(print, [()] * 3, executor, kept.__setitem__, "")
    assert queued.cancelled() and kept == {1: "late"}
