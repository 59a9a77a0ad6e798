"""The stochastic heteroskedastic process."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference import fitting, laplace
from torchshp.inference.estimator import Estimator
from torchshp.inference.layout import Layout
from torchshp.inference.observations import Observations, farthest_points
from torchshp.inference.posterior import Part, Posterior
from torchshp.inference.predictor import volatility_ceiling
from torchshp.inference.search import Effort
from torchshp.inference.structure import Structure, Unconditional
from torchshp.models import modules
from torchshp.models.conditional import ConditionalGP, LogVolatility
from torchshp.models.gp import GPModel
from torchshp.models.modules import KernelChoice
from torchshp.models.prediction import Prediction
from torchshp.models.process import Process
from torchshp.models.runs import Runs
from torchshp.numerics.quasi_newton import Search
from torchshp.trends import Basis


class SHPModel(Process):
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
        latent_kernel: The correlation of α, with the same choices as `kernel`.
        latent_isotropic: One lengthscale for α.
        num_knots: How many of the runs carry the latent. The default is √n, held between 16 and 40.
        num_draws: How many draws of the latent stand for its distribution.
        max_tau: The bound on τ, which would otherwise run away where the response is flat.
        neighbours: As for `GPModel`.
        grad: As for `GPModel`.
        noise: As for `GPModel`. It does not scale with the volatility, which costs a factorisation for each draw.
        mask: [..., n], true where a run counts. Other runs may hold NaN.
        bounds: [2, d], the box to scale to the unit cube. The default is the range of each member's runs.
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
        if method != Estimator(interpolate=method.interpolate):
            if neighbours not in ("auto", None):
                raise ValueError("The published estimator's options need the exact factor. Use neighbours=None.")
            neighbours = None
        given["neighbours"] = neighbours
        self.base = GPModel(
            x, y, **form, **given, nugget=nugget, estimator=Estimator(interpolate=method.interpolate), seed=seed
        )
        if noise is not None and (grad is not None or method.moment_variance):
            raise ValueError("An SHPModel with `noise` takes neither `grad` nor moment_variance. Use a GPModel.")
        self._options = self.base._options | {
            "estimator": method,
            "latent_kernel": latent_kernel,
            "latent_isotropic": bool(latent_isotropic),
            "num_knots": data.require_count(self._default_knots() if num_knots is None else num_knots, "num_knots"),
            "num_draws": data.require_count(num_draws, "num_draws", 2),
            "max_tau": max_tau,
        }
        knots = self._choose_knots()
        with torch.device("cpu"):  # GPyTorch builds its modules on the default device.
            correlation = modules.correlation(
                latent_kernel, self.runs.inputs, self.batch_shape, isotropic=latent_isotropic, sd=1.0, spread=1.0
            )
            self.latent = modules.Latent(correlation, max_tau, *knots).to(self.x.device, torch.float64)
            self.drawn = modules.Drawn().to(self.x.device)
        self._require_smooth()

    @property
    def runs(self) -> Runs:  # type: ignore[override]
        return self.base.runs

    @property
    def tau(self) -> Tensor:
        """The standard deviation of the log variance, [...]. It can be assigned."""
        return self._value("latent.raw_tau")[..., 0]

    @tau.setter
    def tau(self, value: ArrayLike) -> None:
        self._assign("latent.raw_tau", data.as_tensor(value, "tau", self.x.device)[..., None])

    @property
    def latent_lengthscale(self) -> Tensor:
        """α's lengthscales in the units of x, [..., d]. It can be assigned."""
        return self._lengthscale("latent")

    @latent_lengthscale.setter
    def latent_lengthscale(self, value: ArrayLike) -> None:
        self._assign_lengthscale("latent", value)

    @property
    def knots(self) -> Tensor:
        """[..., J, d] in the units of x. With fewer than J distinct runs, the last ones are unused repeats."""
        return self.base.mean_module.lower + self.latent.knots * self.base.mean_module.width

    def eblup(self, x_new: ArrayLike) -> Prediction:
        """The empirical best linear unbiased predictor: kriging with the SHP's unconditional correlation."""
        folding, (points,) = self.runs.fold(x_new)
        with torch.inference_mode(False), torch.no_grad():
            structure = replace(Unconditional(**vars(self._structure())), estimator=Estimator(), mode_knots=None)
            observed = self.base._observations()
            member = torch.arange(self.runs.members, device=self.x.device)
            systems = fitting.draw(structure, observed, member, structure.layout.pack(), self.base._mode(), 1, 0)
        return Prediction(Posterior([Part(structure, observed, systems)], len(member)), folding, points)

    @torch.no_grad()
    def given_latent(self, latent: ArrayLike | None = None) -> gpytorch.models.ExactGP:
        """The plain GPyTorch model of the scaled runs, at β̂ and σ̂², for one value of the latent.

        Args:
            latent: Whitened values at the knots, [..., J], which are N(0, I) a priori. The default is the mode.
        """
        if self.runs.grad is not None:
            raise ValueError("A plain ExactGP cannot hold the gradients. Make the model without `grad`.")
        structure, observed = self._structure(), self._observations()
        theta = structure.layout.pack()
        if latent is None:
            chosen = laplace.find_mode(structure.density(theta, observed), self._mode(), tolerance=1e-9)
        else:
            given = data.as_tensor(latent, "latent", self.x.device)
            data.broadcast(latent=given.shape, the_knots=self.latent.mode.shape)
            chosen = self.runs.flat(given.expand_as(self.latent.mode))
        weights, h = (
            (chosen[:, None] @ t)[:, 0]
            for t in structure.knot_basis(structure.layout.unpack(theta), observed, fast=True)
        )
        parts = map(self.runs.shaped, (weights, volatility_ceiling(h, observed.active)))
        log_volatility = LogVolatility(self.latent.kernel, self.latent.knots, *parts)
        return ConditionalGP(self.base, log_volatility, *fitting.estimates(structure, observed, theta, chosen))

    def _default_knots(self) -> int:
        return min(max(16, round(math.sqrt(int(self.mask.sum(-1).max())))), 40)

    def _choose_knots(self) -> tuple[Tensor, Tensor]:
        observed, count = self.base._observations(linked=False), self._options["num_knots"]
        if self._options["estimator"].full_rank:  # The knots come first, so the leading entries of v are theirs.
            count = max(count, observed.x.shape[1])
        index, distinct = farthest_points(observed.x, observed.counted, count)
        knots = observed.x.take_along_dim(index[..., None], 1)
        return self.runs.shaped(knots), self.runs.shaped(distinct.to(knots.dtype))

    def _structure(self) -> Structure:
        layout = Layout(self.base._theta_modules() | {"latent": self.latent}, self.batch_shape)
        estimator, trend, kernel = (
            self._options["estimator"],
            self.base.mean_module.trend,
            self.base.covar_module.base_kernel,
        )
        mode_knots = self._options["num_knots"] if estimator.full_rank else None
        return Structure(layout, trend, kernel, estimator, self.runs.known_noise, self.latent.kernel, mode_knots)

    def _observations(self, *, linked: bool = True) -> Observations:
        knots, used = (self.runs.flat(t).clone() for t in (self.latent.knots, self.latent.knot_active))
        return replace(self.base._observations(linked=linked), knots=knots, knot_active=used)

    def _mode(self) -> Tensor:
        return self.runs.flat(self.latent.mode)

    def _inherit_latent(self, parent: Self) -> None:
        if not self._options["estimator"].full_rank:  # A latent of full rank has a knot at each new run too.
            for name, own in self.latent.named_buffers(recurse=False):
                own.copy_(parent.latent.get_buffer(name))

    @property
    def _base(self) -> GPModel:
        return self.base

    def _prepare(self) -> None:
        self.latent.knots, self.latent.knot_active = self._choose_knots()

    def _keep(self, found: Search) -> None:
        super()._keep(found)
        self.latent.mode = self.runs.shaped(found.memo)

    def _find(self, effort: Effort, warm_start: bool, view: Callable[[Observations], Observations]) -> Search:
        structure, observed, count = (
            self._structure(),
            view(self._observations(linked=False)),
            self._options["num_knots"],
        )
        # Laplace's approximation on the knots alone finds θ, or the start, for every estimator.
        plain = replace(structure, estimator=replace(structure.estimator, method="posterior"), mode_knots=None)
        knots, used = (self.runs.flat(t)[:, :count] for t in (self.latent.knots, self.latent.knot_active))
        few = replace(observed, knots=knots, knot_active=used)
        if warm_start:
            found = fitting.optimise(plain, few, plain.layout.pack()[:, None], self._mode()[:, :count], None, effort)
        else:
            found = fitting.from_stationary(
                plain, few, self.base._structure(), replace(observed, knots=None, knot_active=None), effort
            )
        found.memo = torch.nn.functional.pad(found.memo, (0, observed.num_knots - count))
        if structure.estimator.method == "importance":
            draws = self._options["num_draws"], self._options["seed"]
            effort = replace(effort, draws=draws, tolerance=max(effort.tolerance, 0.01))
            found = fitting.optimise(
                structure, observed, found.point[:, None], found.memo, found.inverse_hessian, effort
            )
        return found

    def _write_estimates(self, coefficients: Tensor, variance: Tensor) -> None:
        self.base._write_estimates(coefficients, variance)

    def _name(self) -> str:
        return "SHP" + self.base._name().removeprefix("GP")
