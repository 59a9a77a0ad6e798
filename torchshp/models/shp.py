"""The stochastic heteroskedastic process."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference.fit.draws import draw
from torchshp.inference.fit.estimates import estimates
from torchshp.inference.fit.theta_draws import ThetaDraws
from torchshp.inference.likelihood import laplace
from torchshp.inference.likelihood.assembly import density_at
from torchshp.inference.likelihood.objectives import LogPosterior
from torchshp.inference.predict.posterior import Component
from torchshp.inference.problem.latent import volatility_ceiling
from torchshp.models.bridge import modules
from torchshp.models.bridge.assembly import assemble
from torchshp.models.bridge.binding import bind
from torchshp.models.bridge.modules import KernelChoice
from torchshp.models.bridge.stored_draws import StoredDraws
from torchshp.models.conditional import ConditionalGP, LogVolatility
from torchshp.models.estimator import Estimator
from torchshp.models.gp import GPModel
from torchshp.models.process import Process
from torchshp.models.results.prediction import Prediction
from torchshp.models.runs import Runs
from torchshp.models.runs.link import Link
from torchshp.models.saving.archive import registered
from torchshp.models.training import ObservationLikelihood
from torchshp.trends import Basis


@registered
class SHPModel(Process, gpytorch.models.GP):
    """y(x) = g(x)ᵀβ + σ exp(τα(x)/2) Z(x): a Gaussian process Z whose amplitude follows a latent process α.

    Args:
        x: Inputs, [..., n, d].
        y: Outputs, [..., n]. Leading dimensions broadcast, and each entry is an independent member.
        kernel: The correlation of Z, as for `GPModel`.
        trend: As for `GPModel`.
        isotropic: One lengthscale for Z on the unit cube, and not one for each input.
        nugget: As for `GPModel`. It scales with the volatility.
        warp: As for `GPModel`. It acts on Z.
        additive: As for `GPModel`.
        estimator: "posterior", "importance", "published", or an `Estimator`.
        latent_kernel: The correlation of α, with the same choices as `kernel`. With "linear", α is linear in the
            inputs, which suits many inputs or few runs.
        latent_isotropic: One lengthscale for α.
        num_knots: How many of the runs carry the latent. The default is √n, held between 16 and 40.
        num_draws: How many draws of the latent stand for its distribution.
        max_tau: The bound on τ, which would otherwise run away where the response is flat.
        neighbours: As for `GPModel`.
        grad: As for `GPModel`.
        noise: As for `GPModel`. It does not scale with the volatility, which costs a factorisation for each draw.
        mask: [..., n], true where a run counts. Other runs may hold NaN.
        bounds: As for `GPModel`.
        transform: As for `GPModel`.
        limits: As for `GPModel`.
        seed: Of every random choice.

    Attributes:
        base: The `GPModel` that holds the trend, Z and the nugget.
    """

    kind = "SHPModel"
    _tolerance = 1e-2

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
        latent_kernel: KernelChoice = "gaussian",
        latent_isotropic: bool = True,
        num_knots: int | None = None,
        num_draws: int = 64,
        max_tau: float = 6.0,
        neighbours: int | str | None = "auto",
        grad: ArrayLike | None = None,
        noise: ArrayLike | str | None = None,
        mask: ArrayLike | None = None,
        bounds: ArrayLike | None = None,
        transform: str = "identity",
        limits: tuple[Any, Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        method = Estimator.of(estimator, latent=True)
        form: dict[str, Any] = {
            "kernel": kernel,
            "trend": trend,
            "isotropic": isotropic,
            "warp": warp,
            "additive": additive,
        }
        given: dict[str, Any] = {"grad": grad, "noise": noise, "mask": mask, "bounds": bounds}
        given |= {"transform": transform, "limits": limits}
        if not method.is_plain:
            if neighbours not in ("auto", None):
                raise ValueError("The published estimator's options need the exact factor. Use neighbours=None.")
            neighbours = None
        given["neighbours"] = neighbours
        self.base = GPModel(
            x, y, **form, **given, nugget=nugget, estimator=Estimator(interpolate=method.interpolate), seed=seed
        )
        if self.runs.has_variances and (grad is not None or method.moment_variance):
            raise ValueError(
                "An SHPModel with `noise` or runs at a limit takes neither `grad` nor moment_variance. Use a GPModel."
            )
        inputs = self.runs.inputs
        usual_knots = inputs if latent_kernel == "linear" else min(max(16, round(math.sqrt(self.runs.most))), 40)
        self._options = self.base.options | {
            "estimator": method,
            "latent_kernel": latent_kernel,
            "latent_isotropic": data.require_flag(latent_isotropic, "latent_isotropic"),
            "num_knots": data.require_count(usual_knots if num_knots is None else num_knots, "num_knots"),
            "num_draws": data.require_count(num_draws, "num_draws", 2),
            "max_tau": max_tau,
        }
        if latent_kernel == "linear" and (
            method.full_rank or method.moment_variance or num_knots not in (None, inputs)
        ):
            raise ValueError("A linear latent has a coefficient for each input. Leave out `num_knots` and `estimator`.")
        binding: Any = bind(self)
        knots = binding.choose_knots()
        with modules.on_host():
            of_latent = modules.make_latent_kernel(
                latent_kernel, self.runs.domain.topology, self.batch_shape, latent_isotropic
            )
            self.latent = modules.LatentModule(of_latent, max_tau, *knots).to(self.x.device, torch.float64)
            self.drawn = StoredDraws().to(self.x.device)
        self._require_derivative()

    @property
    def runs(self) -> Runs:  # type: ignore[override]
        return self.base.runs

    @cached_property
    def likelihood(self) -> ObservationLikelihood:
        """As in GPyTorch: `likelihood(model(x))` is the distribution of new observations."""
        return ObservationLikelihood(self, self.base.likelihood)

    @property
    def mean_module(self) -> gpytorch.means.Mean:
        """The trend of the scaled runs."""
        return self.base.mean_module

    @property
    def covar_module(self) -> gpytorch.kernels.ScaleKernel:
        """Z's kernel, on the unit cube."""
        return self.base.covar_module

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "likelihood"}

    @property
    def tau(self) -> Tensor:
        """The standard deviation of the log variance, [...]. It can be assigned."""
        return self.runs.shaped(bind(self).value("latent.raw_tau")[:, 0])

    @tau.setter
    def tau(self, value: ArrayLike) -> None:
        bind(self).assign("latent.raw_tau", data.as_tensor(value, "tau", self.x.device)[..., None])

    @property
    def latent_lengthscale(self) -> Tensor:
        """α's lengthscales in the units of x, [..., d]. It can be assigned."""
        return self.runs.shaped(bind(self).lengthscale("latent"))

    @latent_lengthscale.setter
    def latent_lengthscale(self, value: ArrayLike) -> None:
        self._assign_lengthscale("latent", value)

    @property
    def knots(self) -> Tensor:
        """[..., J, d] in the units of x. With fewer than J distinct runs, the last ones are unused repeats."""
        return self.runs.shaped(bind(self).encoded.encoding.decode_points(self.runs.flat(self.latent.knots)))

    def eblup(self, x_new: ArrayLike) -> Prediction:
        """The empirical best linear unbiased predictor: kriging with the SHP's unconditional correlation."""
        folding, (points,) = self.runs.fold(x_new)
        with torch.inference_mode(False), torch.no_grad():
            binding = bind(self)
            problem = binding.problem()
            structure = problem.structure.unconditional()
            variance = problem.variance.stationary()
            problem = replace(
                problem, structure=structure, objective=LogPosterior(), variance=variance, interpolates=False
            )
            draws = draw(problem, ThetaDraws.plug_in(structure.initial, structure.zero_latent()), 1)
            posterior = assemble([Component.of(problem, binding.encoded.encoding, draws)], self.runs)
        return Prediction(posterior, folding, points)

    @torch.no_grad()
    def given_latent(self, latent: ArrayLike | None = None) -> gpytorch.models.ExactGP:
        """The plain GPyTorch model of the scaled runs, at β̂ and σ̂², for one value of the latent.

        Args:
            latent: Whitened values at the knots, [..., J], which are N(0, I) a priori. The default is the mode.
        """
        if self.runs.grad is not None:
            raise ValueError("A plain ExactGP cannot hold the gradients. Make the model without `grad`.")
        binding = bind(self)
        problem = binding.problem()
        theta = binding.theta()
        if latent is None:
            chosen = laplace.find_mode(density_at(problem, theta), binding.mode(), tolerance=1e-9)
        else:
            given = data.as_tensor(latent, "latent", self.x.device)
            data.broadcast(latent=given.shape, the_knots=self.latent.mode.shape)
            chosen = self.runs.flat(given.expand_as(self.latent.mode))
        loading = problem.structure.latent.loading(binding.layout.unpack(theta), problem.observations)
        weights, h = ((chosen[:, None] @ each)[:, 0] for each in loading)
        ceiling = volatility_ceiling(h, problem.observations.active)
        log_volatility = LogVolatility(
            self.latent.kernel, self.latent.knots, *map(self.runs.shaped, (weights, ceiling))
        )
        return ConditionalGP(self.base, log_volatility, *estimates(problem, theta, chosen))

    @torch.inference_mode(False)
    def _replace_runs(self, given: dict[str, Any], link: Link | None) -> None:
        self.base._replace_runs(given, link)  # noqa: SLF001 (the same hook of the model that it wraps)
        binding: Any = bind(self)
        binding.place_knots()
