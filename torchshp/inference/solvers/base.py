"""The interface between the statistics and the linear algebra.

A new solver defines `Solver.factorise`, and a `Factor` with `whiten` and `whiten_transposed`. All else has a default
that follows from those, and is there to be made quicker.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchshp.inference.problem.observations import Observations
from torchshp.inference.problem.structure import Structure
from torchshp.kernels.values import Values
from torchshp.numerics.batch import Rows
from torchshp.numerics.elementary import EPSILON


@dataclass
class Factor(Rows):
    """All that the rest of the code knows of R = LLᵀ, where L need not be triangular.

    It does not depend on the latent, so one serves every Newton step and every draw.
    """

    log_determinant: Tensor  # [K]
    nugget: Tensor  # [K]: all that was added to the diagonal

    def whiten(self, vectors: Tensor) -> Tensor:
        """L⁻¹ times each of the vectors [K, ..., n]."""
        raise NotImplementedError

    def whiten_transposed(self, vectors: Tensor) -> Tensor:
        """L⁻ᵀ times each of the vectors [K, ..., n]."""
        raise NotImplementedError

    def whiten_columns(self, matrix: Tensor, active: Tensor | None) -> Tensor:
        """L⁻¹ times matrices [K, n, M], of whose rows only those that `active`, [K, n], marks count."""
        return self.whiten(matrix.mT if active is None else matrix.mT * active[:, None]).mT

    def inverse_root(self, n: int) -> Tensor:
        """[K, n, n]: L⁻¹."""
        identity = torch.eye(n, dtype=self.nugget.dtype, device=self.nugget.device)
        return self.whiten(identity.expand(len(self.nugget), n, n)).mT

    def precision_diagonal(self, n: int) -> Tensor:
        """[K, n]: the diagonal of Q."""
        return self.inverse_root(n).square().sum(-2)

    def precision_and_matrix(self, n: int) -> tuple[Tensor, Tensor]:
        """Q and R, each [K, n, n]."""
        root = self.inverse_root(n)
        precision = root.mT @ root
        return precision, torch.linalg.inv_ex(precision)[0]

    def coupling(self, loading: Tensor) -> Tensor:
        """[K, J, J]: A (Q ⊙ R) Aᵀ."""
        precision, matrix = self.precision_and_matrix(loading.shape[-1])
        return loading @ (precision * matrix) @ loading.mT

    def lean(self) -> "Factor":
        """Without what only a fit needs."""
        return self


class Interpolated(NamedTuple):
    """With k the correlations between the rows and M new points."""

    values: Tensor  # [K, r, M]: kᵀQu, for each of r vectors u
    explained: Tensor  # [K, M]: kᵀQk
    link: tuple[Tensor, ...]  # each [K, ·, M]: what `Interpolator.error_covariance` needs


@dataclass
class Interpolator(Rows):
    """Simple kriging of Z at new points, from all the rows."""

    factor: Factor

    def store(self, vectors: Tensor, transform: Tensor, whitened: Tensor) -> Tensor:
        """The vectors `transform @ vectors`, of which `whitened` is L⁻¹ times, in the form that `krige` takes."""
        return whitened

    def whitened(self, stored: Tensor) -> Tensor:
        """L⁻¹ times vectors in that form."""
        return stored

    def krige(
        self, stored: Tensor, structure: Structure, observations: Observations, values: Values, x: Tensor
    ) -> Interpolated:
        """The vectors `stored`, [K, r, n], at points [K, M, d]."""
        whitened = self.whiten_cross(structure.cross(values, observations, x), observations)
        return Interpolated(stored @ whitened, whitened.square().sum(1), (whitened,))

    def krige_values(
        self, stored: Tensor, structure: Structure, observations: Observations, values: Values, x: Tensor
    ) -> Tensor:
        """The `values` of `krige` alone, which need no solve for each point."""
        return self.dual(stored, observations) @ structure.cross(values, observations, x)

    def dual(self, stored: Tensor, observations: Observations) -> Tensor:
        """Q times vectors in the stored form, with zeros on the rows that do not count."""
        return self.factor.whiten_transposed(self.whitened(stored)) * observations.active[:, None]

    def whiten_cross(self, between: Tensor, observations: Observations) -> Tensor:
        """L⁻¹k, for correlations [K, n, M] with the rows."""
        return self.factor.whiten_columns(between, None if observations.complete else observations.active)

    def error_covariance(self, prior: Tensor, first: tuple[Tensor, ...], second: tuple[Tensor, ...]) -> Tensor:
        """[K, E, m, m′], of the kriging errors, from the `prior` correlations and two links, each [K, ·, E, m]."""
        return (first[0].permute(0, 2, 3, 1) @ second[0].transpose(1, 2).neg()).add_(prior)

    def require_exact(self) -> None:
        """Refuse, unless `whiten_cross` is available."""

    def floats_per_point(self, rows: int, knots: int, inputs: int) -> int:
        """Roughly the memory for one θ and one new point, if each correlation needs room for `inputs` inputs."""
        return (rows + knots) * (3 + 6 * inputs)


@dataclass
class Solver(Rows):
    """A way to factorise R. Any tensor that it holds has a row for each member."""

    adds_noise: ClassVar[bool] = False
    """Whether it adds measurement noise, which makes the factor depend on the latent."""
    is_exact: ClassVar[bool] = True
    """One that is not defines `calibration`."""

    @property
    def has_closed_gradient(self) -> bool:
        """Whether its factor is the plain dense one, for which the likelihood's derivative by R is written out."""
        return False

    def factorise(
        self, structure: Structure, observations: Observations, theta: Tensor, nugget: Tensor, loading: Tensor
    ) -> Factor:
        """The factor at θ with `nugget`, [K], on the diagonal. `loading` is the one that `coupling` will be given."""
        raise NotImplementedError

    def interpolator(
        self, structure: Structure, observations: Observations, theta: Tensor, factor: Factor
    ) -> Interpolator:
        return Interpolator(factor.lean())

    def calibration(
        self, structure: Structure, observations: Observations, theta: Tensor, nugget: Tensor, z: Tensor
    ) -> Tensor:
        """[K]: the factor on spreads that makes up for an approximation. `z`, [K, n], is Z at the runs over σ̂."""
        raise NotImplementedError

    def least_nugget(self, observations: Observations) -> Tensor:
        """[B]: about the smallest nugget with which it can factorise."""
        return EPSILON * observations.size

    def new_noise(self, structure: Structure, observations: Observations, values: Values) -> Tensor | None:
        """[K]: the variance over σ² of the measurement noise in a new observation, if there is any."""
        return None

    def excess_noise(self, structure: Structure, values: Values) -> Tensor | None:
        """[K, n]: how far each row's noise, over σ², exceeds that of a new observation there, if the two differ."""
        return None

    def measuring_by(self, metric: Tensor, observations: Observations) -> Self:
        """The solver for a response whose inputs matter in proportion to `metric`, [B, 1, d]."""
        return self

    def floats(self, structure: Structure, observations: Observations, draws: int) -> int:
        """Roughly the memory that the factor of one θ needs."""
        return observations.active.shape[1] ** 2 * floats_per_pair(structure, observations)


def floats_per_pair(structure: Structure, observations: Observations) -> int:
    """Roughly the memory for one entry of R and its derivative."""
    if observations.has_gradients:
        return 60
    return 14 if structure.correlation.works_in_place else 8 * observations.x.shape[2] + 12


def isolate_inactive(correlation: Tensor, nugget: Tensor, observations: Observations) -> Tensor:
    """The correlation, changed so that with the nugget added it is the identity on the rows that do not count."""
    if observations.complete:
        return correlation
    active = observations.active
    correlation = correlation * (active[:, :, None] * active[:, None])
    correlation.diagonal(dim1=-2, dim2=-1).add_((1 - active) * (1 - nugget[:, None]))
    return correlation
