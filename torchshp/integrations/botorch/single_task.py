"""A model that is made and fitted as BoTorch's `SingleTaskGP` is."""

import copy
from collections.abc import Sequence
from typing import Any, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.transforms import Standardize
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils.assorted import fantasize as fantasizing
from botorch.posteriors import Posterior
from botorch.sampling import MCSampler
from botorch.utils.datasets import SupervisedDataset
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.integrations.botorch.model import BoTorchModel
from torchshp.integrations.botorch.paths import FunctionPaths
from torchshp.models.default import unfitted
from torchshp.models.emulator import Emulator
from torchshp.models.results.report import FitReport
from torchshp.models.runs import Runs
from torchshp.models.shp import SHPModel
from torchshp.models.training import ObservationLikelihood
from torchshp.space.domain import Domain
from torchshp.space.encoding import span
from torchshp.space.kinds import Category

# A fixed number of knots lets a state be loaded into a model of more runs. Noisy runs say less of the volatility, and
# cost a factorisation for each of its draws.
_EXACT: dict[str, Any] = {"num_knots": 16}
_NOISY: dict[str, Any] = {"num_knots": 8, "num_draws": 16}


class SingleTaskSHP(BoTorchModel, GP):
    """A stand-in for `SingleTaskGP`. Fit it with `fit_gpytorch_mll`, or with its own `fit`.

    Args:
        train_X: [..., n, d]. It works best on the unit cube, which is then taken as the bounds.
        train_Y: [..., n, m]. The outputs are independent, and need no standardising.
        train_Yvar: [..., n, m], the variances of the noise. The default infers one for each output. Zeros say that
            the runs are exact, which is quicker and more accurate for a deterministic simulator.
        outcome_transform: One of BoTorch's, such as `Log`.
        input_transform: One of BoTorch's that has nothing to train, such as `Normalize`.
        emulator: "emulate" for the average that `torchshp.emulate` fits, or "shp" for a single `SHPModel`.
        categorical_features: The columns that hold a category, as the whole numbers from 0.

    Attributes:
        train_X: As given.
    """

    train_X: Tensor
    _is_fitted = False

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        outcome_transform: OutcomeTransform | None = None,
        input_transform: InputTransform | None = None,
        *,
        emulator: str = "emulate",
        categorical_features: Sequence[int] = (),
    ) -> None:
        _require_shapes(train_X, train_Y, train_Yvar)
        if emulator not in ("shp", "emulate"):
            raise ValueError(f'Unknown emulator {emulator!r}. Use "shp" or "emulate".')
        if input_transform is not None and any(each.requires_grad for each in input_transform.parameters()):
            raise ValueError(
                f"The parameters of {type(input_transform).__name__} would not be trained. Leave it out: with "
                'emulator="emulate" the model learns warps of its own.'
            )
        x, y, variances = train_X.detach(), train_Y.detach(), train_Yvar
        if input_transform is not None:
            x = input_transform.to(x).train()(x)
        if outcome_transform is not None:
            transformed = outcome_transform.train()(Y=y, Yvar=variances, X=x)
            if type(outcome_transform) is not Standardize:  # A change of units changes no prediction.
                y, variances = transformed
        super().__init__(_unfitted(emulator, x, y, variances, categorical_features))
        self.register_buffer("train_X", train_X.detach().clone(), persistent=False)
        if input_transform is not None:
            self.input_transform = input_transform.eval()
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform.eval()

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset, **options: Any) -> dict[str, Any]:
        """The constructor's arguments. Ax passes its `model_options` through here."""
        return super().construct_inputs(training_data) | options

    @property
    def emulator(self) -> Emulator:
        """The torchshp model inside, of the transformed runs. The last dimension of its batch holds the outputs."""
        return self._emulator  # type: ignore[return-value]

    @property
    def lengthscale(self) -> Tensor:
        """[..., m, d], in the units of the transformed inputs."""
        return self.emulator.lengthscale[..., self._outputs, :]

    @property
    def likelihood(self) -> ObservationLikelihood:  # type: ignore[override]
        """What a marginal likelihood is made with."""
        return ObservationLikelihood(self.emulator)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    def train(self, mode: bool = True) -> Self:
        """The transforms stay as the runs set them."""
        super().train(False)
        self.training = mode
        return self

    def forward(self, x: Tensor) -> NoReturn:
        raise TypeError(
            "Use `fit_gpytorch_mll` and `posterior`. For a training loop of your own, use torchshp.SHPModel."
        )

    def fit(self, *, warm_start: bool = False) -> FitReport:
        """Estimate the parameters, from scratch or from their present values."""
        emulator = copy.deepcopy(self.emulator)  # A subset of the outputs may share it.
        report = emulator.fit(warm_start=warm_start)
        self._hold(emulator)
        self._is_fitted = True
        self.eval()
        return report

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls."""
        if given := sorted(name for name, value in options.items() if value is not None):
            warn(f"SingleTaskSHP has a search of its own, so {given} had no effect. Leave them out.")
        self.fit()
        return mll.eval()

    def _state(self) -> dict[str, Tensor]:
        """As with `SingleTaskGP`, a state is the parameters alone, and can be loaded into a model of other runs."""
        return {}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """The transforms stay those of these runs, which have already been through them."""
        for name, transform in self.named_children():
            state_dict.update(transform.state_dict(prefix=f"{prefix}{name}."))
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        self._is_fitted = True

    @property
    def _bending(self) -> Any:
        """The outcome transform, if the model sees its result."""
        transform = getattr(self, "outcome_transform", None)
        return None if type(transform) is Standardize else transform

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: Sequence[int | str] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """As for `as_botorch`, through the transforms. A tensor of noise is of the outputs after any that bends."""
        if not self._is_fitted:
            warn("The model has not been fitted, so it predicts with its starting parameters. Call model.fit() first.")
        if self._bending is None:
            return super().posterior(X, output_indices, observation_noise, posterior_transform)
        model = self if output_indices is None else self.subset_output(output_indices)
        posterior = BoTorchModel.posterior(model, X, None, observation_noise)
        posterior = model._bending.untransform_posterior(posterior, X=X)  # noqa: SLF001 (of its own class)
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def subset_output(self, idcs: Sequence[int | str]) -> Self:
        model = super().subset_output(idcs)
        if hasattr(self, "outcome_transform"):
            model.outcome_transform = self.outcome_transform.subset_output(list(map(int, idcs)))
        return model

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any) -> Self:
        x = self.input_transform.preprocess_transform(X) if hasattr(self, "input_transform") else X
        if self._bending is not None:
            Y = self._bending(Y=Y, X=x)[0]
        model = super().condition_on_observations(x, Y, noise)
        if model is not self and X.shape[:-2] == self.train_X.shape[:-2]:
            model.train_X = torch.cat([self.train_X, X.detach()], -2)
        return model

    def fantasize(self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **_: Any) -> Self:
        with fantasizing():  # Some input transforms stand aside for it.
            return super().fantasize(X, sampler, observation_noise)

    def draw_paths(self, sample_shape: torch.Size) -> FunctionPaths:
        paths = super().draw_paths(sample_shape)
        if (transform := self._bending) is not None:
            paths.decode = lambda values: transform.untransform(values)[0]
        return paths


def _require_shapes(x: Any, y: Any, variances: Any) -> None:
    if not all(isinstance(each, Tensor) for each in (x, y)):
        raise TypeError("train_X and train_Y must be tensors. For arrays and frames, use as_botorch(emulate(x, y)).")
    if x.ndim < 2 or x.shape[:-1] != y.shape[:-1]:
        raise ValueError(
            f"train_X has shape {list(x.shape)} and train_Y {list(y.shape)}, and they must be [..., n, d] and "
            "[..., n, m]. For one output, use train_Y.unsqueeze(-1)."
        )
    if variances is not None and (not isinstance(variances, Tensor) or variances.shape != y.shape):
        raise ValueError(f"train_Yvar must be a tensor of the shape of train_Y, {list(y.shape)}, or None to infer it.")
    data.require_finite(y.detach(), "train_Y", "Leave that run out, or use as_botorch(emulate(x, y, mask=mask)).")


def _unfitted(emulator: str, x: Tensor, y: Tensor, variances: Tensor | None, categories: Sequence[int]) -> Emulator:
    x = x.double()[..., None, :, :]
    noise = "estimate" if variances is None else variances.detach().mT if variances.any() else None
    lower, upper = span(x, torch.ones_like(x[..., 0], dtype=torch.bool)).split(1, -2)
    is_unit = (lower >= 0) & (upper <= 1)
    columns = [column % x.shape[-1] for column in categories]
    is_unit[..., columns] = True
    box = torch.where(is_unit.all(-1, keepdim=True), x.new_tensor([[0.0], [1.0]]), torch.cat([lower, upper], -2))
    kinds = {column: Category(list(range(max(int(x[..., column].max()), 1) + 1))) for column in columns}
    for column, kind in kinds.items():
        box[..., column] = x.new_tensor([0, len(kind.levels) - 1])
    domain = Domain(box, dict(kinds))
    if emulator == "emulate":
        return unfitted(Runs.of(x, y.mT, bounds=domain, noise=noise, transform="auto"))
    return SHPModel(x, y.mT, bounds=domain, noise=noise, **(_EXACT if noise is None else _NOISY))
