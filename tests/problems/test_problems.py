import math

import numpy as np
import pytest
import torch
from scipy import integrate

from torchshp import problems


@pytest.mark.parametrize("problem", problems.PROBLEMS.values(), ids=problems.PROBLEMS)
def test_problems_are_batched_differentiable_and_finite_at_their_corners(problem, uniform):
    x = problem.from_unit(0.1 + 0.8 * uniform(2, 3, problem.num_inputs))
    step = 1e-6 * (problem.bounds[1] - problem.bounds[0]) * uniform(problem.num_inputs)
    ahead, behind = problem(torch.stack([x + step, x - step]))
    assert ahead.shape == (2, 3)
    torch.testing.assert_close((problem.gradient(x) * step).sum(-1), (ahead - behind) / 2, rtol=1e-5, atol=1e-12)
    assert problem.gradient(problem.bounds).isfinite().all()


def test_known_values():
    assert problems.bump([[math.sqrt(0.5), 0]]).item() == pytest.approx(10 / math.sqrt(2 * math.e))
    assert problems.currin([[0.0, 0.0]]).item() == pytest.approx(3)
    assert problems.curved([[0.5, 0.5, 0.0]]).item() == pytest.approx(18)
    rw, r, tu, tl, hu, hl, length, kw = centre = problems.borehole.bounds.mean(0).tolist()
    g = math.log(r / rw)
    flow = 2 * math.pi * tu * (hu - hl) / (g * (1 + 2 * length * tu / (g * rw**2 * kw) + tu / tl))
    assert problems.borehole([centre]).item() == pytest.approx(flow)


def test_sir_agrees_with_an_adaptive_solver(uniform):
    x = torch.cat([problems.sir.from_unit(uniform(2, 7)), problems.sir.bounds])

    def rate(_, state, a_r, r_n, k, p_r, d_n, r_i, d_i):
        s, i, r = state[:3]
        birth = r_n * (1 - (s + i + r) / k)
        ds = birth * (s + i + (1 - p_r) * r) - d_n * s - r_i * s * i
        return [ds, r_i * s * i - (d_n + d_i + a_r) * i, p_r * birth * r - d_n * r + a_r * i, s, i, r]

    solved = [
        integrate.solve_ivp(rate, (0, 10), [90, 5, 0, 0, 0, 0], args=p, rtol=1e-10, atol=1e-12) for p in x.tolist()
    ]
    np.testing.assert_allclose(problems.sir(x).T, [s.y[3:, -1] / 10 for s in solved], rtol=1e-6)
    assert torch.equal(problems.sir(x)[1], problems.sir_infected(x))
