from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize

from torchshp.numerics import hmc, newton, quasi_newton
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import Random
from torchshp.numerics.quasi_newton import Status


def run(shifts, max_steps=400):
    seen = []

    def objective(rows, points, memo):
        seen.append(len(rows))
        moved = (points - shifts[rows]).numpy()
        gradients = np.stack([optimize.rosen_der(point) for point in moved])
        return torch.tensor(optimize.rosen(moved.T)), torch.tensor(gradients), memo

    start, eye = torch.zeros_like(shifts), torch.eye(3, dtype=torch.float64).repeat(len(shifts), 1, 1)
    options = {"longest_step": torch.ones(3), "tolerance": 1e-12, "max_steps": max_steps}
    return quasi_newton.minimize(objective, start, start, 1e-2 * eye, **options), seen


def test_bfgs_agrees_with_scipy_and_finished_rows_leave(uniform):
    shifts = 2 * uniform(5, 3) - 1
    found, seen = run(shifts)
    for shift, point in zip(shifts.numpy(), found.point, strict=True):
        expected = optimize.minimize(lambda p, s=shift: optimize.rosen(p - s), np.zeros(3), tol=1e-10).x
        np.testing.assert_allclose(point, expected, atol=1e-4)
    assert (found.status == Status.CONVERGED).all()
    assert sum(seen) == found.steps.sum() + 5 < 5 * len(seen)


def test_a_failing_row_is_marked_and_harms_no_other(uniform):
    shifts = uniform(3, 3)
    alone = run(shifts[2:])[0]
    shifts[1] = torch.nan
    found = run(shifts)[0]
    assert found.status.tolist() == [Status.CONVERGED, Status.FAILED, Status.CONVERGED]
    assert torch.equal(found.point[2], alone.point[0])


def test_running_out_of_steps_is_reported(uniform):
    assert (run(uniform(2, 3), max_steps=3)[0].status == Status.MAX_STEPS).all()


@dataclass
class DoubleWell(Rows):
    radius: torch.Tensor

    def curvature(self, x):
        r = self.radius
        return -((x**2 - r**2) ** 2).sum(-1), -4 * x * (x**2 - r**2), torch.diag_embed(12 * x**2 - 4 * r**2)


def test_newton_climbs_out_of_a_convex_region(uniform):
    radius = 1 + 3 * uniform(9, 2)
    torch.testing.assert_close(newton.maximize(DoubleWell(radius), 0.1 + 0 * radius, tolerance=1e-10), radius)


def test_hmc_finds_the_moments_of_a_skewed_density():
    def log_gamma(x):  # exp(x) is Gamma(2, 1)
        return (2 * x - x.exp()).sum(-1), 2 - x.exp()

    centre, root = torch.zeros(1, 2, dtype=torch.float64), torch.eye(2, dtype=torch.float64)[None]
    draws = hmc.sample(log_gamma, centre, root, Random(0, 0, centre.device), chains=20000, transitions=6, leaps=5).exp()
    assert (draws.mean(1) - 2).abs().max() < 0.04
    assert (draws.var(1) - 2).abs().max() < 0.12
