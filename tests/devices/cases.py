"""Every public function on a second device, with the CPU's answers as the reference.

TORCHSHP_TEST_DEVICE names the device, such as cuda. The default is the stand-in, for which `test_stand_in.py` runs
this file in a process of its own.
"""

import copy
import dataclasses
import inspect
import os
import pickle
import warnings
from functools import cache, partial
from pathlib import Path

import gpytorch
import matplotlib
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import ExpectationPosteriorTransform
from matplotlib import pyplot
from scipy import stats

import torchshp
from tests.devices import stand_in
from tests.released.kinds import FEW, KINDS, LATER_KINDS, SMALL, X, Y, points_for
from torchshp import GPModel, SHPModel, analysis, design, kernels, plots, problems, studies, validation
from torchshp.integrations.botorch import as_botorch
from torchshp.numerics import jit
from torchshp.problems import currin

ASKED = os.environ.get("TORCHSHP_TEST_DEVICE")
DEVICE = torch.empty(0, device=ASKED or stand_in.install()).device
FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVED = dict.fromkeys(KINDS, "format-1") | {kind: folder for folder, kinds in LATER_KINDS.items() for kind in kinds}
QUICK = {"num_points": 256, "num_draws": 8}
matplotlib.use("agg")


@cache
def _saved(kind):
    return pickle.loads((FIXTURES / SAVED[kind] / f"{kind}.pickle").read_bytes())


class Given:
    """The arguments of a case, all on one device."""

    def __init__(self, device):
        self.device = torch.device(device)
        self.x, self.y, self.new, self.box = (each.to(device) for each in (FEW, Y, X[14:20], currin.bounds))
        self.truth = currin(self.new)

    def model(self, kind="shp"):
        return copy.deepcopy(_saved(kind)).to(self.device)

    @property
    def prediction(self):
        return self.model().predict(self.new)

    @property
    def curve(self):
        return self.model("field").y[0]

    def line(self):
        return GPModel(self.x[:, :1], self.y)


def tensors_in(result):
    if isinstance(result, torch.Tensor):
        return [result]
    if isinstance(result, torchshp.PointwisePrediction):
        return [result.mean, result.std]
    if dataclasses.is_dataclass(result):
        result = [value for name, value in vars(result).items() if not name.startswith("_")]
    return [tensor for each in result for tensor in tensors_in(each)] if isinstance(result, list | tuple) else []


def assert_agrees(case, within=1e-6):
    """The reference is the CPU's torch path, since its compiled loops round differently and have tests of their own."""
    with warnings.catch_warnings(action="ignore"), jit.torch_path():
        found, expected = (tensors_in(case(Given(device))) for device in (DEVICE, "cpu"))
    within = max(within, 1e-3 if ASKED else 0)  # A real device has arithmetic of its own.
    assert found and {each.device for each in found} == {DEVICE}
    for ours, theirs in zip(found, expected, strict=True):
        size = float(theirs.detach().double().nan_to_num(0, 0, 0).abs().sum()) / max(theirs.numel(), 1)
        torch.testing.assert_close(ours.cpu(), theirs, rtol=within, atol=within * size + 1e-9, equal_nan=True)


def fitted(model, g):
    model.fit()
    return model.predict(g.new), model.log_marginal_likelihood()


def refitted(model):
    model = model.subset()
    model.fit()
    return model


def loop(g, **options):
    simulator = lambda x: currin(x).masked_fill(x[:, 0] > 0.9, torch.nan)  # noqa: E731
    campaign = design.AdaptiveDesign(simulator, g.box, initial=7, model=GPModel, **options)
    return campaign.run(8).bounds, campaign.x[:7], campaign.mask[:7]


def within_constraints(g):
    space = torchshp.Space(dict.fromkeys("ab", torchshp.Real(0, 1)), constraints="a + b == 1")
    model = GPModel(g.x, g.y.where(g.x[:, 0] < 0.8, torch.nan), mask=g.x[:, 0] < 0.8, bounds=space)
    return model.success_probability(g.new), design.suggest(model, criterion=design.Goal("y")).sum()


def calibrated(g):
    result = analysis.calibrate(g.model(), g.new[:, 1:], g.truth, parameters=[0], discrepancy=True, num_draws=40)
    return result.parameters, result.predict(g.new[:2, 1:])


def propagated(g):
    normal = stats.norm(1 / 2, 1 / 9)
    result = analysis.propagate(g.model(), distributions=[normal, normal], **QUICK)
    return result.mean, result.quantile(0.9), result.exceedance(11.5)


def through_botorch(g):
    model = as_botorch(copy.deepcopy(_saved("shp")))
    model = model.condition_on_observations(X[20:22], currin(X[20:22])[:, None], noise=X[:2, :1]).to(g.device)
    mean = model.posterior(g.new, posterior_transform=ExpectationPosteriorTransform(3))
    torch.manual_seed(0)
    points = g.new[:, None].clone().requires_grad_()
    value = qLogExpectedImprovement(model, g.y.mean())(points)
    (slope,) = torch.autograd.grad(value.sum(), points)
    return mean.mean, mean.variance, value, slope, model.posterior(g.new).quantile(g.box[1, 0] / 3)


def of_processes(g):
    own = torchshp.Draws.of_process(g.model("gp"), lambda x: x.sum(-1), lambda x1, x2: x1 @ x2.mT, noise=0.1)
    point = g.model("field").select(1)
    return [own.predict(g.new).sample(2), point.predict(g.new).sample(2), analysis.propagate(point, **QUICK).mean]


def with_priors(g):
    priors = gpytorch.priors.HalfCauchyPrior(1.0), gpytorch.priors.LogNormalPrior(0.0, 1.0)
    kernel = gpytorch.kernels.RBFKernel(lengthscale_prior=priors[0])
    kernel = gpytorch.kernels.ScaleKernel(kernel, outputscale_prior=priors[1])
    model = GPModel(FEW, Y, kernel=kernel, nugget=1e-4).to(g.device)
    held = [each.base_dist.scale for each in model.modules() if hasattr(each, "base_dist")]
    return held, model.log_prior(), fitted(model, g)


def trained(g):
    model = SHPModel(g.x, g.y, nugget=1e-3, **SMALL)
    x = g.x.clone().requires_grad_()
    model.set_train_data(x, g.y)
    total = model.log_marginal_likelihood() + model.predict(g.new).std.sum()
    return torch.autograd.grad(total, [x, model.latent.raw_tau])


def of_kernels(g):
    own = [kernels.SeparableKernel(family()) for family in (kernels.Cubic, kernels.PowerExponential)]
    own += [kernels.SeparableKernel(kernels.Matern(1.2)), kernels.VolatilityKernel(own[0], lambda x: x[..., 0])]
    return [kernel.to(g.device)(g.x).to_dense() for kernel in (*own, kernels.UnconditionalKernel(*own[:2]))]


def scored(function):
    return lambda g: function(g.prediction, g.truth)


def sampled(function):
    space = {"feasible": lambda x: x.sum(-1) < 1.6}
    return lambda g: (function(6, g.box, batch_shape=2), function(6, g.box, **space))


TIED = analysis.Joint([stats.uniform(0.1, 0.8)] * 2, {(0, 1): 0.5})
_SCORES = "calibration_curve", "coverage", "crps", "log_score", "q2", "rmse", "score"
_SAMPLERS = "boundary_weighted", "latin_hypercube", "maximin_latin_hypercube", "sobol"
CASES = {
    "sample_prior": lambda g: torchshp.sample_prior(g.x, lengthscale=0.3),
    "analysis.calibrate": calibrated,
    "joint error": lambda g: [
        analysis.calibrate(g.model(kind), None, y, parameters=[0, 1], num_draws=60, **options).parameters
        for kind, y, options in (
            ("coupled", g.model("coupled").y[0], {"noise_covariance": torch.eye(5) / 50}),
            ("related", g.model("related").y[:, 0], {"noise_std": 0.1, "joint": True}),
        )
    ],
    "analysis.failure_probability": lambda g: analysis.failure_probability(g.model(), 11.5, **QUICK).probability.value,
    "analysis.history_match": lambda g: [
        analysis.history_match(g.model(), g.new[:, 1:], g.truth, parameters=[0], noise_std=2.0, **QUICK),
        analysis.history_match(g.model("field"), None, g.curve, parameters=[0, 1], noise_std=0.2, **QUICK).fraction,
    ],
    "analysis.level_set": lambda g: analysis.level_set(g.model(), 7.0, **QUICK),
    "analysis.optimize": lambda g: analysis.optimize(g.model("own-kernel"), num_draws=8).value,
    "analysis.pareto": lambda g: analysis.pareto(g.model("gp"), design.Goal("y1", "y2"), 3).feasibility,
    "design.Goal": lambda g: design.suggest(g.model("learnt"), g.new, 2, criterion=design.Goal(["rise", "fall"])),
    "constraints": within_constraints,
    "analysis.propagate": propagated,
    "analysis.robust_design": lambda g: analysis.robust_design(g.model(), environment={1: None}, **QUICK).value,
    "analysis.shapley": lambda g: [
        analysis.shapley(g.model(), distributions=each, num_points=16, num_draws=4) for each in (TIED, X[:20].numpy())
    ],
    "analysis.Joint": lambda g: (
        analysis.robust_design(
            g.model(),
            [[0.3, 0.3], [0.7, 0.7]],
            tolerances={0: 0.05},
            criterion="yield",
            specification="y <= 7",
            **QUICK,
        ).value
    ),
    "analysis.specification_yield": lambda g: (
        analysis.specification_yield(
            g.model("gp"), ["y1 <= 9", "y2 <= 9"], distributions=TIED, num_runs=2, **QUICK
        ).probability.value
    ),
    "analysis.sobol": lambda g: [
        analysis.sobol(g.model(kind), second_order=True, **QUICK) for kind in ("kinds", "field")
    ],
    "design.nested": lambda g: design.nested([6, 4, 3], g.model("levels").space).to(g.device),
    "design.suggest": lambda g: [
        design.suggest(g.model(kind), X[20:].to(g.device), 2, criterion=criterion, num_draws=2)
        for kind, criterion in (("shp", "alc"), ("varying", "alc"), ("field", "alc"), ("gp", "alm"), ("related", "alc"))
    ],
    "design.AdaptiveDesign": lambda g: [loop(g), loop(g, criterion=analysis.Reliability(11.5, **QUICK))],
    "studies.taylor_baseline": lambda g: studies.taylor_baseline(g.x, g.y, currin.gradient(g.x), g.new),
    "validation.cross_validate": lambda g: [
        validation.cross_validate(g.model("gp"), 3).scores(),
        validation.cross_validate(g.model("field"), "loo", refit=False).scores(),
    ],
    "validation.diagnose": lambda g: validation.diagnose(g.model(), g.new, g.truth, num_samples=100),
    "validation.interval_width": lambda g: validation.interval_width(g.prediction),
    "validation.select_model": lambda g: validation.select_model(
        g.x, g.y, kernels=["matern32"], trends=["constant"], model=GPModel, folds=2
    ).model.predict(g.new),
    "problems": lambda g: [each(each.from_unit(g.x[:2, :1].expand(2, each.num_inputs))) for each in PROBLEMS],
    "kernels": of_kernels,
    "integrations.botorch.as_botorch": through_botorch,
    "processes": of_processes,
    "priors": with_priors,
    "set_train_data": trained,
    "given_latent": lambda g: g.model().given_latent().eval()(g.new).mean,
    "eblup": lambda g: g.model().eblup(g.new),
    "parameter_uncertainty": lambda g: g.model("gp").parameter_uncertainty().standard_error,
    **{f"validation.{name}": scored(getattr(validation, name)) for name in _SCORES},
    **{f"design.{name}": sampled(getattr(design, name)) for name in _SAMPLERS},
}
PROBLEMS = [each for each in vars(problems).values() if isinstance(each, problems.Problem)]
FITS = {
    "SHPModel": lambda g: fitted(SHPModel(g.x, g.y, **SMALL), g),
    "GPModel": lambda g: [
        fitted(GPModel(g.x, g.y.clamp_min(6), limits=(6, None), transform="log"), g),
        fitted(GPModel(g.x, g.y, neighbours=5, nugget=1e-4), g),
        fitted(g.model("varying").subset(), g),
    ],
    "emulate": lambda g: torchshp.emulate(g.x[:9], g.y[:9], outliers=True).predict(g.new),
    "pooling": lambda g: [refitted(g.model(kind)).predict(g.new) for kind in ("levels", "related")],
    "emulate_field": lambda g: torchshp.emulate_field(g.x[:7], g.y[:7, None] * g.new[:, 0]).predict(g.new),
}
PLOTS = {
    "calibration": lambda g: [validation.cross_validate(g.model(), "loo", refit=False)],
    "diagnostics": lambda g: [validation.diagnose(g.model(), g.new, g.truth, num_samples=100)],
    "field": lambda g: [g.model("field"), g.new[:2]],
    "field_sensitivity": lambda g: [analysis.sobol(g.model("field"), **QUICK)],
    "fit": lambda g: [g.line()],
    "heatmap": lambda g: [g.model("own-kernel")],
    "learning_curves": lambda g: [g.y[:6].sort()[0], {"GP": g.new.T}],
    "main_effects": lambda g: [analysis.sobol(g.model(), **QUICK)],
    "noise": lambda g: [g.model("varying")],
    "pareto": lambda g: [analysis.pareto(g.model("gp"), design.Goal("y1", "y2"), 3)],
    "predicted_against_actual": lambda g: [validation.cross_validate(g.model(), "loo", refit=False)],
    "sensitivity": lambda g: [analysis.sobol(g.model(), **QUICK)],
    "propagation": lambda g: [analysis.propagate(g.model(), **QUICK)],
    "specification_yield": lambda g: [analysis.specification_yield(g.model(), "y <= 9", **QUICK)],
    "slices": lambda g: [g.model("kinds")],
    "volatility": lambda g: [g.line()],
    "worst_curves": lambda g: [validation.cross_validate(g.model("field"), "loo", refit=False)],
}


def test_the_device_keeps_cudas_rules():
    there = torch.ones(2, 2, device=DEVICE)
    for mistake in (lambda: there + X[:2], lambda: there @ torch.eye(2), lambda: X[there[0].long()], there.numpy):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    assert (there[torch.tensor([1])] * torch.tensor(3.0)).tolist() == [[3.0, 3.0]]


def test_every_public_function_has_a_case():
    packages = torchshp, analysis, design, plots, studies, validation
    names = {
        f"{package.__name__}.{name}".removeprefix("torchshp.")
        for package in packages
        for name in package.__all__
        if inspect.isfunction(getattr(package, name))
    }
    elsewhere = {"load", "memory_budget", "studies.run_study", "studies.paired_ratios", "studies.summarise_ratios"}
    elsewhere |= {"export", "read_runs", "write_report"}
    assert names - {*CASES, *FITS, *(f"plots.{name}" for name in PLOTS)} == elsewhere


@pytest.mark.parametrize("name", CASES)
def test_a_function_agrees_with_the_cpu(name):
    assert_agrees(CASES[name])


@pytest.mark.parametrize("name", FITS)
def test_a_fit_agrees_with_the_cpu(name):
    assert_agrees(FITS[name])


@pytest.mark.parametrize("kind", SAVED)
def test_a_moved_model_agrees_with_the_cpu(kind, tmp_path):
    def use(g):
        g.model(kind).save(tmp_path / "model.shp")
        model = torchshp.load(tmp_path / "model.shp", device=g.device)
        new = points_for(model)
        with torchshp.memory_budget(2**24):
            prediction = model.predict(new, noisy=True)
        results = [prediction, prediction.interval(), prediction.sample(2), prediction.covariance()]
        results += [prediction.cdf(prediction.mean), prediction.log_prob(prediction.mean), model.leave_one_out()]
        results += [model.condition(new, prediction.mean, noise=0.01).y] if kind == "noise" else []
        results += [] if kind == "noise" else [model.condition(new, prediction.mean).predict(model.bounds).mean]
        assert model.summary()
        if kind not in ("vecchia", "calibrated"):
            results.append(_saved(kind).freeze().to(g.device)(model.bounds))
        if kind not in ("field", "coupled"):
            results += [model.volatility(new), model.draws(2).moments(new)]
        if kind not in ("vecchia", "calibrated", "field", "coupled", "two-fidelities"):
            results.append(model.predict_gradient(new))
        return results

    assert_agrees(use)


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws(name):
    with warnings.catch_warnings(action="ignore"):
        getattr(plots, name)(*PLOTS[name](Given(DEVICE)))
    assert any(ax.has_data() for ax in pyplot.gcf().axes)
    pyplot.close("all")


def test_a_study_agrees_with_the_cpu():
    models = {"rough": partial(GPModel, kernel="matern32"), "smooth": GPModel}
    with jit.torch_path():
        tables = [studies.run_study([currin], models, [9], replicates=2, test=16, device=on) for on in (DEVICE, "cpu")]
    found, expected = (studies.summarise_ratios(studies.paired_ratios(table, "smooth")) for table in tables)
    assert list(found["mean"]) == pytest.approx(list(expected["mean"]), rel=1e-3)
