"""A model's function draws as BoTorch's sample paths, for pathwise Thompson sampling."""

from collections.abc import Callable

import torch
from botorch.sampling.pathwise import SamplePath
from torch import Tensor

from torchshp.analysis.functions import NUM_ANCHORS, FunctionDraws
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits

_POOL = 4  # Function draws come in antithetic pairs, so so many are drawn for each that is kept.


class FunctionPaths(SamplePath):
    """From points [..., q, d] to [..., q], where the leading dimensions broadcast with those of the paths.

    Those are `sample_shape`, the model's batch and, if there are several, its `outputs`.
    """

    def __init__(
        self, model: Surrogate, outputs: list[int], sample_shape: torch.Size, encode: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__()
        domain = Traits(model).domain
        seed = int(torch.randint(2**31, (), device="cpu"))
        with torch.device("cpu"):
            unit = torch.quasirandom.SobolEngine(domain.size, scramble=True, seed=seed).draw(
                NUM_ANCHORS, dtype=torch.float64
            )
        count = sample_shape.numel()
        self._functions = FunctionDraws(
            model, domain.from_unit(unit.to(model.x.device)), num_draws=_POOL * count, seed=seed
        )
        self._outputs = outputs
        self._encode = encode
        batch = len(model.batch_shape[:-1]) + (len(outputs) > 1)
        self._path = torch.arange(count, device=model.x.device).view(*sample_shape, *[1] * (batch + 1))
        self.decode: Callable[[Tensor], Tensor] = lambda values: values

    def forward(self, X: Tensor) -> Tensor:
        several = len(self._outputs) > 1
        x = self._encode(X)
        if several and x.ndim > 2 and x.shape[-3] > 1:
            raise ValueError("The outputs share their points. Give X the shape [..., 1, q, d].")
        values = self._functions(x if several and x.ndim > 2 else x[..., None, :, :])[..., self._outputs, :]
        values = self.decode(values.mT).mT
        values = (values if several else values[..., 0, :]).movedim(0, -1)
        shape = torch.broadcast_shapes(values.shape[:-1], self._path.shape)
        return values.expand(*shape, -1).gather(-1, self._path.expand(shape)[..., None])[..., 0].to(X)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Each path has its own draw of the parameters, so there is no dimension of an ensemble."""
