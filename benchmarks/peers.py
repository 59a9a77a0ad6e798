"""Other libraries' emulators, each as a function of one design on the unit cube. `pip install ".[peers]"` gets them.

Each has its defaults, except that scikit-learn and libKriging are given a Matérn 5/2 with a lengthscale for each
input (scikit-learn with four restarts, and bounds without which it often collapses), and that dgpsi, which does not
scale its outputs, is given standardised ones.
"""

import warnings
from collections.abc import Callable

import numpy as np
import torch

Moments = tuple[np.ndarray, np.ndarray]
Peer = Callable[[np.ndarray, np.ndarray, np.ndarray], Moments]
"""From x [n, d], y [n] and new points [m, d] to their means and variances, [m]."""


def botorch(x: np.ndarray, y: np.ndarray, x_new: np.ndarray, device: str = "cpu") -> Moments:
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    inputs, outputs, points = (torch.as_tensor(array, device=device) for array in (x, y[:, None], x_new))
    model = SingleTaskGP(inputs, outputs)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posterior = model.posterior(points)
        return posterior.mean.cpu().numpy(), posterior.variance.cpu().numpy()


def scikit_learn(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Moments:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), (1e-2, 1e3), nu=2.5)
    model = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=4, random_state=0)
    mean, std = model.fit(x, y).predict(x_new, return_std=True)
    return mean, std**2


def plain_scikit_learn(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Moments:
    """With white noise, which real runs need, and no restarts."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), (1e-2, 1e3), nu=2.5)
    model = GaussianProcessRegressor(kernel + kernels.WhiteKernel(1e-3, (1e-10, 1)), normalize_y=True)
    mean, std = model.fit(x, y).predict(x_new, return_std=True)
    return mean, std**2


def smt(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Moments:
    from smt.surrogate_models import KRG

    model = KRG(print_global=False)
    model.set_training_values(x, y)
    model.train()
    return model.predict_values(x_new), model.predict_variances(x_new)


def libkriging(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Moments:
    import pylibkriging

    model = pylibkriging.Kriging(np.array(y), np.array(x, order="F"), "matern5_2")
    mean, std = model.predict(np.array(x_new, order="F"), True, False, False)[:2]
    return mean, std**2


def egobox(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Moments:
    from egobox import Gpx

    model = Gpx.builder().fit(x, y)
    return model.predict(x_new), model.predict_var(x_new)


def deep_gp(x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Moments:
    """dgpsi's two layers, trained for 500 iterations."""
    import dgpsi

    np.random.seed(0)
    dgpsi.nb_seed(0)
    model = dgpsi.dgp(x, (y[:, None] - y.mean()) / y.std())
    model.train(disable=True)
    mean, variance = dgpsi.emulator(model.estimate()).predict(x_new)
    return y.mean() + y.std() * mean, y.var() * variance


PEERS: dict[str, Peer] = {
    "BoTorch": botorch,
    "scikit-learn": scikit_learn,
    "SMT": smt,
    "libKriging": libkriging,
    "egobox": egobox,
    "dgpsi": deep_gp,
}


def loop(peer: Peer, x: np.ndarray, y: np.ndarray, x_new: np.ndarray) -> Moments:
    """The peer on each of the designs [B, n, d] in turn. Results are [B, m]."""
    points = np.broadcast_to(x_new, (len(x), *x_new.shape[-2:]))
    with warnings.catch_warnings(action="ignore"):
        results = [peer(*map(np.array, given)) for given in zip(x, y, points, strict=True)]
    mean, variance = (np.stack([np.ravel(part) for part in parts]) for parts in zip(*results, strict=True))
    return mean, variance
