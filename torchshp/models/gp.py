"""Universal kriging."""

from typing import Any

import gpytorch
import torch
from linear_operator import to_dense
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.data import ArrayLike
from torchshp.kernels.base import log_scale
from torchshp.models.bridge import choices, modules
from torchshp.models.bridge.modules import KernelChoice
from torchshp.models.bridge.stored_draws import StoredDraws
from torchshp.models.estimator import Estimator
from torchshp.models.prepare.preparation import prepare
from torchshp.models.process import Process
from torchshp.models.results.report import warn_of_too_few
from torchshp.models.results.uncertainty import ParameterUncertainty
from torchshp.models.runs import Runs
from torchshp.models.runs.encoded import Encoded, encode
from torchshp.models.runs.link import Link
from torchshp.models.saving.archive import registered
from torchshp.trends import Basis, Trend


@registered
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
        noise: Measurement noise: variances in the units of y squared, which broadcast to [..., n]; "estimate" for one
            unknown variance; or "varying" for one that depends on the inputs, as in a stochastic simulator.
        mask: [..., n], true where a run counts. Other runs may hold NaN.
        bounds: A `Space`, or [2, d], the box to scale to the unit cube. The default is the range of each member's runs.
        transform: The scale on which y is modelled: "identity", "log", "logit", or "auto" to choose as `emulate` does.
        limits: A pair (lower, upper) of values at which y sticks, with None for no limit. Runs there are censored.
        seed: Of every random choice.
    """

    kind = "GPModel"
    link: Link | None = None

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
        transform: str = "identity",
        limits: tuple[Any, Any] | None = None,
        seed: int = 0,
    ) -> None:
        link = Link.of(x, list(y.values()) if isinstance(y, dict) else y, sets_bounds=bounds is None)
        runs = _prepared(Runs.of(x, y, mask, bounds, grad, noise, transform, limits), link)
        domain = runs.domain
        basis = Trend(trend, domain.topology)
        method = Estimator.of(estimator, latent=False)
        encoded = _checked(runs, basis, method, nugget, neighbours)

        isotropic = data.require_flag(isotropic, "isotropic") or method.method == "variogram"
        additive = data.require_flag(additive, "additive")
        form: dict[str, Any] = {"isotropic": isotropic, "warp": warp, "additive": additive}
        encoding, observations, variances, _ = encoded
        with modules.on_host():
            embedding = modules.make_embedding(basis.topology, runs.batch_shape)
            base = modules.make_kernel(
                kernel, runs.inputs, runs.batch_shape, sd=1.5, spread=1.5, embedding=embedding, **form
            )
            scale = modules.ScaleKernel(base, batch_shape=runs.batch_shape, outputscale_constraint=log_scale())
            # The runs cannot tell a nugget from noise of unknown size, so the noise takes it all.
            white = modules.Nugget(0 if nugget is None and runs.noise.word == "estimate" else nugget, scale)
            measurement = None
            if variances is not None:
                measurement = modules.Noise(
                    runs.has_known_variances, runs.shaped(variances[:, : observations.x.shape[1]])
                )
            likelihood = modules.NuggetLikelihood(white, measurement, scale)
            super().__init__(runs.shaped(observations.x), runs.shaped(observations.y), likelihood)
            terms = observations.mixing.shape[-1]
            scaling = runs.shaped(encoding.lower), runs.shaped(encoding.width), domain.axes
            self.mean_module = modules.TrendMean(basis, terms, *scaling)
            self.covar_module = scale
            self.register_buffer("metric", torch.ones_like(runs.domain.box[..., :1, :]))
            self.to(runs.x.device, torch.float64)
            self.runs = runs
            self.link = link
            self.drawn = StoredDraws().to(runs.x.device, torch.float64)
        self._options = {
            "kernel": kernel,
            "trend": trend,
            "nugget": nugget,
            "estimator": method,
            "seed": data.require_count(seed, "seed", 0),
            "neighbours": neighbours,
            **form,
        }
        self._require_derivative()

    @torch.inference_mode(False)
    def parameter_uncertainty(self) -> ParameterUncertainty:
        """Standard errors, confidence regions and the shape of the objective, at the fitted parameters."""
        return ParameterUncertainty(self)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.runs.noise.site is not None:
            destination[prefix + "has_sites"] = torch.tensor(True, device=self.x.device)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A state from before replicates shared a site has parameters of the runs one by one, so they are parted."""
        has_sites = state_dict.pop(prefix + "has_sites", None) is not None
        if self.runs.noise.site is not None and not has_sites and prefix + "metric" in state_dict:
            if self.runs.noise.varies:
                raise ValueError('The state is not that of a model with noise="varying". Give the `noise` that it had.')
            self.runs = self.runs.replace(noise=self.runs.noise.run_by_run())
            self._show_gpytorch()
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """As for any `ExactGP`. A warning says so where that could be taken for a prediction in the user's units."""
        given, own = arguments[:1], self.train_inputs[0]
        is_training_step = self.training and all(torch.is_tensor(x) and x.equal(own) for x in given)
        if not is_training_step:
            warn(
                "Calling a GPModel works on the scaled runs: it takes points of the unit cube, and its result is on "
                "the scale of `train_targets`. For a prediction in your own units, use model.predict(x)."
            )
        return super().__call__(*arguments, **options)

    def forward(self, x: Tensor) -> gpytorch.distributions.MultivariateNormal:  # type: ignore[override]
        """The prior at points of the unit cube, for GPyTorch."""
        return prior_of_runs(self.mean_module(x), self.covar_module(x), x, self.train_inputs[0], counted(self))

    @torch.inference_mode(False)
    def _replace_runs(self, given: dict[str, Any], link: Link | None) -> None:
        """Nothing changes if the runs are refused."""
        runs = _prepared(Runs.of(**given), link)
        if (runs.has_variances, runs.has_known_variances) != (self.runs.has_variances, self.runs.has_known_variances):
            raise ValueError(
                "The new runs differ from the old in having many replicates or runs at a limit, so the parameters "
                "would not mean the same. Make a new model."
            )
        _checked(runs, self.mean_module.trend, *(self._options[name] for name in ("estimator", "nugget", "neighbours")))
        self.runs = runs
        self.link = link
        self._show_gpytorch()

    def _show_gpytorch(self) -> None:
        """Put the scaled runs where GPyTorch's own methods look for them."""
        _, observations, variances, _ = encode(self.runs, self.mean_module.trend)
        self.train_inputs = (self.runs.shaped(observations.x),)
        self.train_targets = self.runs.shaped(observations.y)
        if variances is not None:
            self.likelihood.measurement.pattern = self.runs.shaped(variances[:, : observations.x.shape[1]]).clone()
        self.prediction_strategy = None
        self._cached = None


def _prepared(runs: Runs, link: Link | None) -> Runs:
    if link is not None:  # Each replicate is to have its own derivative.
        runs = runs.replace(noise=runs.noise.run_by_run())
    runs = prepare(runs, GPModel)
    if link is not None and runs.noise.sites is not None:
        raise ValueError(
            'Gradients cannot reach the runs with noise="varying" or with runs at a limit, because fits of their own '
            "stand between. Give the model detached runs."
        )
    return runs


def _checked(runs: Runs, trend: Trend, estimator: Estimator, nugget: float | None, neighbours: Any) -> Encoded:
    encoded = encode(runs, trend)
    _require_compatible(runs, encoded, estimator, nugget)
    choices.neighbours(neighbours, runs, estimator)  # This refuses a choice that cannot be met.
    warn_of_too_few(runs, encoded.usable)
    return encoded


def counted(model: GPModel) -> Tensor:
    """[..., n], 1.0 where a run counts."""
    return model.runs.shaped(encode(model.runs, model.mean_module.trend).observations.counted)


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


def _require_compatible(runs: Runs, encoded: Encoded, estimator: Estimator, nugget: float | None) -> None:
    if estimator.least_squares and (runs.grad is not None or runs.has_variances):
        raise ValueError(
            f'The {estimator.method} estimator takes neither `grad` nor `noise` nor runs at a limit. Use "posterior".'
        )
    if estimator.interpolate and runs.has_variances:
        raise ValueError(
            "A mean that interpolates would follow the noise. Leave out `noise` and `limits`, or `interpolate`."
        )
    if runs.has_variances or not (nugget == 0 or estimator.interpolate):
        return
    conflicts = encoded.observations.conflicts() & encoded.usable[:, None]
    if conflicts.any():
        member, run = conflicts.nonzero()[0].tolist()
        raise ValueError(
            f"Run {run}{runs.name_member(member)} has another run's inputs and a different output, so no function "
            "passes through both. Leave the nugget to be estimated, without interpolation, or mask one of them."
        )
