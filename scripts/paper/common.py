"""What the scripts share: the paper's models, its grid and first design, and the printing of tables."""

import argparse
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from torchshp import Emulator, GPModel, SHPModel, design, validation
from torchshp.problems import bump

GP = partial(GPModel, kernel="gaussian", isotropic=True)
SHP = partial(SHPModel, kernel="gaussian", isotropic=True, num_knots=12)

GRID = torch.cartesian_prod(*[torch.arange(-5, 16, dtype=torch.float64) * 2 / 5] * 2)
"""[441, 2], the 21 × 21 grid on [−2, 6]²."""

_QUADRANTS = (
    (12, [[-2, -2], [2, 2]]),
    (3, [[2, -2], [6, 2]]),
    (3, [[-2, 2], [2, 6]]),
    (2, [[2, 2], [6, 6]]),
)


def first_design(replicates: int, seed: int = 0) -> Tensor:
    """[replicates, 20, 2] distinct nodes of the grid: 12 in [−2, 2]², where the bump is, and 8 elsewhere.

    Each quadrant gets a Latin hypercube, whose points move to the nearest free node on their side of that divide.
    """
    inner = (GRID <= 2).all(-1)
    taken, chosen = torch.zeros(replicates, len(GRID), dtype=torch.bool), []
    for quadrant, (count, bounds) in enumerate(_QUADRANTS):
        points = design.latin_hypercube(count, bounds, batch_shape=replicates, seed=4 * seed + quadrant)
        for point in points.unbind(1):
            barred = taken | (inner != (quadrant == 0))
            node = (GRID - point[:, None]).norm(dim=-1).masked_fill(barred, torch.inf).argmin(-1)
            taken[torch.arange(replicates), node] = True
            chosen.append(GRID[node])
    return torch.stack(chosen, 1)


def grid_loop(model: partial, criterion: str, count: int, replicates: int, seed: int) -> design.AdaptiveDesign:
    """Adaptive sampling of the grid, from the first design."""
    return design.AdaptiveDesign(
        bump,
        bump.bounds,
        initial=first_design(replicates, seed),
        model=model,
        criterion=criterion,
        count=count,
        candidates=GRID,
        runs_per_call=None,
        seed=seed,
    )


def refit(model: partial, other: Emulator, seed: int) -> Emulator:
    """`model`, fitted to the runs of `other`."""
    result = model(other.x, other.y, bounds=other.bounds, seed=seed)
    result.fit()
    return result


def grid_rmse(model: Emulator) -> Tensor:
    """[replicates], at the nodes that are not runs."""
    unseen = ~(GRID[:, None] == model.x[:, None]).all(-1).any(-1)
    return validation.rmse(model.predict(GRID), bump(GRID), mask=unseen)


def parser(description: str | None, replicates: int | None = None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    result.add_argument("--seed", type=int, default=0, help="of every random choice")
    if replicates is not None:
        result.add_argument("--replicates", type=int, default=replicates, help="how many designs")
    return result


def show(title: str, table: pd.DataFrame) -> None:
    print(f"{title}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}\n", flush=True)


@contextmanager
def timed() -> Iterator[None]:
    wall, processor = time.perf_counter(), time.process_time()
    yield
    print(f"Took {time.perf_counter() - wall:.0f} s, with {time.process_time() - processor:.0f} s of processor time.")
