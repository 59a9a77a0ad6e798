"""One small, unfitted model of each kind, built with the released interface alone."""

import gpytorch
import pandas as pd
import torch

import torchshp
from torchshp import GPModel, SHPModel
from torchshp.problems import currin

# The points of an additive recurrence depend on no generator.
X = (torch.arange(1, 41, dtype=torch.float64)[:, None] * torch.tensor([0.75, 0.5698], dtype=torch.float64) + 0.013) % 1
X[:, 0] = (X[:, 0] + 0.0049 * torch.arange(40)) % 1
FEW = X[:14]
Y = currin(FEW)
NEW = [[0.2, 0.3], [0.75, 0.9], [0.5, 0.05]]
SMALL = {"num_knots": 5, "num_draws": 8}


def _batch():
    mask = torch.arange(14) < torch.tensor([[14], [11]])
    return GPModel(pd.DataFrame(FEW.numpy(), columns=["a", "b"]), torch.stack([Y, Y.sqrt()]), mask=mask, trend="linear")


def _average():
    models = [SHPModel(FEW, Y, warp=True, additive=True, **SMALL), GPModel(FEW, Y, warp="hidden")]
    return torchshp.AverageModel(models, widen=True)


def _two_fidelities():
    cheap = GPModel(X[14:34], 0.8 * currin(X[14:34]) + X[14:34, 0], bounds=currin.bounds)
    return torchshp.TwoFidelityModel(cheap, FEW[:8], Y[:8])


KINDS = {
    "gp": _batch,
    "shp": lambda: SHPModel(FEW, Y, **SMALL),
    "published": lambda: SHPModel(FEW, Y, estimator=torchshp.Estimator("importance", moment_variance=True), **SMALL),
    "own-kernel": lambda: GPModel(FEW, Y, kernel=gpytorch.kernels.RQKernel(ard_num_dims=2)),
    "gradients": lambda: SHPModel(FEW[:7], Y[:7], grad=currin.gradient(FEW[:7]), **SMALL),
    "noise": lambda: SHPModel(FEW, Y, noise=0.01, **SMALL),
    "vecchia": lambda: SHPModel(X, currin(X), neighbours=9, **SMALL),
    "average": _average,
    "two-fidelities": _two_fidelities,
}

# What users keep besides models: how each is made from a fitted model, and a tensor that it must give again.
RESULTS = {
    "prediction": ("average", lambda model: model.predict(NEW), lambda kept: kept.quantile(0.3)),
    "linked-prediction": ("two-fidelities", lambda model: model.predict(NEW), lambda kept: kept.covariance()),
    "local-prediction": ("vecchia", lambda model: model.predict(NEW), lambda kept: kept.quantile(0.3)),
    "noisy-prediction": ("noise", lambda model: model.predict(NEW, noisy=True), lambda kept: kept.quantile(0.3)),
    "eblup": ("shp", lambda model: model.eblup(NEW), lambda kept: kept.quantile(0.3)),
    "draws": ("gradients", lambda model: model.draws(3), lambda kept: kept.moments(NEW)[1]),
    "uncertainty": ("own-kernel", lambda model: model.parameter_uncertainty(), lambda kept: kept.bayes_variance),
}


def _guarded():
    """Sweeps with one outlier, so that it has a discrepancy and a run to set aside."""
    x = torch.cat([torch.stack([X[:18, 0], torch.full((18,), 0.5)], -1), X[18:24]])
    y = (x[:, 0] - 0.4).abs() + x[:, 1] * x[:, 0].sqrt() + 9 * (torch.arange(24) == 5)
    return torchshp.emulate(x, y, outliers=True)


def _scaled():
    """Its inputs and its output go on the log scale. The kink keeps its variances well above rounding error."""
    x = X[:20]
    y = ((x[:, 0] - 0.5).abs() / 4 + (4 * x[:, 0]).sin() + 3 * x[:, 1]).exp()
    return torchshp.emulate(10 ** (3 * x - 3), y, transform="log")


def _kinds():
    """Its third input is a category, of which `points_for` gives the positions."""
    kinds = torchshp.Real(0.01, 1, log=True), torchshp.Periodic(0, 1), torchshp.Category(["a", "b", "c", "unrun"])
    x = torch.cat([X[:21], torch.arange(21)[:, None] % 3], -1)
    y = currin(X[:21]) + x[:, 2].square()
    return SHPModel(x, y, bounds=torchshp.Space(dict(zip("xyz", kinds, strict=True))), warp="hidden", **SMALL)


def _varying():
    """Four runs at each site, whose scatter grows with the first input."""
    x = FEW.repeat(4, 1)
    return GPModel(x, currin(x) + x[:, 0] * (torch.arange(56.0).square() % 11 - 5) / 3, noise="varying")


def _learnt():
    """Its outputs have names, and their transforms bend in opposite ways."""
    x = X[:16]
    y = ((x[:, 0] - 0.5).abs() + (4 * x[:, 0]).sin() + 3 * x[:, 1]).exp()
    return torchshp.emulate(x, {"rise": y - 2, "fall": -y})


def _levels():
    """Its third input is a fidelity, whose first level is in other units."""
    kinds = torchshp.Real(0, 1), torchshp.Real(0, 1), torchshp.Fidelity(["rough", "fair", "fine"], cost=[1, 3, 9])
    x = torch.cat([X[:24], torch.tensor([0] * 13 + [1] * 5 + [2] * 6)[:, None]], -1)
    y = (x[:, 0] - 0.4).abs() + (3 * x[:, 1]).sin() + 0.1 * x[:, 2] * x[:, 0]
    return torchshp.emulate(
        x, y.where(x[:, 2] > 0, 9 - 5 * y), bounds=torchshp.Space(dict(zip("xyz", kinds, strict=True)))
    )


def _related():
    y = (FEW[:, 0] - 0.4).abs() + (3 * FEW[:, 1]).sin()
    mask = torch.arange(14) < torch.tensor([[14], [7]])
    return torchshp.emulate(FEW, torch.stack([y, FEW[:, 0] - 3 * y]), mask=mask, related=True)


def points_for(model):
    levels = (0, 2, 1) if isinstance(model.space.get("z"), torchshp.Fidelity) else (0, 2, 3)
    return [[*point, level][: model.x.shape[-1]] for point, level in zip(NEW, levels, strict=True)]


LATER_KINDS = {
    "format-2": {
        "guarded": _guarded,
        "calibrated": lambda: GPModel(X, (X[:, 0] - 0.4).abs() + X[:, 1], neighbours=4, nugget=1e-4),
    },
    "format-3": {
        "scaled": _scaled,
        "kinds": _kinds,
        "censored": lambda: GPModel(FEW, Y.clamp_min(6), limits=(6, None)),
        "varying": _varying,
        "field": lambda: torchshp.emulate_field(FEW, (3 * FEW[:, :1] + FEW[:, 1:] * torch.arange(5)).sin()),
    },
    "format-4": {
        "learnt": _learnt,
        "linear": lambda: SHPModel(FEW, Y, kernel="radial_matern52", latent_kernel="linear", num_draws=8),
    },
    "format-5": {
        "levels": _levels,
        "related": _related,
        "coupled": lambda: torchshp.emulate_field(FEW, (FEW[:, :1] + FEW[:, 1:] * torch.arange(5) - 1).abs()),
    },
}


def loop(path):
    """It has a category, and one of its first runs fails."""
    space = torchshp.Space({"u": torchshp.Real(0, 1), "material": torchshp.Category(["steel", "tin", "oak"])})
    return torchshp.design.AdaptiveDesign(loop_simulator, space, initial=9, model=GPModel, path=path)


def loop_simulator(x):
    return ((3 * x[:, 0]).sin() + x[:, 1].square()).masked_fill(x[:, 0] > 0.9, torch.nan)


# What users of the third format keep besides models, and a tensor that each must give again.
KEPT = {
    "loop": lambda kept: kept.run(10).predict([[0.3, 1]]).mean,
    "regressor": lambda kept: torch.as_tensor(kept.predict(NEW)),
    "validation": lambda kept: torch.stack([kept.scores().crps, kept.y.new_tensor(len(kept.summary()) > 0)]),
    "noisy-draws": lambda kept: kept.moments(NEW)[1],
    "wide-prediction": lambda kept: kept.std,
    "functions": lambda kept: kept(NEW),
}
