"""The mixture of Student-t distributions as a BoTorch posterior, and its sampler."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.posteriors import Posterior
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.normal import NormalMCSampler
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchshp import data
from torchshp.integrations.botorch.baseline import Baseline, with_variances
from torchshp.integrations.botorch.mixture import Conditioned, Mixture
from torchshp.integrations.botorch.variates import Variates
from torchshp.models.results.prediction import PointwisePrediction
from torchshp.numerics import memory
from torchshp.numerics.elementary import TINY, Random

_STREAM = 63


@dataclass
class MixturePosterior(Posterior):
    """Independent outputs at the points x, [..., q, d], mapped by `offset + outputs @ readout`.

    Base samples are standard normal, [..., q, 3M]. The first M columns are each point's own. In the first row, the
    next M choose each output's draw and the last M its Student-t radius. Appending points therefore leaves the
    samples at the earlier ones as they were, which the noisy acquisition functions rely on.
    """

    mixture: Mixture
    x: Tensor
    readout: Tensor  # [M, m]
    offset: Tensor | float
    noise: Tensor | None  # Variances that broadcast to [..., q, M].
    like: Tensor  # Results have its dtype and device.
    key: int  # Sets this model's random numbers apart from those of others in a list.
    untracked: int  # How many of the leading points no gradient can be asked for

    @property
    def device(self) -> torch.device:
        return self.like.device

    @property
    def dtype(self) -> torch.dtype:
        return self.like.dtype

    @cached_property
    def batch_shape(self) -> torch.Size:
        return data.broadcast(the_model=self.mixture.batch_shape, X=self.x.shape[:-2])

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.batch_shape, self.x.shape[-2], 3 * len(self.readout)])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    def _extended_shape(self, sample_shape: tuple[int, ...] = ()) -> torch.Size:
        return torch.Size([*sample_shape, *self.batch_shape, self.x.shape[-2], self.readout.shape[1]])

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        """Of each draw, [..., M, D, q], on the working scale."""
        mean, variance = self.mixture.moments(self.x)
        return mean, variance if self._noise is None else variance + self._noise.mT[..., None, :]

    @cached_property
    def _noise(self) -> Tensor | None:
        """On the working scale."""
        draws = self.mixture.draws
        if self.noise is None or not draws.is_mapped:
            return self.noise
        return self.noise / draws.slope(self._average(self.mixture.moments(self.x)[0])).mT.square()

    @cached_property
    def _output_moments(self) -> tuple[Tensor, ...]:
        """[..., M, q]."""
        mean, variance = self._moments
        centre = self._average(mean)
        spread = self._average(variance + (mean - centre[..., None, :]).square())
        return self.mixture.draws.output_moments(centre, spread)

    def _average(self, values: Tensor) -> Tensor:
        return (self.mixture.weights[..., None] * values).sum(-2)

    def _read(self, outputs: Tensor) -> Tensor:
        return (outputs @ self.readout + self.offset).to(self.like)

    @property
    def mean(self) -> Tensor:
        return self._read(self._output_moments[0].mT)

    @property
    def variance(self) -> Tensor:
        return (self._output_moments[1].mT @ self.readout.square()).to(self.like)

    def covariance(self) -> Tensor:
        """[..., M, q, q], of each of the model's outputs."""
        mean = self._moments[0]
        offset = mean - self._average(mean)[..., None, :]
        within = self.mixture.covariance(self.x)
        if self._noise is not None:
            within = within + self._noise.mT[..., None, :].diag_embed()
        each = within + offset[..., None] * offset[..., None, :]
        working = self._average(each.flatten(-2)).unflatten(-1, each.shape[-2:])
        variances = self._output_moments[1], working.diagonal(dim1=-2, dim2=-1)
        gain = torch.div(*(variance.clamp_min(TINY).sqrt() for variance in variances))
        return gain[..., None] * working * gain[..., None, :]

    def quantile(self, value: Tensor) -> Tensor:
        """Each point's and output's quantile, [..., q, m]. Several probabilities give [len, ..., q, m]."""
        probability = value.flatten() if value.numel() > 1 else value.reshape(())
        source, factor = self._sources()
        rising, falling = (self._marginals.quantile(each)[..., source, :] for each in (probability, 1 - probability))
        return (factor * torch.where(factor > 0, rising, falling) + self.offset).mT.to(self.like)

    def density(self, value: Tensor) -> Tensor:
        """Each point's and output's density at a value, [..., q, m]. Several values give [len, ..., q, m]."""
        if value.numel() > 1:
            return torch.stack([self.density(each) for each in value])
        source, factor = self._sources()
        own = (value.reshape(()).to(self.x) - self.offset) / factor
        logs = [self._marginals.log_prob(y[0])[..., j, :] for j, y in zip(source, own, strict=True)]
        return (torch.stack(logs, -1).exp() / factor[:, 0].abs()).to(self.like)

    def _sources(self) -> tuple[Tensor, Tensor]:
        """The output, [m], that each result is a multiple of, and that multiple, [m, 1]."""
        if ((self.readout != 0).sum(0) > 1).any():
            raise NotImplementedError("A weighted sum of several outputs has no closed distribution. Use `rsample`.")
        return self.readout.abs().argmax(0), self.readout.sum(0)[:, None]

    @cached_property
    def _marginals(self) -> PointwisePrediction:
        """[..., M, q]."""
        return self.mixture.draws.mixture(self.mixture.weights, *self._moments, self.mixture.df)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        """Samples that follow torch's global generator, as those of BoTorch's own posteriors do."""
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        if isinstance(self.mixture, Conditioned):
            base = torch.randn(shape + self.base_sample_shape, dtype=self.x.dtype, device=self.x.device)
            return self.rsample_from_base_samples(shape, base)
        # This route factorises only at the values of θ that some sample has.
        draws = self.mixture.draws
        seed = int(torch.randint(2**31, (), device="cpu"))
        values = draws.predict(self.x[..., None, :, :]).sample(shape.numel(), seed=seed)
        if self._noise is not None:
            values = values + self._noise.mT.sqrt() * torch.randn_like(values)
        return self._read(draws.to_output(values).mT).reshape(self._extended_shape(shape))

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        expected = torch.Size(sample_shape) + self.base_sample_shape
        if base_samples.shape != expected:
            raise RuntimeError(f"base_samples has shape {list(base_samples.shape)}, and must be {list(expected)}.")
        # A sampler repeats its numbers along the batch, and one copy will do.
        base = base_samples[tuple(slice(None if stride else 1) for stride in base_samples.stride()[:-2])].to(self.x)
        tail = base.shape[len(sample_shape) :]
        variates = Variates.of(self.mixture, base.expand(*sample_shape, *tail).reshape(-1, *tail))
        baseline = Baseline.within(self.mixture, self.x, self.untracked) if self.noise is None else None
        outputs = self._read(self.mixture.draws.to_output(self._values(variates, baseline).movedim(-2, 0)).mT)
        if baseline is not None:
            fixed = self._read(baseline.samples(variates).mT)
            outputs = torch.cat([fixed.expand(*outputs.shape[:-2], -1, -1), outputs], -2)
        return outputs.reshape(self._extended_shape(sample_shape))

    def _values(self, variates: Variates, baseline: Baseline | None) -> Tensor:
        """[..., M, S, m], on the working scale, at the points after any baseline."""
        q = self.x.shape[-2]
        if q == 1:
            mean, variance = self._moments
            return variates.values(mean, variance.clamp_min(TINY).sqrt()[..., None])
        x = self.x[..., 0 if baseline is None else len(baseline) :, :]
        dimensions = len(self.batch_shape)

        def part(tensor: Tensor, rows: slice) -> Tensor:
            return tensor if tensor.ndim < dimensions + 2 or len(tensor) == 1 or sets == 1 else tensor[rows]

        # Sets of points are taken a few at a time, where the model itself does not vary along them.
        sets = self.batch_shape[0] if dimensions > len(self.mixture.batch_shape) else 1
        points = self.batch_shape.numel() // sets * len(self.readout) * x.shape[-2]
        floats = points * (variates.draws * q * (6 + x.shape[-2]) + 8 * variates.chosen.shape[-1])
        results = []
        for rows in memory.pieces(sets, memory.capacity(floats)):
            noise = None if self._noise is None else part(self._noise, rows)
            moments = self._factorised(part(x, rows), noise) if baseline is None else baseline.extended(part(x, rows))
            results.append((variates if sets == 1 else variates.of_sets(rows, dimensions)).values(*moments))
        return results[0] if len(results) == 1 else torch.cat(results)

    def _factorised(self, x: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each draw's mean, and the factor of its covariance."""
        mean, covariance, _ = self.mixture.joint()(x)
        if noise is not None:
            covariance = covariance + noise.mT[..., None, :].expand(*noise.shape[:-2], -1, 1, x.shape[-2]).diag_embed()
        return mean, with_variances(self.mixture.root(covariance), covariance)


class ShuffledSobolSampler(NormalMCSampler):
    """Sobol base samples in an order of the model's own.

    BoTorch hands one seed to every member of a `ModelList`, which would make their samples move together.
    """

    base_samples: Tensor

    def _construct_base_samples(self, posterior: Any) -> None:
        shape = self._get_collapsed_shape(posterior)
        count = self.sample_shape.numel()
        if self.base_samples is None or self.base_samples.shape != shape:
            size = shape.numel() // count
            random = Random(self.seed + posterior.key, _STREAM, posterior.device)
            if size > SobolEngine.MAXDIM:
                normal = random.normal(count, size)
            else:
                unit = SobolEngine(size, scramble=True, seed=self.seed).draw(count, dtype=torch.float64)
                normal = torch.special.ndtri(unit + 2.0**-31).to(posterior.device)[random.uniform(count).argsort()]
            self.register_buffer("base_samples", normal.view(shape))
        self.to(device=posterior.device, dtype=posterior.dtype)


@GetSampler.register(MixturePosterior)
def _sampler(posterior: MixturePosterior, sample_shape: torch.Size, *, seed: int | None = None) -> NormalMCSampler:
    return ShuffledSobolSampler(sample_shape, seed)
