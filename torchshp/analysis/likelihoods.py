"""The likelihood of field data given one draw of the emulator, with the simulator and any discrepancy integrated out.

A particle holds the normal scores of the parameters and then, for each output, those of the unknown scales. Where
several errors of the emulator go together, that of their common size comes last.
"""

import math

import torch
from torch import Tensor

from torchshp import data
from torchshp.analysis.field import Field
from torchshp.analysis.measured_curves import WAVES, MeasuredCurves
from torchshp.data import ArrayLike
from torchshp.models.results import coupling
from torchshp.models.results.draws import Draws
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics import linalg
from torchshp.numerics.elementary import TINY, Random

# Lognormal priors, as (median, sd of the log). Sizes are relative to the sd of the runs, lengths to the box's diagonal.
_PRIORS = {"noise": (0.05, 2.0), "amplitude": (0.2, 1.5), "lengthscale": (0.4, 0.7)}
ERROR_SIZE = 0.7
"""The sd of the log of a factor on all the emulator's errors at once. Where one output is hard, the others are too."""


class Likelihood:
    """Particles are [N, ..., P], where ... is the model's batch without any joint outputs."""

    _covariance: Tensor | None = None  # of the measurement errors, if they are not independent
    _correlation: Tensor | None = None  # of the emulator's errors, if there are several at each setting

    def __init__(
        self,
        field: Field,
        spread: Tensor,
        noise: Tensor | None,
        discrepancy: bool,
        covariance: Tensor | None = None,
        correlation: Tensor | None = None,
    ) -> None:
        self.field = field
        self._covariance = covariance
        self._correlation = correlation
        self._outputs = field.y.shape[-2] if field.inputs.joint else 1
        self._noise = noise
        self._scales = ["noise"] * (noise is None) + ["amplitude", "lengthscale"] * bool(discrepancy)
        self.size = len(field.parameters) + len(self._scales) * self._outputs + self.is_coupled
        self._spread = spread.masked_fill(spread == 0, 1)

    @staticmethod
    def of(
        model: Surrogate, field: Field, noise_std: ArrayLike | None, covariance: ArrayLike | None, discrepancy: bool
    ) -> "Likelihood":
        runs = model.y.masked_fill(~model.mask, torch.nan)
        spread = (runs - runs.nanmean(-1, keepdim=True)).square().nanmean(-1, keepdim=True).sqrt()
        noise = None if noise_std is None else field.deviation(model, noise_std, "noise_std")
        matrix = None
        if covariance is not None:
            shape = field.y.shape[-2 if field.inputs.joint else -1 :]
            matrix = as_covariance(covariance, shape.numel(), field.y.device)
            noise = matrix.diagonal().sqrt().view(shape)
        if field.inputs.joint:
            return JointLikelihood(field, spread, noise, discrepancy, matrix, Traits(model).error_correlation())
        return Likelihood(field, spread, noise, discrepancy, matrix)

    @property
    def is_coupled(self) -> bool:
        """Whether it takes all the emulator's draws as one, since their disagreement is part of the joint error."""
        return self._correlation is not None

    def _coupled(self, each: Tensor, particles: Tensor) -> Tensor:
        """[N, ..., r, f, r, f], from each error's own covariance [N, ..., r, f, f]."""
        assert self._correlation is not None
        size = (2 * ERROR_SIZE * particles[..., -1, None, None, None]).exp()
        return coupling.joint_covariance(size * each, self._correlation)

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
        mean, covariance = _moments(draw, self.field.points(self.parameters(particles), x))
        covariance = covariance + self._other_errors(particles, x)
        if self._covariance is not None:
            covariance = covariance + torch.nn.functional.pad(self._covariance, (0, x.shape[-2] - self.count) * 2)
        size = torch.maximum(covariance.diagonal(dim1=-2, dim2=-1).amax(-1, keepdim=True), self._spread**2)[..., None]
        return mean, linalg.cholesky(covariance / size.clamp_min(TINY), 1e-14)[0] * size.sqrt()

    def _other_errors(self, particles: Tensor, x: Tensor) -> Tensor:
        """[N, *model batch, m, m], the covariance of any discrepancy and of any independent noise."""
        noise = self.noise(particles).square() * (self._covariance is None)
        total = torch.nn.functional.pad(noise, (0, x.shape[-2] - noise.shape[-1])).diag_embed()
        return total + self._discrepancy(particles, x) if "amplitude" in self._scales else total

    def _discrepancy(self, particles: Tensor, x: Tensor) -> Tensor:
        """Its covariance among the settings x."""
        domain = self.field.known_domain
        width = domain.transformed_box.diff(dim=-2)
        unit = domain.topology.spread(domain.transform(x) / width.masked_fill(width == 0, 1))
        unit = self.field.inputs.for_model(unit)
        distance = (unit[..., None, :] - unit[..., None, :, :]).square().sum(-1) / max(1, domain.size)
        amplitude, length = (self.scale(particles, name)[..., None] for name in ("amplitude", "lengthscale"))
        return amplitude.square() * (-distance / (2 * length.square())).exp()

    @property
    def _measured(self) -> Tensor:
        return self.field.y

    def _whiten(self, mean: Tensor, root: Tensor) -> Tensor:
        count = self._measured.shape[-1]
        residual = (self._measured - mean[..., :count])[..., None]
        return torch.linalg.solve_triangular(root[..., :count, :count], residual, upper=False)[..., 0]

    def _log_density(self, draw: Draws, particles: Tensor) -> Tensor:
        mean, root = self._reality(draw, particles, self.field.x)
        return -(self._whiten(mean, root).square().sum(-1) + linalg.log_determinant(root)) / 2

    def log_density(self, draw: Draws, particles: Tensor) -> Tensor:
        """[N, ...]."""
        value = self._log_density(draw, particles)
        return value.sum(-1) if self.field.inputs.joint else value  # Only an older pickle's outputs are apart.

    def misfit(self, draw: Draws, particles: Tensor) -> Tensor:
        """[N, ...], a χ² variable with `count` degrees of freedom at the truth."""
        return self._whiten(*self._reality(draw, particles, self.field.x)).square().sum(-1)

    def sample(self, draw: Draws, particles: Tensor, x: Tensor, random: Random) -> Tensor:
        """[N, *model batch, m], the real system at settings x, given the field data."""
        mean, root = self._reality(draw, particles, torch.cat([self.field.x, x], -2))
        known = self._whiten(mean, root)
        normal = torch.cat([known, random.normal(*mean.shape[:-1], mean.shape[-1] - known.shape[-1])], -1)
        return (mean + (root @ normal[..., None])[..., 0])[..., known.shape[-1] :]


class JointLikelihood(Likelihood):
    """That of several outputs, whose errors go together. Their values lie setting by setting, all outputs at each."""

    @property
    def count(self) -> int:
        return self.field.y.shape[-2:].numel()

    def _reality(self, draw: Draws, particles: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, each = _moments(draw, self.field.points(self.parameters(particles), x))
        outputs, measured = self.field.y.shape[-2:]
        covariance = self._coupled(each, particles) + _apart(self._other_errors(particles, x))
        if self._covariance is not None:
            covariance[..., :measured, :, :measured] += self._covariance.view(outputs, measured, outputs, measured)
        size = torch.maximum(torch.einsum("...aiai->...ai", covariance).amax(-1, keepdim=True), self._spread**2)
        size = size.clamp_min(TINY).sqrt().expand_as(mean).mT.flatten(-2)[..., None]
        covariance = covariance.transpose(-4, -3).mT.flatten(-2).flatten(-3, -2)
        return mean.mT.flatten(-2), linalg.cholesky(covariance / size / size.mT, 1e-14)[0] * size

    @property
    def _measured(self) -> Tensor:
        return self.field.y.mT.flatten(-2)

    def log_density(self, draw: Draws, particles: Tensor) -> Tensor:
        return self._log_density(draw, particles)

    def sample(self, draw: Draws, particles: Tensor, x: Tensor, random: Random) -> Tensor:
        return super().sample(draw, particles, x, random).unflatten(-1, (x.shape[-2], -1)).mT


def _apart(each: Tensor) -> Tensor:
    """[..., r, f, r, f], of independent errors with the covariances [..., r, f, f]."""
    return each[..., None, :] * linalg.identity(each[..., 0, 0])[:, None, :, None]


def as_covariance(value: ArrayLike, size: int, device: torch.device) -> Tensor:
    matrix = data.as_tensor(value, "noise_covariance", device).detach()
    if matrix.shape != (size, size):
        raise ValueError(
            f"noise_covariance has shape {list(matrix.shape)}, and must be [{size}, {size}]: a row for each point of a "
            "curve, or for each measurement, with those of the first output first."
        )
    data.require_finite(matrix, "noise_covariance", "Give finite numbers.")
    std = matrix.diagonal().clamp_min(TINY).sqrt()
    correlation = matrix / std / std[:, None]
    if not torch.allclose(correlation, correlation.T, atol=1e-6) or torch.linalg.eigvalsh(correlation)[0] < -1e-9:
        raise ValueError("noise_covariance must be symmetric, with no negative eigenvalue. Check its correlations.")
    return (matrix + matrix.T) / 2


def _moments(draws: Draws, points: Tensor) -> tuple[Tensor, Tensor]:
    """The mean [..., f] and the covariance [..., f, f] of their mixture."""
    if draws.weights.shape[-1] == 1:
        return draws.moments(points)[0][..., 0, :], draws.covariance(points)[..., 0, :, :]
    prediction = draws.predict(points)
    covariance = prediction.variance[..., None] if points.shape[-2] == 1 else prediction.covariance()
    return prediction.mean, covariance


class CurveLikelihood(Likelihood):
    """That of measured curves. The draws are of the field's components, and u is [N, ..., Q, f]."""

    def __init__(
        self, curves: MeasuredCurves, noise_std: ArrayLike | None, covariance: ArrayLike | None, discrepancy: bool
    ) -> None:
        noise = None if noise_std is None else curves.deviation(noise_std, "noise_std")
        matrix = None if covariance is None else as_covariance(covariance, curves.y.shape[-1], curves.y.device)
        noise = noise if matrix is None else matrix.diagonal().sqrt().expand_as(curves.y)
        super().__init__(curves.field, curves.size, noise, discrepancy, correlation=curves.correlation)
        self._shape = curves.y.shape
        self._centre = curves.model.centre
        self._shapes = curves.shapes(discrepancy=discrepancy)
        self._data = curves.reduce(self._shapes, None if noise is None else noise.square(), matrix)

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
        """The mean of u at the settings x, and its covariance [N, ..., Q, f, Q, f]."""
        mean, each = _moments(draw, self.field.points(self.parameters(particles), x)[..., None, :, :])
        waves = WAVES * ("amplitude" in self._scales)
        others = self._shapes.shape[-2] - mean.shape[-2]
        each = torch.cat([each, linalg.identity(mean).expand(*mean.shape[:-2], others - waves, -1, -1)], -3)
        covariance = self._coupled(each, particles) if self.is_coupled else _apart(each)
        if waves:
            order = torch.arange(waves, device=x.device)
            spectrum = (-(math.pi * order * self.scale(particles, "lengthscale") / 2).square() / 2).softmax(-1)
            covariance = torch.nn.functional.pad(covariance, (0, 0, 0, waves) * 2)
            own = _apart(spectrum[..., None, None] * self._discrepancy(particles, x)[..., None, :, :])
            covariance[..., -waves:, :, -waves:, :] = own
        return torch.nn.functional.pad(mean, (0, 0, 0, others)), covariance

    def _root(self, covariance: Tensor, particles: Tensor) -> Tensor:
        """Of the covariance of all the reduced measurements."""
        mixing = self._data.mixing
        f = mixing.shape[-3]
        joint = torch.einsum("...iac,n...ciej,...jbe->n...iajb", mixing, covariance[..., :f, :, :f], mixing)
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
        flat = covariance.flatten(-2).flatten(-3, -2)
        size = flat.diagonal(dim1=-2, dim2=-1).clamp_min(TINY**0.5).sqrt()[..., None]
        lower = linalg.cholesky(flat / size / size.mT, 1e-12)[0] * size
        u = mean + (lower @ random.normal(*flat.shape[:-1], 1)).view(mean.shape)
        miss = self._residual(u)
        miss = miss + self._sigma(particles) * random.normal(*miss.shape)
        solved = torch.cholesky_solve(miss[..., None], self._root(covariance, particles))
        mixing = self._data.mixing
        pull = torch.einsum("...iac,n...ia->n...ci", mixing, solved[..., 0].unflatten(-1, mixing.shape[-3:-1]))
        u = u + torch.einsum("...ciej,...ej->...ci", covariance[..., : pull.shape[-1]], pull)
        return self._centre[..., None, :] + torch.einsum("n...cm,...ck->n...mk", u[..., -x.shape[-2] :], self._shapes)
