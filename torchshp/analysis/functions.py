"""Whole functions drawn from a model's posterior, after Oakley and O'Hagan.

Each of K draws of the parameters is a Student-t process with mean μ, variance v and covariance C. Its error is drawn
at the anchors A and carried to other points by kriging. The anchors leave some variance unexplained, and dropping
that would make every interval too narrow, so a smooth random field of unit variance, g, puts it back:

    f(x) = μ(x) + radius × ( b(x)ᵀz + sqrt(v(x) − |b(x)|²) g(x) ),    b(x) = C(A, A)^(−1/2) C(A, x),    z ~ N(0, I).

So f has the predictive distribution at every point, and the posterior's covariance as far as the anchors resolve it.
g is a sum of waves, whose length along each input is measured from the covariance that the anchors leave. All
this is on the working scale of the inputs and of the output, and f is then carried to the user's units.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.models.results.draws import WorkingDraws
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits, require_scalar
from torchshp.numerics import linalg, memory
from torchshp.numerics.elementary import TINY, Random
from torchshp.numerics.student import StudentT

NUM_ANCHORS = 128
_WAVES = 32
_PROBES = 16
_STEP = 0.1  # How far each probe moves along an input, as a fraction of the anchors' range.
_STREAM = 61


class FunctionDraws:
    """Functions that the simulator might be. Each gives the same value at a point whenever it is asked.

    Args:
        model: A fitted model. Its members are drawn independently.
        anchors: [..., a, d], a hundred or so points that cover the region of interest.
        num_draws: How many functions.
        seed: Of every random choice.
    """

    @torch.no_grad()
    def __init__(self, model: Surrogate, anchors: ArrayLike, *, num_draws: int = 256, seed: int = 0) -> None:
        self._domain = require_scalar(model).domain
        self.num_draws = data.require_count(num_draws, "num_draws", 2)
        batch = model.batch_shape
        self._model = model
        random = Random(data.require_count(seed, "seed", 0), _STREAM, model.x.device)
        self._anchors = self._domain.points(anchors, "anchors").detach()
        if data.broadcast(the_model=batch, anchors=self._anchors.shape[:-2]) != batch or self._anchors.shape[-2] < 2:
            raise ValueError(f"anchors has shape {list(self._anchors.shape)}. Pass [a, d], with 2 points or more.")
        # A draw of the parameters costs far more than a draw of z, so each serves several functions.
        kinds = math.isqrt(num_draws) if model.draws().weights.shape[-1] > 1 else 1
        self._draws = WorkingDraws.of(model.draws(kinds, seed=seed))
        each = math.ceil(num_draws / kinds)
        self._root = _inverse_root(self._draws.covariance(self._anchors))
        directions = random.normal(*batch, kinds, model.x.shape[-1], _WAVES)
        self._frequencies = self._inverse_lengthscales()[..., None] * directions

        df = self._draws.degrees_of_freedom[..., None].expand(*batch, kinds, (each + 1) // 2)
        radius = StudentT(df).radius(random.uniform(*df.shape)) * (1 - 2 / df).sqrt()
        radius = radius * self._sizes(random, df.shape)
        half = radius[..., None] * random.normal(*df.shape, self._anchors.shape[-2] + 2 * _WAVES)
        self._noise = torch.cat([half, -half], -2)[..., :each, :]
        # The parameter draws come sorted, which would tie one member's functions to another's.
        self._order = random.uniform(*batch, kinds * each).argsort()[..., :num_draws, None]

    def _sizes(self, random: Random, shape: torch.Size) -> Tensor | float:
        """A factor on the error of each antithetic pair of functions."""
        return 1.0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _draws=WorkingDraws.of(state["_draws"]))  # An older pickle holds plain ones.
        if "_domain" not in state:
            self._domain = Traits(self._model).domain

    def __call__(self, x: ArrayLike) -> Tensor:
        """Every function at the points [..., m, d], as [num_draws, ..., m], differentiable in the points."""
        return self._draws.to_output(self._working(x))

    def _working(self, x: ArrayLike) -> Tensor:
        x = self._domain.points(x, "x")
        sets = data.broadcast(the_model=self._model.batch_shape, x=x.shape[:-2]).numel()
        remedy = "Use fewer points, fewer draws or fewer members at a time."
        memory.require(3 * sets * x.shape[-2] * self.num_draws, x.device, "Evaluating the function draws", remedy)
        kinds, each, terms = self._noise.shape[-3:]
        size = memory.capacity(sets * kinds * (4 * terms + 3 * each), cache=2**23, device=x.device)
        return torch.cat([self._evaluate(x[..., piece, :]) for piece in memory.pieces(x.shape[-2], size)], -1)

    def _loadings(self, x: Tensor) -> Tensor:
        """b(x), [..., K, a, m]."""
        return self._root @ self._draws.covariance(self._anchors, x)

    def _evaluate(self, x: Tensor) -> Tensor:
        mean, variance = self._draws.moments(x)
        loadings = self._loadings(x)
        explained = loadings.square().sum(-2)
        shrink = (variance / torch.maximum(explained, variance).clamp_min(TINY**0.5)).clamp_min(TINY).sqrt()
        rest = ((variance - explained).clamp_min(TINY) / _WAVES).sqrt()
        transform = self._domain.transform
        phase = self._frequencies.mT @ (transform(x) - transform(self._anchors[..., :1, :])).mT[..., None, :, :]
        z, cosine, sine = self._noise.split([loadings.shape[-2], _WAVES, _WAVES], -1)
        values = mean[..., None, :] + shrink[..., None, :] * (z @ loadings)
        values = (values + rest[..., None, :] * (cosine @ phase.cos() + sine @ phase.sin())).flatten(-3, -2)
        order = self._order.expand(*values.shape[:-2], -1, values.shape[-1])
        return values.gather(-2, order).movedim(-2, 0)

    def _inverse_lengthscales(self) -> Tensor:
        """[..., K, d], of the Gaussian correlation that matches what the anchors leave, a step along each input."""
        domain = self._domain
        anchors = domain.transform(self._anchors)
        is_category = domain.is_category
        step = _STEP * (anchors.amax(-2, keepdim=True) - anchors.amin(-2, keepdim=True))
        step = torch.where(is_category, step.sign(), step)
        probes = torch.where(is_category, anchors, anchors.lerp(anchors.roll(1, -2), 0.25))[..., :_PROBES, :]
        inwards = torch.where(probes > anchors.mean(-2, keepdim=True), -step, step)
        moved = probes[..., None, :, :] + inwards[..., None, :, :] * linalg.identity(anchors)[:, None]
        points = torch.cat([probes, moved.flatten(-3, -2)], -2)
        if (axes := domain.axes) is not None:
            # A long step on the log scale could overflow, so it stops at the anchors' range.
            least, greatest = self._anchors.aminmax(dim=-2, keepdim=True)
            held = axes.inverse_transform(points).clamp(least, greatest)
            points = torch.where(axes.is_log, held, points)
            probes = points[..., : probes.shape[-2], :]
        shape = (-1, probes.shape[-2])
        loadings = self._loadings(points).unflatten(-1, shape)
        variance = self._draws.moments(points)[1].unflatten(-1, shape) - loadings.square().sum(-3)
        between = self._draws.covariance(probes, points).unflatten(-1, shape).diagonal(dim1=-3, dim2=-1)
        between = between - (loadings[..., :1, :] * loadings).sum(-3)
        spread = variance.clamp_min(TINY).sqrt()
        correlation = (between.sum(-1) / (spread[..., :1, :] * spread).sum(-1))[..., 1:].clamp(0.01, 1)
        return (-2 * correlation.log()).sqrt() / step.masked_fill(step == 0, torch.inf)


class InflatedDraws(FunctionDraws):
    """For the analyses, in which the size of the error of `emulate` is itself uncertain by a factor of about two.

    Intervals that are right on the whole are too narrow near a peak and too wide elsewhere. A quantile, a variance or
    an optimum rests on one such place, and so gains nothing from the errors' averaging out. Other models are taken at
    their word.
    """

    def _sizes(self, random: Random, shape: torch.Size) -> Tensor | float:
        if (size := Traits(self._model).error_size) is None:
            return 1.0
        mean, sd = size
        count = shape[-2:].numel()
        strata = (random.uniform(*shape[:-2], count).argsort().double() + 0.5) / count
        return (mean + sd * torch.special.ndtri(strata)).exp().view(shape)

    def sketch(self, x: Tensor) -> Tensor:
        """[2, ..., m]: two values with the functions' mean and sample variance, at a small part of their cost."""
        prediction = self._model.predict(x)
        mean, sd = Traits(self._model).error_size or (0, 0)
        reach = math.exp(mean + sd**2) * math.sqrt(0.5) * prediction.std
        return torch.stack([prediction.mean - reach, prediction.mean + reach])

    def run(self, x: Tensor, score: Tensor) -> Tensor:
        """Runs at the points x, [S, ..., m], whose noise has those normal scores. These functions have none."""
        return self(x)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each function's runs."""
        values = self(x)
        return values, values.new_zeros(()).expand_as(values)

    def band(self, x: Tensor, reach: float, *, pooled: bool) -> tuple[Tensor, Tensor, Tensor]:
        """That mean, and the runs `reach` standard deviations below and above: of each function's, or of all."""
        values = self(x)
        return values, values, values


def _inverse_root(covariance: Tensor) -> Tensor:
    """W with WᵀW the inverse of `covariance`, less the directions that rounding error has spoilt."""
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    scale = (variance + 1e-6 * variance.mean(-1, keepdim=True)).clamp_min(TINY).rsqrt()
    values, vectors = linalg.eigh(scale[..., None] * covariance * scale[..., None, :])
    noise = torch.maximum(1e-10 * values[..., -1:], -10 * values[..., :1])
    return torch.where(values > noise, values.rsqrt(), 0)[..., None] * vectors.mT * scale[..., None, :]
