"""A prediction in the form that GPyTorch's loops expect of `model(x)`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from torchshp.data import ArrayLike
from torchshp.models.results.prediction import Prediction
from torchshp.numerics.batch import broadcast_shapes

_TWO_SIGMA = math.erf(math.sqrt(2))


@dataclass(frozen=True)
class Call:
    """A call of a model, whose prediction can wait: a marginal likelihood never reads it."""

    model: Any
    x: Tensor
    parameters: Callable[[], Tensor]
    key: Tensor  # what `parameters` gave at the time
    runs: Any
    is_differentiable: bool
    is_training: bool
    noisy: bool = False

    @property
    def is_at_the_runs(self) -> bool:
        own = self.model.x
        if self.x.shape[-2:] != own.shape[-2:] or self.x.ndim > own.ndim:
            return False
        return bool((torch.isclose(self.x, own, rtol=1e-12, atol=0).all(-1) | ~self.model.mask).all())

    def predict(self) -> Prediction:
        if self.runs is not self.model.runs or not torch.equal(self.key, self.parameters()):
            raise RuntimeError("The model has changed since it was called. Read its output first, or call it again.")
        with torch.set_grad_enabled(self.is_differentiable):
            return self.model.predict(self.x, noisy=self.noisy, differentiable=self.is_differentiable)


class ModelOutput(MultivariateNormal):
    """The normal distribution with a prediction's mean and covariance, which are worked out when they are read.

    Arithmetic and indexing give plain normal distributions of this class, with no `call`.
    """

    call: Call | None = None

    @classmethod
    def of(cls, model: Any, x: ArrayLike, parameters: Callable[[], Tensor]) -> Self:
        points = model.runs.domain.arrange(x, "x")
        is_differentiable = torch.is_grad_enabled()
        return cls._of(
            Call(model, points, parameters, parameters().detach(), model.runs, is_differentiable, model.training)
        )

    @classmethod
    def _of(cls, call: Call) -> Self:
        output = cls.__new__(cls)
        batch = broadcast_shapes(call.model.batch_shape, call.x.shape[:-2])
        torch.distributions.Distribution.__init__(output, batch, call.x.shape[-2:-1], validate_args=False)
        output.__dict__.update(call=call, _islazy=True, _MultivariateNormal__unbroadcasted_scale_tril=None)
        return output

    def with_noise(self) -> Self:
        """That of new observations."""
        assert self.call is not None
        return self._of(replace(self.call, noisy=True))

    @cached_property
    def _prediction(self) -> Prediction:
        assert self.call is not None
        return self.call.predict()

    @cached_property
    def loc(self) -> Tensor:  # type: ignore[override]
        return self._prediction.mean

    @cached_property
    def _covar(self) -> LinearOperator:
        return to_linear_operator(self._prediction.covariance())

    @property
    def variance(self) -> Tensor:
        return super().variance if self.call is None else self._prediction.variance

    def confidence_region(self) -> tuple[Tensor, Tensor]:
        """The prediction's own interval that has the probability of two standard deviations."""
        return super().confidence_region() if self.call is None else self._prediction.interval(_TWO_SIGMA)

    def log_prob(self, value: Tensor) -> Tensor:
        if self.call is not None and self.call.is_training and self.call.is_at_the_runs:
            raise ValueError(
                "This prediction has already seen the runs, so its density there is no marginal likelihood. Train with "
                "torchshp.ImportanceMarginalLogLikelihood, or call model.eval() if you do want this density."
            )
        return super().log_prob(value)
