"""What every model can do, given that it is a weighted set of draws."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchshp import data, legacy
from torchshp.data import ArrayLike
from torchshp.inference.predict.ensemble import Ensemble
from torchshp.inference.predict.mixture import pick
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.base import Model
from torchshp.models.results.draws import Draws, Volatility, summarise_volatility
from torchshp.models.results.frozen import FrozenEmulator
from torchshp.models.results.output import ModelOutput
from torchshp.models.results.prediction import PointwisePrediction, Prediction
from torchshp.models.results.report import FitReport
from torchshp.models.results.summary import Row, table
from torchshp.models.runs import Runs, changes
from torchshp.models.runs.encoded import working
from torchshp.numerics.batch import Folding
from torchshp.numerics.elementary import Random
from torchshp.space import conditions

_THINNING_STREAM = 5


class Emulator(Model, gpytorch.Module):
    """The methods that all models share. Each entry of the batch is an independent member.

    Attributes:
        metadata: Notes of your own, such as the simulator's version. `save` and `load` keep them, as JSON.
    """

    _options: dict[str, Any]
    _cached: tuple[Tensor, Posterior] | None = None

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.metadata: dict[str, Any] = {}

    @property
    def y(self) -> Tensor:
        """The training outputs, [..., n]."""
        return self.runs.y

    @property
    def transform(self) -> np.ndarray:
        """[...], the scale on which each member's output is modelled: "identity", "log" or "logit".

        One that "auto" learnt may also be "shifted log" or "reflected log".
        """
        return np.array(self.runs.output_scale.names()).reshape(self.batch_shape)

    @property
    def options(self) -> dict[str, Any]:
        """The constructor's arguments that say what form the model has, as a new dictionary."""
        return dict(self._options)

    @property
    def usable(self) -> Tensor:
        """[...], false for a member that has too few runs to be fitted. Its predictions are NaN."""
        raise NotImplementedError

    @property
    def is_fitted(self) -> bool:
        """Whether its parameters have left their starting values, by `fit`, a training loop or a loaded state."""
        raise NotImplementedError

    @property
    def outliers(self) -> Tensor:
        """[..., n], true for the runs that `emulate(..., outliers=True)` set aside. `mask` is false there."""
        return torch.zeros_like(self.mask)

    def fit(self, *, warm_start: bool = False) -> FitReport:
        """Estimate the parameters, from scratch or from their present values."""
        raise NotImplementedError

    def predict(self, x_new: ArrayLike, *, noisy: bool = False, differentiable: bool = False) -> Prediction:
        """The predictive distribution at points [..., m, d], whose leading dimensions broadcast with the batch.

        For a model with `noise` it is that of the function, or with `noisy` that of a new observation. Where the
        noise was given run by run, a new observation has the runs' mean variance. Where it is "varying", it has that
        of its own point.

        It is always differentiable in the points. With `differentiable` it has the same values, and gradients reach
        the parameters too, which costs a new factorisation in each call.
        """
        folding, (points,) = self.runs.fold(x_new)
        self.runs.domain.warn_of_negatives(points, "x_new")
        posterior = self._tracked_posterior(self._tracked_runs(), noisy, differentiable)
        return Prediction(posterior, folding, points if torch.is_grad_enabled() else points.detach())

    def forward(self, x: ArrayLike) -> ModelOutput:
        """`predict` as a GPyTorch `MultivariateNormal`, in your own units, with gradients to the parameters."""
        return ModelOutput.of(self, x, self._parameter_key)

    def predict_gradient(self, x_new: ArrayLike) -> PointwisePrediction:
        """The distribution of each entry of the gradient at points [..., m, d]. Its mean is [..., m, d]."""
        folding, (points,) = self.runs.fold(x_new)
        posterior = self._posterior()
        flat = points.detach().flatten(1, 2)

        def reduce(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
            def on_piece(ensemble: Ensemble, x: Tensor, *rest: Tensor) -> Tensor:
                exists = conditions.exists(x, self.runs.domain.conditions)[:, None]
                mixture = ensemble.mixture(*(each * exists for each in ensemble.slopes(x)))
                return function(mixture, *(t.flatten(1, 2) for t in rest)).unflatten(1, x.shape[1:])

            spread = (t.unflatten(1, flat.shape[1:]) for t in arguments)
            return posterior.by_points(on_piece, flat, *spread, cost=2 + flat.shape[-1]).flatten(1, 2)

        return PointwisePrediction(reduce, folding, points.shape[1:])

    def volatility(self, x_new: ArrayLike, *, level: float = 0.95) -> Volatility:
        """The fitted local standard deviation of the process at points [..., m, d], with its uncertainty."""
        folding, (points,) = self.runs.fold(x_new)
        on_piece = partial(summarise_volatility, data.require_probability(level, "level"))
        flat = self._posterior().by_points(on_piece, points.flatten(1, 2))
        return Volatility(*folding.unfold(flat.unflatten(1, points.shape[1:3])).unbind(-1))

    def draws(self, count: int | None = None, *, noisy: bool = False, seed: int = 0) -> Draws:
        """All the weighted draws, or `count` equally weighted ones from among them. `noisy` is as in `predict`."""
        return Draws(
            self._thinned(count if count is None else data.require_count(count, "count"), noisy, seed), self.runs
        )

    def _thinned(self, count: int | None, noisy: bool, seed: int) -> Posterior:
        posterior = self._posterior(noisy)
        if count is None:
            return posterior
        device = self.x.device
        grid = (torch.arange(count, device=device) + Random(seed, _THINNING_STREAM, device).uniform(1)) / count
        return posterior.select(pick(posterior.weight, grid[None]))

    def leave_one_out(self, *, differentiable: bool = False) -> PointwisePrediction:
        """Each run, [..., n], predicted from the others with θ kept. A masked run is predicted from all of them.

        Replicates that share a site leave together. With `differentiable`, gradients reach the parameters, and any
        runs that require them.
        """
        runs = self._tracked_runs() if data.require_flag(differentiable, "differentiable") else self.runs
        posterior = self._tracked_posterior(runs, True, differentiable)
        sites = runs.merged
        x = sites.flat(sites.domain.filled(sites.x))
        y = working(sites).y.nan_to_num(0, 0, 0)
        site = self.runs.for_each_run(torch.arange(y.shape[1], device=y.device).expand(y.shape))

        def reduce(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
            def on_group(ensemble: Ensemble, x: Tensor, y: Tensor, site: Tensor, *rest: Tensor) -> Tensor:
                return function(ensemble.held_out(x, y).take_points(site), *rest)

            return posterior.by_members(on_group, x, y, site, *arguments)

        return PointwisePrediction(reduce, Folding(self.batch_shape, ()), (1, site.shape[-1]))

    @torch.inference_mode(False)
    def condition(
        self,
        x: ArrayLike,
        y: ArrayLike,
        *,
        grad: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        mask: ArrayLike | None = None,
    ) -> Self:
        """A new model with the runs x [..., q, d] and y [..., q] added, θ kept and the latent updated.

        Leading dimensions broadcast with the batch. `fit(warm_start=True)` on the result then updates θ too.
        A model whose noise is known needs that of the new runs. If "auto" chose a transform that a new output rules
        out, it chooses again, and the new model is fitted from scratch.
        """
        every = self._every_runs()
        takes_noise = any(runs.noise.is_known for runs in every)
        takes_grad = any(runs.grad is not None for runs in every)

        def extended(runs: Runs) -> dict[str, Any]:
            # The models of an average may differ in what they were given, and each keeps to its own kind.
            own_grad = None if takes_grad and runs.grad is None else grad
            own_noise = None if takes_noise and not runs.noise.is_known else noise
            return changes.extended(runs, x, y, mask, own_grad, own_noise)

        if not changes.outgrow_transform(self.runs, x, y, mask):
            return self._derive(extended, fitted=True)
        model = self._derive(lambda runs: _with_open_transform(extended(runs)), fitted=False)
        model.fit()
        return model

    @torch.inference_mode(False)
    def subset(self, mask: ArrayLike | None = None) -> Self:
        """A new, unfitted model of the same form on the runs that `mask`, [..., n], marks.

        Leading dimensions broadcast with the batch, so folds are one more dimension. Nothing that was learnt from
        the other runs carries over.
        """
        return self._derive(lambda runs: changes.subset(runs, mask), fitted=False)

    @torch.inference_mode(False)
    def freeze(self, *, noisy: bool = False, num_draws: int | None = None) -> torch.nn.Module:
        """A plain module from points [..., m, d] to the mean and standard deviation that `predict` gives now.

        It has no parameters, and works under `torch.export`, `torch.onnx.export`, `torch.compile` and `torch.func`.
        With `num_draws` it keeps only so many draws, and is smaller and less exact.
        """
        if not self.usable.all():
            member = self.runs.name_member(int((~self.usable).flatten().nonzero()[0]))
            raise ValueError(f"The model cannot be frozen, because it has too few runs{member}. Leave that one out.")
        count = None if num_draws is None else data.require_count(num_draws, "num_draws")
        with torch.no_grad():
            return FrozenEmulator(self._thinned(count, noisy, 0), self.runs).eval()

    def summary(self) -> str:
        """Each candidate model's weight, lengthscales, τ and nugget in the user's units, for the first members."""
        return table(self.runs, self._summary_rows())

    def _make_posterior(self) -> Posterior:
        """The draws at the present parameters."""
        raise NotImplementedError

    def _make_tracked_posterior(self) -> Posterior:
        """The same, with the graph of the parameters and of `_tracked_runs`."""
        raise NotImplementedError

    def _tracked_runs(self) -> Runs:
        """The runs, with their graph if autograd is following them."""
        return self.runs

    def _tracked_posterior(self, runs: Runs, noisy: bool, differentiable: bool) -> Posterior:
        """`_posterior`, with a graph if that is asked for or `runs` have one."""
        is_asked = data.require_flag(differentiable, "differentiable") and torch.is_grad_enabled()
        if runs is self.runs and not is_asked:
            return self._posterior(noisy)
        posterior = self._make_tracked_posterior()
        return posterior.with_noise if data.require_flag(noisy, "noisy") else posterior

    def _every_runs(self) -> list[Runs]:
        """The runs of each model that `condition` adds to."""
        return [self.runs]

    def _derive(self, change: Callable[[Runs], dict[str, Any]], *, fitted: bool) -> Self:
        """A model of this form on the runs that `change` makes of its own, with this one's parameters if `fitted`."""
        raise NotImplementedError

    def _summary_rows(self) -> list[Row]:
        raise NotImplementedError

    def _parameter_key(self) -> Tensor:
        return torch.cat([value.flatten() for value in _parameters_of(self._predicting_modules())])

    def _predicting_modules(self) -> list[torch.nn.Module]:
        """Those whose parameters a prediction depends on."""
        return [self]

    def _posterior(self, noisy: bool = False) -> Posterior:
        """The draws, made again whenever any parameter differs from its value at the last call."""
        noisy = data.require_flag(noisy, "noisy")
        cached = self._cached
        with torch.inference_mode(False), torch.no_grad():
            key = self._parameter_key()
            if cached is None or not torch.equal(key, cached[0]):
                cached = self._cached = key, self._make_posterior()
            return cached[1].with_noise if noisy and cached[1].has_noise else cached[1]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._cached = None
        return super()._apply(fn)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._cached = None
        super()._load_from_state_dict(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cached": None, "link": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(legacy.upgrade_model(state))


def _with_open_transform(arguments: dict[str, Any]) -> dict[str, Any]:
    return arguments | {"transform": arguments["transform"].reopened()}


def _parameters_of(roots: list[torch.nn.Module]) -> list[Tensor]:
    """As `parameters()`, which takes longer than a prediction at one point, but with any repeats."""
    modules: list[Any] = list(roots)
    found = []
    for module in modules:
        if module is not None:
            state = module.__dict__
            found += state["_parameters"].values()
            modules += state["_modules"].values()
    return [value for value in found if value is not None]
