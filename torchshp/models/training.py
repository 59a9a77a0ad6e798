"""The likelihood and the marginal likelihood with which an `SHPModel` takes its place in a GPyTorch loop."""

from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.models.results.output import Call, ModelOutput


class ObservationLikelihood(gpytorch.likelihoods._GaussianLikelihoodBase):  # noqa: SLF001 (GPyTorch exports it)
    """From `model(x)` to the distribution of new observations, in the user's units.

    `holder` is the module with the parameters of the nugget and the noise, so that `parameters()` finds them.
    """

    def __init__(self, model: Any, holder: torch.nn.Module | None = None) -> None:
        super().__init__(holder)
        self._model = (model,)  # A tuple keeps it from becoming a submodule.

    @property
    def model(self) -> Any:
        return self._model[0]

    @property
    def noise(self) -> Tensor:
        """[..., 1], the mean variance of the runs' measurement noise. The nugget is part of the output itself."""
        mask = self.model.mask
        return self.model.noise.masked_fill(~mask, 0).sum(-1, keepdim=True) / mask.sum(-1, keepdim=True)

    def marginal(self, function_dist: Any, *arguments: Any, **options: Any) -> ModelOutput:
        if options:
            raise TypeError(f"The likelihood takes no {sorted(options)}. Give the noise to the model's constructor.")
        _call_of(function_dist, self.model)
        return function_dist.with_noise()

    def _shaped_noise_covar(self, *arguments: Any, **options: Any) -> Any:
        raise TypeError("This likelihood takes only the output of its own model: call likelihood(model(x)).")


class ImportanceMarginalLogLikelihood(gpytorch.mlls.MarginalLogLikelihood):
    """An `SHPModel`'s log marginal likelihood plus its log prior, over the number of runs, as GPyTorch's own is.

    The latent is integrated out by importance sampling. The draws are reparameterised, with the same random numbers
    in every call, so the value is smooth in the parameters.

    Args:
        likelihood: `model.likelihood`.
        model: The model.
    """

    def __init__(self, likelihood: gpytorch.likelihoods.Likelihood, model: Any) -> None:
        own = getattr(model, "likelihood", None)
        if not isinstance(own, ObservationLikelihood):
            raise TypeError(
                f"This is for an SHPModel, and got a {type(model).__name__}. A GPModel takes GPyTorch's "
                "ExactMarginalLogLikelihood, and `emulate` is fitted already."
            )
        if not isinstance(likelihood, ObservationLikelihood) or likelihood.model is not own.model:
            raise ValueError(
                'The model has its own likelihood. Set `likelihood = model.likelihood`, and pass noise="estimate" to '
                "the model if the runs are noisy."
            )
        super().__init__(likelihood, model)

    def forward(self, output: ModelOutput, target: ArrayLike, *inputs: Any) -> Tensor:  # type: ignore[override]
        """[...], for `output = model(x)` at the model's runs, and their outputs `target`, [..., n]."""
        model = self.model
        is_own = _call_of(output, model).is_at_the_runs
        y = data.as_tensor(target, "target", model.y.device)
        if not (is_own and y.shape[-1:] == model.y.shape[-1:] and ((y == model.y) | ~model.mask).all()):
            raise ValueError(
                "The marginal likelihood is of the model's own runs, and these are others. Call "
                "model.set_train_data(x, y) first, or score them with predict(x, differentiable=True).log_prob(y)."
            )
        return (model.log_marginal_likelihood() + model.log_prior()) / model.mask.sum(-1).clamp_min(1)


def _call_of(output: Any, model: Any) -> Call:
    if not isinstance(output, ModelOutput) or output.call is None or output.call.model is not model:
        raise TypeError(f"Expected the output of this model, as in model(x); got another {type(output).__name__}.")
    return output.call
