"""The likelihood of field data given one draw of the emulator, with the simulator and any discrepancy integrated out.

A particle holds the normal scores of the parameters and then, for each output, those of the unknown scales.
"""

import math

import torch
from torch import Tensor

from torchshp.analysis.field import Field
from torchshp.analysis.measured_curves import WAVES, MeasuredCurves
from torchshp.data import ArrayLike
from torchshp.models.results.draws import Draws
from torchshp.models.surrogate import Surrogate
from torchshp.numerics import linalg
from torchshp.numerics.elementary import TINY, Random

# Lognormal priors, as (median, sd of the log). Sizes are relative to the sd of the runs, lengths to the box's diagonal.
_PRIORS = {"noise": (0.05, 2.0), "amplitude": (0.2, 1.5), "lengthscale": (0.4, 0.7)}


class Likelihood:
    """Particles are [N, ..., P], where ... is the model's batch without any joint outputs."""

    def __init__(self, field: Field, spread: Tensor, noise: Tensor | None, discrepancy: bool) -> None:
        self.field = field
        self._outputs = field.y.shape[-2] if field.inputs.joint else 1
        self._noise = noise
        self._scales = ["noise"] * (noise is None) + ["amplitude", "lengthscale"] * bool(discrepancy)
        self.size = len(field.parameters) + len(self._scales) * self._outputs
        self._spread = spread.masked_fill(spread == 0, 1)

    @classmethod
    def of(cls, model: Surrogate, field: Field, noise_std: ArrayLike | None, discrepancy: bool) -> "Likelihood":
        runs = model.y.masked_fill(~model.mask, torch.nan)
        spread = (runs - runs.nanmean(-1, keepdim=True)).square().nanmean(-1, keepdim=True).sqrt()
        noise = None if noise_std is None else field.deviation(model, noise_std, "noise_std")
        return cls(field, spread, noise, discrepancy)

    @property
    def count(self) -> int:
        """How many measurements a member has."""
        return self.field.y.shape[-1]

    def settings(self, x: ArrayLike | None) -> Tensor:
        return self.field.settings(x, "x_new")

    def parameters(self, particles: Tensor) -> Tensor:
        """[N, ..., 1, p]."""
        return self.field.values(torch.special.ndtr(particles[..., None, : len(self.field.parameters)]))

    def scale(self, particles: Tensor, name: str) -> Tensor:
        """[N, *model batch, 1]."""
        first = len(self.field.parameters) + self._scales.index(name) * self._outputs
        median, sd = _PRIORS[name]
        value = median * (sd * particles[..., first : first + self._outputs]).exp()
        return (value[..., None] if self.field.inputs.joint else value) * (1 if name == "lengthscale" else self._spread)

    def noise(self, particles: Tensor) -> Tensor:
        """[N, *model batch, f], standard deviations."""
        noise = self.scale(particles, "noise") if self._noise is None else self._noise
        return noise.expand(len(particles), *self.field.y.shape)

    def _reality(self, draw: Draws, particles: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and a covariance root at settings x, of which the first are the field's and carry its noise."""
        points = self.field.points(self.parameters(particles), x)
        mean = draw.moments(points)[0][..., 0, :]
        covariance = draw.covariance(points)[..., 0, :, :]
        if "amplitude" in self._scales:
            covariance = covariance + self._discrepancy(particles, x)
        noise = self.noise(particles).square()
        covariance = linalg.add_diagonal(covariance, torch.nn.functional.pad(noise, (0, x.shape[-2] - noise.shape[-1])))
        size = torch.maximum(covariance.diagonal(dim1=-2, dim2=-1).amax(-1, keepdim=True), self._spread**2)[..., None]
        return mean, linalg.cholesky(covariance / size.clamp_min(TINY), 1e-14)[0] * size.sqrt()

    def _discrepancy(self, particles: Tensor, x: Tensor) -> Tensor:
        """Its covariance among the settings x."""
        domain = self.field.known_domain
        width = domain.transformed_box.diff(dim=-2)
        unit = domain.topology.spread(domain.transform(x) / width.masked_fill(width == 0, 1))
        unit = self.field.inputs.for_model(unit)
        distance = (unit[..., None, :] - unit[..., None, :, :]).square().sum(-1) / max(1, domain.size)
        amplitude, length = (self.scale(particles, name)[..., None] for name in ("amplitude", "lengthscale"))
        return amplitude.square() * (-distance / (2 * length.square())).exp()

    def _whiten(self, mean: Tensor, root: Tensor) -> Tensor:
        count = self.field.y.shape[-1]
        residual = (self.field.y - mean[..., :count])[..., None]
        return torch.linalg.solve_triangular(root[..., :count, :count], residual, upper=False)[..., 0]

    def log_density(self, draw: Draws, particles: Tensor) -> Tensor:
        """[N, ...]."""
        mean, root = self._reality(draw, particles, self.field.x)
        value = -(self._whiten(mean, root).square().sum(-1) + linalg.log_determinant(root)) / 2
        return value.sum(-1) if self.field.inputs.joint else value

    def misfit(self, draw: Draws, particles: Tensor) -> Tensor:
        """[N, *model batch], a χ² variable with f degrees of freedom at the truth."""
        return self._whiten(*self._reality(draw, particles, self.field.x)).square().sum(-1)

    def sample(self, draw: Draws, particles: Tensor, x: Tensor, random: Random) -> Tensor:
        """[N, *model batch, m], the real system at settings x, given the field data."""
        mean, root = self._reality(draw, particles, torch.cat([self.field.x, x], -2))
        normal = torch.cat([self._whiten(mean, root), random.normal(*mean.shape[:-1], x.shape[-2])], -1)
        return (mean + (root @ normal[..., None])[..., 0])[..., -x.shape[-2] :]


class CurveLikelihood(Likelihood):
    """That of measured curves. The draws are of the field's components, and u is [N, ..., Q, f]."""

    def __init__(self, curves: MeasuredCurves, noise_std: ArrayLike | None, discrepancy: bool) -> None:
        noise = None if noise_std is None else curves.deviation(noise_std, "noise_std")
        super().__init__(curves.field, curves.size, noise, discrepancy)
        self._shape = curves.y.shape
        self._centre = curves.model.centre
        self._shapes = curves.shapes(discrepancy=discrepancy)
        self._data = curves.reduce(self._shapes, None if noise is None else noise.square())

    @property
    def count(self) -> int:
        return int(self._data.size.sum(-1).max())

    def settings(self, x: ArrayLike | None) -> Tensor:
        """None stands for those of the measurements."""
        return self.field.x[..., :0, :] if x is None else super().settings(x)

    def noise(self, particles: Tensor) -> Tensor:
        """[N, ..., f]: each curve's, as a root mean square."""
        noise = self.scale(particles, "noise") if self._noise is None else self._noise.square().mean(-1).sqrt()
        return noise.expand(len(particles), *self._shape[:-1])

    def _sigma(self, particles: Tensor) -> Tensor:
        """[N, ..., 1]: the noise of the reduced measurements."""
        return self.scale(particles, "noise") if self._noise is None else torch.ones_like(particles[..., :1])

    def _prior(self, draw: Draws, particles: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of u at the settings x, and the covariance [N, ..., Q, f, f] of each of its rows."""
        points = self.field.points(self.parameters(particles), x)[..., None, :, :]
        mean = draw.moments(points)[0][..., 0, :]
        blocks = [draw.covariance(points)[..., 0, :, :]]
        waves = WAVES * ("amplitude" in self._scales)
        others = self._shapes.shape[-2] - mean.shape[-2]
        blocks.append(linalg.identity(mean).expand(*mean.shape[:-2], others - waves, -1, -1))
        if waves:
            order = torch.arange(waves, device=x.device)
            spectrum = (-(math.pi * order * self.scale(particles, "lengthscale") / 2).square() / 2).softmax(-1)
            blocks.append(spectrum[..., None, None] * self._discrepancy(particles, x)[..., None, :, :])
        return torch.nn.functional.pad(mean, (0, 0, 0, others)), torch.cat(blocks, -3)

    def _root(self, covariance: Tensor, particles: Tensor) -> Tensor:
        """Of the covariance of all the reduced measurements."""
        mixing = self._data.mixing
        f = mixing.shape[-3]
        joint = torch.einsum("...iac,n...cij,...jbc->n...iajb", mixing, covariance[..., :f, :f], mixing)
        joint = linalg.add_diagonal(joint.flatten(-2).flatten(-3, -2), self._sigma(particles).square())
        size = joint.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
        return linalg.cholesky(joint / size / size.mT, 1e-14)[0] * size

    def _residual(self, u: Tensor) -> Tensor:
        mixing = self._data.mixing
        return (self._data.y - torch.einsum("...iac,n...ci->n...ia", mixing, u[..., : mixing.shape[-3]])).flatten(-2)

    def _misfit(self, draw: Draws, particles: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self._prior(draw, particles, self.field.x)
        root = self._root(covariance, particles)
        whitened = torch.linalg.solve_triangular(root, self._residual(mean)[..., None], upper=False)
        remainder = self._data.remainder.sum(-1) / self._sigma(particles)[..., 0] ** 2
        return whitened.square().sum((-2, -1)) + remainder, root

    def log_density(self, draw: Draws, particles: Tensor) -> Tensor:
        misfit, root = self._misfit(draw, particles)
        others = self._data.size.sum(-1) - root.shape[-1]
        return -(misfit + linalg.log_determinant(root)) / 2 - others * self._sigma(particles)[..., 0].log()

    def misfit(self, draw: Draws, particles: Tensor) -> Tensor:
        return self._misfit(draw, particles)[0]

    def sample(self, draw: Draws, particles: Tensor, x: Tensor, random: Random) -> Tensor:
        """[N, ..., m, k], by correcting a draw from the prior for its miss of the measurements."""
        mean, covariance = self._prior(draw, particles, torch.cat([self.field.x, x], -2))
        size = covariance.diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None].clamp_min(TINY**0.5)
        lower = linalg.cholesky(covariance / size, 1e-12)[0] * size.sqrt()
        u = mean + (lower @ random.normal(*mean.shape, 1))[..., 0]
        miss = self._residual(u)
        miss = miss + self._sigma(particles) * random.normal(*miss.shape)
        solved = torch.cholesky_solve(miss[..., None], self._root(covariance, particles))
        mixing = self._data.mixing
        pull = torch.einsum("...iac,n...ia->n...ci", mixing, solved[..., 0].unflatten(-1, mixing.shape[-3:-1]))
        u = u + (covariance[..., : pull.shape[-1]] @ pull[..., None])[..., 0]
        return self._centre[..., None, :] + torch.einsum("n...cm,...ck->n...mk", u[..., -x.shape[-2] :], self._shapes)
