"""What every model can do, given that it is a weighted set of draws."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference.block import Block
from torchshp.inference.mixture import Mixture, pick
from torchshp.inference.posterior import Part, Posterior
from torchshp.models import storage
from torchshp.models.draws import Draws, Volatility, summarise_volatility
from torchshp.models.prediction import PointwisePrediction, Prediction
from torchshp.models.report import FitReport
from torchshp.models.runs import Runs
from torchshp.models.summary import Row, table
from torchshp.numerics.batch import Folding
from torchshp.numerics.elementary import Random

_THINNING_STREAM = 5


class Emulator(gpytorch.Module):
    """The methods that all models share. Each entry of the batch is an independent member.

    Attributes:
        metadata: Notes of your own, such as the outputs' names. `save` and `load` keep them, as JSON.
    """

    runs: Runs
    _cached: tuple[Tensor, Posterior] | None = None

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.metadata: dict[str, Any] = {}

    @property
    def x(self) -> Tensor:
        """The training inputs, [..., n, d]."""
        return self.runs.x

    @property
    def y(self) -> Tensor:
        """The training outputs, [..., n]."""
        return self.runs.y

    @property
    def mask(self) -> Tensor:
        """[..., n], true where a run counts."""
        return self.runs.mask

    @property
    def bounds(self) -> Tensor:
        """[..., 2, d], the box that is scaled to the unit cube: as given, or else the range of the first runs."""
        return self.runs.bounds

    @property
    def batch_shape(self) -> torch.Size:
        return self.runs.batch_shape

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The column names of `x`, if it was a data frame."""
        return self.runs.names

    @property
    def usable(self) -> Tensor:
        """[...], false for a member that has too few runs to be fitted. Its predictions are NaN."""
        raise NotImplementedError

    def fit(self, *, warm_start: bool = False) -> FitReport:
        """Estimate the parameters, from scratch or from their present values."""
        raise NotImplementedError

    def predict(self, x_new: ArrayLike, *, noisy: bool = False) -> Prediction:
        """The predictive distribution at points [..., m, d], whose leading dimensions broadcast with the batch.

        For a model with `noise` it is that of the function, or with `noisy` that of a new observation. Where the
        noise was given run by run, a new observation has the runs' mean variance.
        """
        folding, (points,) = self.runs.fold(x_new)
        posterior = self._posterior().with_noise() if noisy else self._posterior()
        return Prediction(posterior, folding, points if torch.is_grad_enabled() else points.detach())

    def predict_gradient(self, x_new: ArrayLike) -> PointwisePrediction:
        """The distribution of each entry of the gradient at points [..., m, d]. Its mean is [..., m, d]."""
        folding, (points,) = self.runs.fold(x_new)
        posterior, flat = self._posterior(), points.detach().flatten(1, 2)

        def reduce(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
            def on_piece(block: Block, x: Tensor, *rest: Tensor) -> Tensor:
                location, square_scale = (t.flatten(2) for t in block.slopes(x))
                mixture = Mixture(block.weight[..., None], location, square_scale, block.df[..., None])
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
        posterior = self._posterior().with_noise() if noisy else self._posterior()
        if count is not None:
            count, device = data.require_count(count, "count"), self.x.device
            grid = (torch.arange(count, device=device) + Random(seed, _THINNING_STREAM, device).uniform(1)) / count
            posterior = posterior.select(pick(posterior.weight, grid[None]))
        return Draws(posterior, self.runs)

    def leave_one_out(self) -> PointwisePrediction:
        """Each run, [..., n], predicted from the others with θ kept. A masked run is predicted from all of them."""
        posterior, flat = self._posterior().with_noise(), self.runs.flat
        x, y = flat(torch.where(self.x.isfinite(), self.x, self.bounds[..., :1, :])), flat(self.y.nan_to_num(0, 0, 0))

        def reduce(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
            return posterior.by_members(
                lambda block, x, y, *rest: function(block.held_out(x, y), *rest), x, y, *arguments
            )

        return PointwisePrediction(reduce, Folding(self.batch_shape, ()), (1, y.shape[-1]))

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
        A model whose noise is known needs that of the new runs.
        """
        every = self._own_runs()
        takes_noise = any(runs.known_noise for runs in every)
        takes_grad = any(runs.grad is not None for runs in every)

        def extended(runs: Runs) -> dict[str, Any]:
            # The models of an average may differ in what they were given, and each keeps to its own kind.
            own_grad = None if takes_grad and runs.grad is None else grad
            own_noise = None if takes_noise and not runs.known_noise else noise
            return runs.extended(x, y, mask, own_grad, own_noise)

        return self._derive(extended, fitted=True)

    @torch.inference_mode(False)
    def subset(self, mask: ArrayLike | None = None) -> Self:
        """A new, unfitted model of the same form on the runs that `mask`, [..., n], marks.

        Leading dimensions broadcast with the batch, so folds are one more dimension. Nothing that was learnt from
        the other runs carries over.
        """
        return self._derive(lambda runs: runs.subset(mask), fitted=False)

    def summary(self) -> str:
        """A table of each structure's weight, lengthscales, τ and nugget in the user's units, for the first members."""
        return table(self.runs, self._summarise())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its runs to one safetensors file, atomically. `torchshp.load` reads it."""
        self._posterior()
        tensors: dict[str, Tensor] = {}
        storage.write(path, self._describe(tensors, "") | {"metadata": self.metadata}, tensors)

    def _make_posterior(self) -> Posterior:
        return Posterior(self._parts(), self.runs.members)

    def _parts(self) -> list[Part]:
        """The draws at the present parameters."""
        raise NotImplementedError

    def _own_runs(self) -> list[Runs]:
        return [self.runs]

    def _derive(self, change: Callable[[Runs], dict[str, Any]], *, fitted: bool) -> Self:
        """A model of this form on the runs that `change` makes of its own, with this one's parameters if `fitted`."""
        raise NotImplementedError

    def _summarise(self) -> list[Row]:
        raise NotImplementedError

    def _describe(self, tensors: dict[str, Tensor], prefix: str) -> dict[str, Any]:
        """Add the model's tensors under `prefix`, and return the rest of it as plain data."""
        raise NotImplementedError

    def _posterior(self) -> Posterior:
        """The draws, made again whenever any parameter differs from its value at the last call."""
        key = torch.cat([value.detach().flatten() for value in self.parameters()])
        if self._cached is None or not torch.equal(key, self._cached[0]):
            with torch.inference_mode(False), torch.no_grad():
                self._cached = key, self._make_posterior()
        return self._cached[1]

    def _forget(self) -> None:
        """Drop everything that was worked out from the buffers."""
        self._cached = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._forget()
        return super()._apply(fn)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._forget()
        super()._load_from_state_dict(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cached": None}
