"""The core on its own: a fit is a function, and a new solver needs no edit to the source."""

from dataclasses import FrozenInstanceError, dataclass, replace

import pytest
import torch

import torchshp
from torchshp.inference.fit.draws import draw
from torchshp.inference.fit.fitting import fit
from torchshp.inference.fit.search import Effort
from torchshp.inference.fit.theta_draws import ThetaDraws
from torchshp.inference.predict.mixture import Mixture
from torchshp.inference.predict.posterior import Component, Posterior
from torchshp.inference.solvers.base import Factor, Solver, isolate_inactive
from torchshp.models.bridge.binding import bind
from torchshp.numerics import linalg


@dataclass
class TriangularFactor(Factor):
    """Solves with an upper triangular root, where the built-in factor multiplies by the inverse of a lower one."""

    root: torch.Tensor

    def whiten(self, vectors):
        return torch.linalg.solve_triangular(self.root, vectors.flatten(1, -2).mT, upper=True).mT.reshape(vectors.shape)

    def whiten_transposed(self, vectors):
        columns = vectors.flatten(1, -2).mT
        return torch.linalg.solve_triangular(self.root.mT, columns, upper=False).mT.reshape(vectors.shape)


@dataclass
class BackwardsSolver(Solver):
    def factorise(self, structure, observations, theta, nugget, loading):
        correlation = structure.matrix(structure.layout.unpack(theta), observations)
        matrix = linalg.add_diagonal(isolate_inactive(correlation, nugget, observations), nugget[:, None])
        root = torch.linalg.cholesky(matrix.flip(-2, -1)).flip(-2, -1)
        return TriangularFactor(linalg.log_determinant(root), nugget, root)


@pytest.mark.parametrize("kind", [torchshp.GPModel, torchshp.SHPModel])
def test_a_new_solver_fits_and_predicts_as_the_built_in_one_does(kind, uniform, response):
    x, new = uniform(2, 16, 2), uniform(2, 5, 2)
    model = kind(x, response(x), nugget=1e-4, mask=uniform(2, 16) > 0.1)
    binding = bind(model)
    result = fit(replace(binding.problem(), solver=BackwardsSolver()), None, Effort(tolerance=0.01))
    draws = draw(result.problem, ThetaDraws.plug_in(result.theta, result.mode), 64)
    posterior = Posterior([Component.of(result.problem, binding.encoded.encoding, draws)], members=2)

    torch.testing.assert_close(
        result.peak, fit(binding.problem(), None, Effort(tolerance=0.01)).peak, atol=0.03, rtol=0
    )
    binding.keep(result)
    expected = model.predict(new)
    torch.testing.assert_close(
        posterior.reduce(Mixture.moments, new), torch.stack([expected.mean, expected.variance], -1), rtol=1e-5, atol=0
    )
    held_out = posterior.by_members(lambda ensemble, x, y: ensemble.held_out(x, y).moments(), x, response(x))
    torch.testing.assert_close(held_out[..., 0], model.leave_one_out().mean, rtol=1e-5, atol=0)


def test_fitting_changes_no_model_and_its_answer_cannot_be_changed(uniform, response):
    x = uniform(14, 2)
    model = torchshp.SHPModel(x, response(x))
    before = {name: value.clone() for name, value in model.state_dict().items()}
    problem = bind(model).problem()
    first, second = (fit(problem, None, Effort()) for _ in range(2))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0, check_dtype=False)
    assert torch.equal(first.theta, second.theta) and not torch.equal(first.theta, problem.structure.initial)
    with pytest.raises(FrozenInstanceError):
        first.theta = second.theta


def test_an_average_of_many_runs_draws_theta_only_when_asked(uniform, response):
    x = uniform(30, 2)
    average = torchshp.AverageModel([torchshp.GPModel(x, response(x), neighbours=9)])
    counts = []
    for options in ({}, {"parameter_draws": 16}):
        average.fit(**options)
        counts.append(average.draws().weights.shape[-1])
    assert counts == [1, 16]
