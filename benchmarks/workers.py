"""The same study on one Dask worker of one thread and on two. Run it on an otherwise idle machine."""

import argparse
import os
import time
from functools import partial

import pandas as pd
import psutil
from distributed import Client, LocalCluster

from torchshp import GPModel, SHPModel, problems, studies

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


def timed_study(workers: int, replicates: int) -> tuple[float, pd.DataFrame]:
    study = partial(studies.run_study, problems.borehole, {"GP": GPModel, "SHP": SHPModel}, 60, device="cpu")
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        client.run(partial(study, replicates=1))  # Imports and first calls are not timed.
        start = time.perf_counter()
        table = study(replicates=replicates, executor=client)
        return time.perf_counter() - start, table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=40, help="in batches of 10 (default: 40)")
    replicates = parser.parse_args().replicates
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"  # The workers inherit these.
    print(f"Before the start, the {os.cpu_count()} processors are {psutil.cpu_percent(2):.0f}% busy.")
    (one, first), (two, second) = (timed_study(workers, replicates) for workers in (1, 2))
    print(f"One worker: {one:.1f} s. Two workers: {two:.1f} s. Speed-up: {one / two:.2f}.")
    print(f"The two tables are {'identical' if first.equals(second) else 'DIFFERENT'}.")
