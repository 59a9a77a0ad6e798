"""The BoTorch model."""

import copy
import zlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import torch
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    PosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.integrations.botorch.baseline import untracked_rows
from torchshp.integrations.botorch.expectation import Expectation
from torchshp.integrations.botorch.mixture import Conditioned, Mixture
from torchshp.integrations.botorch.paths import FunctionPaths
from torchshp.integrations.botorch.posterior import MixturePosterior
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits, require_scalar

_EMULATOR = "emulator."


def as_botorch(model: Surrogate, *, num_draws: int | None = None, seed: int = 0) -> "BoTorchModel":
    """A BoTorch model with the predictive distribution that `model` has now, in the same units.

    Args:
        model: A fitted model. Its last batch dimension, if it has one, becomes BoTorch's outputs.
        num_draws: Keep this many of its draws, with equal weights. The default keeps them all.
        seed: Of that choice. Samples follow BoTorch's samplers and their seeds.
    """
    return BoTorchModel(model, num_draws=num_draws, seed=seed)


class BoTorchModel(Model, FantasizeMixin):
    """What `as_botorch` returns. It holds a copy of the model, so that a later fit does not change it."""

    def __init__(self, model: Surrogate, *, num_draws: int | None = None, seed: int = 0) -> None:
        require_scalar(model)
        super().__init__()
        self._options: dict[str, Any] = {
            "num_draws": None if num_draws is None else data.require_count(num_draws, "num_draws"),
            "seed": seed,
        }
        # Held outside the module tree: BoTorch casts its models to the dtype of the points, and ours stay float64.
        self._held = (copy.deepcopy(model),)
        self._outputs = list(range(model.batch_shape[-1] if model.batch_shape else 1))
        self._key = zlib.crc32(model.y.cpu().numpy().tobytes())

    @property
    def _emulator(self) -> Surrogate:
        return self._held[0]

    @cached_property
    def _mixture(self) -> Mixture:
        with torch.inference_mode(False):
            return Mixture(self._emulator, **self._options)

    def _hold(self, emulator: Surrogate) -> None:
        """Put another model in its place, with any fantasies on top."""
        self._held = (emulator,)
        vars(self).pop("_traits", None)
        if isinstance(mixture := vars(self).pop("_mixture", None), Conditioned):
            self._mixture = mixture.rebuilt_on(self._mixture)

    @cached_property
    def _traits(self) -> Traits:
        return Traits(self._emulator)

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """Those of its outputs, in order, if they have names. A name works wherever an output's index does."""
        names = self._emulator.output_names or ()
        return tuple(names[j] for j in self._outputs) if len(names) == self._mixture.weights.shape[-2] else None

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The runs that count in every member, [..., n, d], among which `sample_around_best` looks for the best."""
        x, _, mask = self._traits.given
        counts = mask.reshape(-1, mask.shape[-1]).any(0) & x.isfinite().all(-1).reshape(-1, mask.shape[-1]).all(0)
        return (x[..., counts, :],)

    def _set_transformed_inputs(self) -> None:
        """BoTorch calls this in `eval`, to change the runs of its own models."""

    def _state(self) -> dict[str, Tensor]:
        """What a `state_dict` holds besides the emulator's own."""
        return {f"runs.{name}": value for name, value in self._traits.given._asdict().items()}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: value for name, value in self._state().items()})
        if isinstance(self._emulator, torch.nn.Module):
            self._emulator.state_dict(destination=destination, prefix=prefix + _EMULATOR, keep_vars=keep_vars)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """The parameters and the draws. They belong to the runs that they were saved with, and others are refused."""
        names = [name for name in state_dict if name.startswith((prefix + _EMULATOR, prefix + "runs."))]
        state = {name.removeprefix(prefix): state_dict.pop(name) for name in names}
        if not state:
            warn("This state dict holds nothing of a torchshp model, so nothing was loaded. Fit the model again.")
            return super()._load_from_state_dict(state_dict, prefix, *arguments)
        for name, own in self._state().items():
            saved = state.pop(name, None)
            if saved is None or not saved.to(own).nan_to_num().equal(own.nan_to_num()):
                raise ValueError(
                    "The state is that of a model of other runs. Wrap a model of the same runs before you load it, or "
                    "use `model.save` and `torchshp.load`, which keep the runs too."
                )
        emulator = copy.deepcopy(self._emulator)  # Another adapter may share it, and a refusal must change nothing.
        load = Traits(emulator).method("load_state_dict", "Loading a state")
        load({name.removeprefix(_EMULATOR): value for name, value in state.items()})
        self._hold(emulator)
        return super()._load_from_state_dict(state_dict, prefix, *arguments)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """It follows a move to another device, and no change of dtype."""
        here = self._emulator.x.device
        if (there := fn(torch.zeros((), device=here)).device) != here:
            self._hold(Traits(copy.deepcopy(self._emulator)).method("to", "A move to another device")(there))
        return super()._apply(fn, recurse)

    @property
    def num_outputs(self) -> int:
        return len(self._outputs)

    @property
    def batch_shape(self) -> torch.Size:
        return self._mixture.batch_shape

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: Sequence[int | str] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The mixture of Student-t distributions at X, [..., q, d], differentiable in X.

        `observation_noise=True` adds the model's measurement noise, if it has any: the nugget is part of a simulator's
        output, and is always there. A tensor adds those variances.
        """
        x = self._points(self.transform_inputs(X))
        outputs = self._chosen(output_indices)
        readout = self._selection(outputs)
        offset = 0.0
        noise = None
        if isinstance(observation_noise, Tensor):
            noise = self._variances(observation_noise, x, outputs)
        elif observation_noise:
            noise = self._measurement_noise(x)
        if isinstance(posterior_transform, ScalarizedPosteriorTransform):  # It refuses any posterior but a Gaussian.
            weights = posterior_transform.get_buffer("weights")
            offset = posterior_transform.offset
            if len(weights) != len(outputs):
                raise ValueError(f"The transform has {len(weights)} weights for {len(outputs)} outputs. Give one each.")
            readout = readout @ weights.to(x)[:, None]
            posterior_transform = None
        like = X if isinstance(X, Tensor) and X.is_floating_point() else x
        # An input transform may give several points for each.
        untracked = untracked_rows(like) * x.shape[-2] // max(like.shape[-2], 1) if like.ndim > 1 else 0
        posterior = MixturePosterior(self._mixture, x, readout, offset, noise, like, self._key, untracked)
        if isinstance(posterior_transform, ExpectationPosteriorTransform):  # It too takes only a Gaussian.
            return Expectation(posterior, posterior_transform.get_buffer("weights"))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def subset_output(self, idcs: Sequence[int | str]) -> Self:
        """The model of some of the outputs."""
        return self._copy_with(_outputs=self._chosen(idcs))

    def _copy_with(self, **attributes: Any) -> Self:
        model = copy.copy(self)
        vars(model).update(attributes, _modules=dict(self._modules), _buffers=dict(self._buffers))
        return model

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any) -> Self:
        """The model given Y, [..., q, m], at X, [..., q, d], with the parameters kept.

        Plain new runs go to the model's `condition`, which draws the latent afresh. Fantasies, and anything that
        needs a gradient or has a noise variance, update and reweigh the present draws.
        """
        x = self._points(X)
        y = data.as_tensor(Y, "Y", self._emulator.x.device)
        if y.shape[-2:] != (x.shape[-2], self.num_outputs):
            raise ValueError(f"Y has shape {list(y.shape)}, and must be [..., {x.shape[-2]}, {self.num_outputs}].")
        data.require_finite(y.detach(), "Y", "Leave that run out.")
        if x.shape[-2] == 0:
            return self
        y = y @ self._selection(self._outputs).T  # Outputs that were dropped get zeros, and are never read.
        plain = max(x.ndim, y.ndim) <= len(self.batch_shape) + 2 and not (x.requires_grad or y.requires_grad)
        plain = plain and noise is None and not (isinstance(self._mixture, Conditioned) or self._traits.noise.is_known)
        if plain and hasattr(self._emulator, "condition"):
            runs = (x[..., None, :, :], y.mT) if self._emulator.batch_shape else (x, y[:, 0])
            model = self._copy_with()
            model._hold(self._emulator.condition(*runs))  # noqa: SLF001 (of its own class)
            return model
        noise = self._measurement_noise(x) if noise is None else self._variances(noise, x, self._outputs)
        return self._copy_with(_mixture=Conditioned(self._mixture, x, y, noise))

    def fantasize(self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **_: Any) -> Self:
        """The model given each of `sampler`'s samples at X, as a new leading batch dimension, differentiable in X."""
        if X.shape[-2] == 0:
            return self
        posterior = self.posterior(X, observation_noise=True if observation_noise is None else observation_noise)
        return self.condition_on_observations(X, sampler(posterior), observation_noise)

    def draw_paths(self, sample_shape: torch.Size) -> FunctionPaths:
        """Whole functions from the posterior, as `draw_matheron_paths` gives them. They follow `torch.manual_seed`."""
        if isinstance(self._mixture, Conditioned):
            raise NotImplementedError("A fantasy model has no paths. Draw them from the model that it came from.")
        return FunctionPaths(
            self._emulator, self._outputs, sample_shape, lambda X: self._points(self.transform_inputs(X))
        )

    def _points(self, X: Tensor) -> Tensor:
        """BoTorch's optimisers move freely, so a category is taken at the nearest of its positions."""
        domain = self._traits.domain
        if isinstance(X, Tensor) and X.shape[-1:] == (domain.size,) and domain.topology.categories:
            X = torch.where(domain.is_category.to(X.device), X.round(), X)
        return domain.points(X, "X")

    def _chosen(self, keys: Sequence[Any] | None) -> list[int]:
        if keys is None:
            return self._outputs
        names = self.output_names or ()
        indices = [names.index(key) if isinstance(key, str) and key in names else key for key in keys]
        if not all(data.is_position(index, self.num_outputs) for index in indices):
            named = f" and named {list(names)}" * bool(names)
            raise ValueError(f"The model has {self.num_outputs} outputs, numbered from 0{named}; got {list(keys)}.")
        return [self._outputs[index] for index in indices]

    def _selection(self, outputs: list[int]) -> Tensor:
        """[M, m], the matrix that picks `outputs` from all the model's."""
        weights = self._mixture.weights
        return torch.eye(weights.shape[-2], dtype=weights.dtype, device=weights.device)[:, outputs]

    def _measurement_noise(self, x: Tensor) -> Tensor | None:
        """[..., q, M], the variance that a new observation has besides the function's."""
        points = x[..., None, :, :]
        if (traits := self._traits).has_constant_noise:
            points = traits.domain.from_unit(torch.full_like(traits.domain.box[..., :1, :], 0.5))
        added = traits.noise_at(points)
        return torch.atleast_2d(added).mT if added.any() else None

    def _variances(self, noise: Tensor, x: Tensor, outputs: list[int]) -> Tensor:
        """Noise variances of `outputs`, as [..., q, M]."""
        if not (noise >= 0).all():
            raise ValueError("A noise variance is negative or NaN. Give variances of zero or more.")
        noise = noise.to(x).expand(*noise.shape[:-2], x.shape[-2], len(outputs))
        return noise @ self._selection(outputs).T


@DrawMatheronPaths.register(BoTorchModel)
def _paths(model: BoTorchModel, *, sample_shape: torch.Size, **_: Any) -> FunctionPaths:
    return model.draw_paths(sample_shape)
