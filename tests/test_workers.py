"""Real executors, with every process on this machine and Dask on the loopback interface."""

import multiprocessing
import os
import threading
import time
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from unittest.mock import Mock

import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel

from torchshp import GPModel, SHPModel, design, memory_budget, workers
from torchshp.numerics import memory
from torchshp.problems import Problem, currin
from torchshp.studies import run_study
from torchshp.studies.fingerprint import fingerprint
from torchshp.validation import cross_validate

MODELS = {"GP": GPModel, "SHP": partial(SHPModel, num_knots=4, num_draws=8)}
STUDY = {"models": MODELS, "sizes": 8, "replicates": 8, "batch_size": 2, "test": 16}


@contextmanager
def dask_client(folder, *, lost_worker_timeout="1h", allowed_failures=1, n_workers=2):
    """By default Dask closes a worker for good if it takes 15 seconds to restart, as it may on a busy machine."""
    distributed = pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder}
    # Even without a dashboard the scheduler answers status requests, by default on a fixed port.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "allowed_failures": allowed_failures}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": lost_worker_timeout}),
        distributed.LocalCluster(n_workers=n_workers, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def shared_client(tmp_path_factory):
    with dask_client(tmp_path_factory.mktemp("dask")) as client:
        yield client


@pytest.fixture
def client(shared_client):
    """Workers that a test killed are back before the next test starts, or the cluster closes."""
    yield shared_client
    shared_client.wait_for_workers(2)


def results(function, tasks, executor, **options):
    kept = {}
    workers.run(function, tasks, executor, kept.__setitem__, "", **options)
    return kept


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
    assert loop.mask.tolist() == [True] * 5 + [False, True]


def test_a_task_that_waited_behind_one_that_kills_is_not_blamed(tmp_path):
    go = tmp_path / "go"
    killed = []

    def task(kills):
        while not go.exists():
            time.sleep(0.01)
        return os._exit(1) if kills else "fine"

    def go_when_both_are_on_the_worker():
        while sum(map(len, client.processing().values())) < 2:
            time.sleep(0.01)
        go.touch()

    with dask_client(tmp_path, allowed_failures=0, n_workers=1) as client:
        threading.Thread(target=go_when_both_are_on_the_worker, daemon=True).start()
        kept = results(task, [(True,), (False,)], client, if_killed=lambda position, _: killed.append(position))
        client.wait_for_workers(1)
    assert kept == {1: "fine"}
    assert killed == [0]


def test_a_result_is_kept_if_its_worker_dies_just_after_sending_it(client, monkeypatch):
    gather = client._gather

    async def gather_then_hear_of_the_loss(futures, **options):
        result = await gather(futures, **options)
        for key in client.futures:
            client._handle_lost_data(key)
        return result

    monkeypatch.setattr(client, "_gather", gather_then_hear_of_the_loss)
    assert results(abs, [(-3,)], client) == {0: 3}


@pytest.mark.parametrize("error", [OSError, CancelledError])
def test_an_error_while_a_result_is_fetched_is_raised(client, monkeypatch, error):
    async def gather(futures, **options):
        raise error("while fetching")

    monkeypatch.setattr(client, "_gather", gather)
    with pytest.raises(error, match="while fetching"):
        results(abs, [(-3,)], client)


def test_a_cluster_that_has_closed_every_worker_is_an_error_and_can_be_scaled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CHECK_SECONDS", 0.05)
    with dask_client(tmp_path, lost_worker_timeout="0s", n_workers=1) as client:
        with pytest.raises(RuntimeError, match="lost-worker-timeout"):
            results(os._exit, [(1,)], client)
        client.cluster.scale(1)
        client.wait_for_workers(1)
        assert results(abs, [(-3,)], client) == {0: 3}


def test_a_cluster_whose_workers_are_still_to_come_is_waited_for(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CHECK_SECONDS", 0.05)
    with dask_client(tmp_path, n_workers=0) as client:
        threading.Timer(0.3, client.cluster.scale, [1]).start()
        assert results(abs, [(-3,)], client) == {0: 3}


def test_an_error_on_dask_cancels_the_other_tasks(client, tmp_path):
    go = tmp_path / "go"

    def task(fails):
        if fails:
            raise OSError("disk full")
        while not go.exists():
            time.sleep(0.01)

    try:
        with pytest.raises(OSError, match="disk full"):
            results(task, [(True,), (False,)], client)
        assert not client.futures
    finally:
        go.touch()


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_the_memory_budget_reaches_workers_and_does_not_stay_there(kind, request):
    if kind == "dask":
        executor = request.getfixturevalue("client")
    else:
        spawn = multiprocessing.get_context("spawn")
        executor = ThreadPoolExecutor(1) if kind == "threads" else ProcessPoolExecutor(1, spawn)
        request.addfinalizer(executor.shutdown)
    with memory_budget(8000):
        assert results(memory.capacity, [(1,), (10,)], executor) == {0: 1000, 1: 100}
    assert executor.submit(memory.capacity, 1).result() == 2**25
    assert results(memory.capacity, [(1,)], executor) == {0: 2**25}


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
