"""`set_train_data`, and gradients that reach the runs."""

import copy
import pickle

import gpytorch
import pytest
import torch

import torchshp
from torchshp import GPModel, SHPModel, analysis, design, validation
from torchshp.problems import currin

BOX = [[0, 0], [1, 1]]
X, NEW = design.latin_hypercube(12, BOX), design.sobol(3, BOX, seed=1)
Y = currin(X)
SMALL = {"num_knots": 4, "num_draws": 16}
MASK = torch.arange(12) < torch.tensor([[12], [10]])
FORMS = {
    "gp": (GPModel, {"trend": "linear", "warp": True, "additive": True}),
    "shp": (SHPModel, SMALL),
    "masked batch": (SHPModel, SMALL | {"mask": MASK, "warp": "hidden"}),
    "known noise": (SHPModel, SMALL | {"noise": 0.05}),
    "logarithm": (GPModel, {"transform": "log", "noise": "estimate"}),
    "gradients": (GPModel, {"grad": currin.gradient(X), "trend": "quadratic"}),
    "own kernel": (GPModel, {"kernel": gpytorch.kernels.RQKernel()}),
    "vecchia": (GPModel, {"neighbours": 4}),
}


def results(model):
    prediction = model.predict(NEW)
    each = model.log_marginal_likelihood(), prediction.mean, prediction.std, prediction.quantile(0.2)
    return torch.stack([tensor.sum() for tensor in each])


def assert_matches_differences(function, uniform):
    """Along one random direction of x and y together."""
    steps = uniform(12, 2) - 0.5, uniform(12) - 0.5
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)

    def along(t):
        return function(X + t * steps[0], Y + t * steps[1])

    found = torch.stack([torch.autograd.grad(each, t, retain_graph=True)[0] for each in along(t)])
    with torch.no_grad():
        expected = (along(t + 1e-5) - along(t - 1e-5)) / 2e-5
    torch.testing.assert_close(found, expected, rtol=5e-3, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_gradients_reach_new_runs(form, uniform):
    kind, options = FORMS[form]
    model = kind(X, Y, bounds=BOX, nugget=1e-3, **options)

    def function(x, y):
        model.set_train_data(x, y, grad=options.get("grad"))
        return results(model)

    assert_matches_differences(function, uniform)


@pytest.mark.parametrize("form", ["gp", "shp"])
def test_gradients_reach_the_constructors_runs_and_their_range(form, uniform):
    kind, options = FORMS[form]
    assert_matches_differences(lambda x, y: results(kind(x, y, nugget=1e-3, **options)), uniform)


def test_gradients_pass_through_hmc(uniform):
    model = SHPModel(X, Y, bounds=BOX, nugget=1e-3, num_draws=64)
    model.tau, model.latent_lengthscale = 2.5, 0.2

    def function(x, y):
        model.set_train_data(x, y)
        return results(model)

    assert_matches_differences(function, uniform)
    assert model.drawn.hmc.all()


def test_predictions_are_then_differentiable_in_the_parameters():
    model = SHPModel(X.clone().requires_grad_(), Y, nugget=1e-3, **SMALL)
    (found,) = torch.autograd.grad(model.predict(NEW).std.sum(), model.latent.raw_tau)
    with torch.no_grad():
        model.latent.raw_tau += 1e-4
        higher = model.predict(NEW).std.sum()
        model.latent.raw_tau -= 2e-4
        assert float(found) == pytest.approx(float(higher - model.predict(NEW).std.sum()) / 2e-4, rel=5e-3)


def test_masked_runs_may_hold_nan():
    x, y = (each.clone().index_fill(0, torch.tensor(11), torch.nan).requires_grad_() for each in (X, Y))
    results(SHPModel(x, y, mask=MASK[1], nugget=1e-3, transform="log", **SMALL)).sum().backward()
    assert x.grad[:10].abs().min() > 0 and (x.grad[10:] == 0).all() and y.grad.isfinite().all()


@pytest.mark.parametrize("kind", [GPModel, SHPModel])
def test_it_is_the_model_of_the_new_runs_with_the_old_parameters(kind):
    model = kind(X, Y, bounds=BOX, noise="estimate")
    model.fit(parameter_draws=0)
    model.predict(NEW)
    other = design.latin_hypercube(17, BOX, seed=3)
    fresh = kind(other, currin(other), bounds=BOX, noise="estimate")
    for own, theirs in zip(model.parameters(), fresh.parameters(), strict=True):
        theirs.data.copy_(own)
    model.set_train_data(inputs=other, targets=currin(other))
    torch.testing.assert_close(results(model), results(fresh), rtol=1e-3, atol=0)
    if kind is GPModel:
        torch.testing.assert_close(model.likelihood(model(*model.train_inputs)).variance.shape, (17,))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"inputs": X[:5], "targets": Y[:5], "strict": True}, "strict=False"),
        ({"targets": Y.expand(3, -1)}, "another batch"),
        ({"inputs": X[:, :1]}, "one column for each input"),
        ({"targets": Y / 0 - Y / 0}, "mask"),
        ({"noise": 0.1}, "not otherwise"),
    ],
)
def test_bad_runs_change_nothing(given, words):
    model = GPModel(X, Y)
    with pytest.raises(ValueError, match=words):
        model.set_train_data(**given)
    assert torch.equal(model.x, X) and torch.equal(model.y, Y)


def test_runs_at_a_limit_refuse_gradients():
    with pytest.raises(ValueError, match="detached runs"):
        GPModel(X.clone().requires_grad_(), Y.clamp_min(6), limits=(6, None))


def test_a_loop_that_never_renews_its_runs_goes_on_with_a_warning():
    weight = torch.ones(2, dtype=torch.float64, requires_grad=True)
    model = GPModel((X * weight).sin(), Y)
    model.log_marginal_likelihood().backward()
    first = weight.grad.clone()
    with pytest.warns(UserWarning, match="set_train_data"):
        model.log_marginal_likelihood().backward()
    assert first.abs().min() > 0 and torch.equal(weight.grad, first) and not model.predict(NEW).mean.requires_grad


def test_all_else_works_on_a_model_whose_runs_are_tracked():
    model = SHPModel(X.clone().requires_grad_(), Y, **SMALL)
    model.fit()
    assert model.predict(NEW).mean.requires_grad and not model.x.requires_grad
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(other.predict(NEW).std, model.predict(NEW).std.detach())
    assert "unseen" in validation.diagnose(model, design.sobol(8, BOX), currin(design.sobol(8, BOX))).summary()
    assert not design.suggest(model).requires_grad and not analysis.optimize(model, num_draws=8).x.requires_grad
    assert not torchshp.emulate(X.clone().requires_grad_(), Y).predict(NEW).mean.requires_grad
