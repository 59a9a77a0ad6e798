"""Universal kriging."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import gpytorch
import torch
from linear_operator import to_dense
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference import fitting, observations
from torchshp.inference.estimator import Estimator
from torchshp.inference.layout import Layout
from torchshp.inference.neighbours import Neighbours
from torchshp.inference.observations import Observations
from torchshp.inference.search import Effort
from torchshp.inference.structure import Structure
from torchshp.kernels.base import log_scale
from torchshp.models import modules
from torchshp.models.modules import KernelChoice
from torchshp.models.process import Process
from torchshp.models.report import warn_of_too_few
from torchshp.models.runs import Runs
from torchshp.models.uncertainty import ParameterUncertainty
from torchshp.numerics.quasi_newton import Search
from torchshp.trends import Basis, Trend

_MOST_EXACT_RUNS, _NEIGHBOURS = 1000, 300


class GPModel(Process, gpytorch.models.ExactGP):
    """A stationary Gaussian process with an uncertain trend and variance, so that predictions are Student-t.

    It is also an ordinary GPyTorch `ExactGP` of the scaled runs, `train_inputs` and `train_targets`.

    Args:
        x: Inputs, [..., n, d].
        y: Outputs, [..., n]. Leading dimensions broadcast, and each entry is an independent member.
        kernel: "gaussian", "matern12", "matern32", "matern52", "matern72", "power_exponential", "cubic" or
            "rational_quadratic", each a product over the inputs; a family from `torchshp.kernels`; or any stationary
            GPyTorch kernel, which is copied and sees the unit cube.
        trend: "zero", "constant", "linear", "pure_quadratic", "quadratic", "stepwise", or a function from points
            [..., n, d] in the user's units to terms [..., n, p].
        isotropic: One lengthscale on the unit cube, and not one for each input. A GPyTorch kernel keeps its own form.
        nugget: The fraction of the variance that is uncorrelated between points. None estimates it; 0 interpolates.
        warp: True learns a monotone map of each input. "hidden" learns one more input, a quadratic of the others, along
            which a front can be sharp. "both" does both.
        additive: Learn how nearly the response is a sum of functions of one input each.
        estimator: "posterior", "reml", "ml", "cross_validation", "variogram", or an `Estimator`.
        neighbours: How many runs each conditions on in Vecchia's approximation. None is the exact model. "auto" is
            exact up to 1,000 runs, or for any feature that needs it, and takes 300 above.
        grad: [..., n, d], derivatives of y at the runs, with NaN for any that are missing.
        noise: Measurement noise: variances in the units of y squared, which broadcast to [..., n], or "estimate".
        mask: [..., n], true where a run counts. Other runs may hold NaN.
        bounds: [2, d], the box to scale to the unit cube. The default is the range of each member's runs.
        seed: Of every random choice.
    """

    kind = "GPModel"

    @torch.inference_mode(False)
    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        *,
        kernel: KernelChoice = "matern52",
        trend: str | Basis = "constant",
        isotropic: bool = False,
        nugget: float | None = None,
        warp: bool | str = False,
        additive: bool = False,
        estimator: str | Estimator = "posterior",
        neighbours: int | str | None = "auto",
        grad: ArrayLike | None = None,
        noise: ArrayLike | str | None = None,
        mask: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        seed: int = 0,
    ) -> None:
        runs, basis, method = Runs(x, y, mask, bounds, grad, noise), Trend(trend), Estimator.of(estimator, latent=False)
        observed, shape = runs.observe(basis), runs.batch_shape
        isotropic = bool(isotropic) or method.method == "variogram"
        form: dict[str, Any] = {"isotropic": isotropic, "warp": warp, "additive": bool(additive)}
        _require_compatible(runs, observed, method, nugget)
        warn_of_too_few(runs, observed.usable)
        count = _choose_neighbours(neighbours, runs, method)
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device.
            base = modules.correlation(kernel, runs.inputs, shape, sd=1.5, spread=1.5, **form)
            scale = gpytorch.kernels.ScaleKernel(base, batch_shape=shape, outputscale_constraint=log_scale())
            # The runs cannot tell a nugget from noise of unknown size, so the noise takes it all.
            white = modules.Nugget(0 if nugget is None and isinstance(noise, str) else nugget, scale)
            pattern = None if observed.noise is None else runs.shaped(observed.noise[:, : observed.x.shape[1]])
            measurement = None if pattern is None else modules.Noise(runs.known_noise, pattern)
            likelihood = modules.NuggetLikelihood(white, measurement, scale)
            super().__init__(runs.shaped(observed.x), runs.shaped(observed.y), likelihood)
            scaling = map(runs.shaped, (observed.lower, observed.width))
            self.mean_module = modules.TrendMean(basis, observed.mixing.shape[-1], *scaling)
            self.covar_module, self.runs, self.drawn = scale, runs, modules.Drawn()
        self.register_buffer("metric", torch.ones_like(runs.bounds[..., :1, :]))
        self.to(runs.x.device, torch.float64)
        self._observed: Observations | None = observed
        self._options = {
            "kernel": kernel,
            "trend": trend,
            "nugget": nugget,
            "estimator": method,
            "seed": data.require_count(seed, "seed", 0),
            "neighbours": neighbours,
            **form,
        }
        self._neighbours = count
        self._require_smooth()

    @torch.inference_mode(False)
    def parameter_uncertainty(self) -> ParameterUncertainty:
        """Standard errors, confidence regions and the shape of the objective, at the fitted parameters."""
        return ParameterUncertainty(self)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:
        """The prior at points of the unit cube, for GPyTorch."""
        return prior_of_runs(self.mean_module(x), self.covar_module(x), x, self.train_inputs[0], self._active())

    def _active(self) -> Tensor:
        return self.runs.shaped(self._observations(linked=False).counted)

    def set_train_data(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError("A model's runs are fixed. Add runs with model.condition(x, y), or make a new model.")

    def _theta_modules(self) -> dict[str, gpytorch.Module]:
        own = {"kernel": self.covar_module.base_kernel, "nugget": self.likelihood.noise_covar}
        return own if self.likelihood.measurement is None else own | {"noise": self.likelihood.measurement}

    def _structure(self) -> Structure:
        layout = Layout(self._theta_modules(), self.batch_shape)
        return Structure(
            layout,
            self.mean_module.trend,
            self.covar_module.base_kernel,
            self._options["estimator"],
            self.runs.known_noise,
        )

    def _observations(self, *, linked: bool = True) -> Observations:
        if self._observed is None:
            with torch.inference_mode(False):
                self._observed = self.runs.observe(self.mean_module.trend)
        if linked and self._neighbours is not None and self._observed.neighbours is None:
            with torch.inference_mode(False):
                metric = self.runs.flat(self.metric).clone()
                found = Neighbours.of(self._observed.x, self._observed.active, metric, self._neighbours)
            self._observed = replace(self._observed, neighbours=found)
        return self._observed

    def _forget(self) -> None:
        self._cached = self._observed = None

    def _mode(self) -> Tensor:
        return self.y.new_zeros(self.runs.members, 0)

    @property
    def _base(self) -> "GPModel":
        return self

    def _find(self, effort: Effort, warm_start: bool, view: Callable[[Observations], Observations]) -> Search:
        structure, observed = self._structure(), view(self._observations(linked=False))
        if warm_start:
            return fitting.optimise(structure, observed, structure.layout.pack()[:, None], self._mode(), None, effort)
        return fitting.stationary(structure, observed, effort)

    def _write_estimates(self, coefficients: Tensor, variance: Tensor) -> None:
        self.mean_module.coefficients.copy_(self.runs.shaped(coefficients).nan_to_num(0.0))
        self.covar_module.raw_outputscale.copy_(self.runs.shaped(variance).nan_to_num(1.0).log())
        self._clear_cache()

    def _name(self) -> str:
        kernel, trend = self._options["kernel"], self._options["trend"]
        words = ["GP", type(kernel).__name__ if isinstance(kernel, gpytorch.kernels.Kernel) else str(kernel)]
        words += [word for word in ("isotropic", "additive") if self._options[word]]
        words += {False: [], True: ["warped"], "hidden": ["hidden"], "both": ["warped", "hidden"]}[
            self._options["warp"]
        ]
        words += [] if trend == "constant" else [f"{trend if isinstance(trend, str) else 'own'} trend"]
        return " ".join(words) + ("" if self._neighbours is None else f", Vecchia ({self._neighbours} neighbours)")


def prior_of_runs(
    mean: Tensor, covariance: Any, x: Tensor, runs: Tensor, active: Tensor
) -> gpytorch.distributions.MultivariateNormal:
    """A prior in which the runs that do not count are independent of everything. GPyTorch puts the runs first."""
    n = runs.shape[-2]
    if not active.all() and x.shape[-2] >= n and bool((x[..., :n, :] == runs).all()):
        counts = torch.nn.functional.pad(active, (0, x.shape[-2] - n), value=1.0)
        mean = mean * counts
        covariance = to_dense(covariance) * counts[..., None] * counts[..., None, :] + torch.diag_embed(1 - counts)
    return gpytorch.distributions.MultivariateNormal(mean, covariance)


def _choose_neighbours(neighbours: int | str | None, runs: Runs, estimator: Estimator) -> int | None:
    needs_exact = runs.grad is not None or runs.noise is not None or estimator.least_squares or estimator.interpolate
    if neighbours == "auto":
        neighbours = None if needs_exact or runs.mask.sum(-1).max() <= _MOST_EXACT_RUNS else _NEIGHBOURS
    if neighbours is None:
        return None
    if needs_exact:
        raise ValueError(
            "`grad`, `noise`, interpolation and least-squares estimators need the exact factor. Use neighbours=None."
        )
    return min(data.require_count(neighbours, "neighbours"), runs.x.shape[-2] - 1)


def _require_compatible(runs: Runs, observed: Observations, estimator: Estimator, nugget: float | None) -> None:
    if estimator.least_squares and (runs.grad is not None or runs.noise is not None):
        raise ValueError(f'The {estimator.method} estimator takes neither `grad` nor `noise`. Use "posterior".')
    if estimator.interpolate and runs.noise is not None:
        raise ValueError("A mean that interpolates would follow the noise. Leave out `noise` or `interpolate`.")
    if runs.noise is not None or not (nugget == 0 or estimator.interpolate):
        return
    conflicts = observations.repeats(observed.x, observed.y, observed.counted > 0)[1] & observed.usable[:, None]
    if conflicts.any():
        member, run = conflicts.nonzero()[0].tolist()
        raise ValueError(
            f"Run {run}{runs.name_member(member)} has another run's inputs and a different output, so no function "
            "passes through both. Leave the nugget to be estimated, without interpolation, or mask one of them."
        )
