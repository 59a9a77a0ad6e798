"""`Latent.linearise` for compiled loops, at one θ."""

from typing import NamedTuple, Self

import numpy as np
from numpy import ndarray

from torchshp.inference.problem.latent import KNOT_JITTER, KnotLatent, Latent, LinearLatent
from torchshp.inference.problem.observations import Observations
from torchshp.kernels.compiled import NO_KERNEL, CompiledKernel, coordinates, cross, features_of
from torchshp.numerics import jit, matrices
from torchshp.numerics.jit import inner
from torchshp.numerics.loops import add_multiple, combine, dot, square
from torchshp.numerics.matrices import GENERAL, LEFT_LOWER, LEFT_TRANSPOSED, RIGHT_UPPER, product


class CompiledLatent(NamedTuple):
    kernel: CompiledKernel  # It has no features if the latent is linear, or absent.
    knots: ndarray  # [B, J, coordinates]. For a linear latent, each row's weights on the centred coordinates.
    used: ndarray  # [B, J]
    tau: int  # τ's entry of θ. Those of the kernel follow it.
    greatest_tau: float

    @classmethod
    def of(cls, latent: Latent, observations: Observations) -> Self | None:
        """For one that can `linearise`. None if it is of full rank."""
        topology = observations.topology
        members, _, inputs = observations.x.shape
        if not isinstance(latent, KnotLatent):
            return cls(NO_KERNEL, np.zeros((members, 0, 0)), np.zeros((members, 0)), 0, 0.0)
        if isinstance(latent, LinearLatent):
            kernel: CompiledKernel | None = NO_KERNEL
            knots = jit.as_array(latent.directions(topology))
        else:
            kernel = latent.correlation.compile(latent.layout.slices, inputs)
            knots = coordinates(topology, latent.knots)
        if kernel is None or latent.leaves_variance:
            return None
        greatest = float(latent.layout.constraints["latent.raw_tau"].upper_bound)
        return cls(kernel, knots, jit.as_array(latent.used), latent.layout.slices["latent.raw_tau"].start, greatest)


class Loading(NamedTuple):
    at_runs: ndarray  # [J, n]: A
    half_tau: float
    # The rest are empty unless it has a kernel.
    root: ndarray  # [J, J]: L⁻ᵀ, of the knots' correlations
    features: ndarray  # [f, n + J], of the runs and then the knots
    between: ndarray  # [J, n + J]: the knots' correlations with those


@inner
def loading(latent: CompiledLatent, member: int, theta: ndarray, x: ndarray, active: ndarray) -> Loading:
    knots, used = latent.knots[member], latent.used[member]
    size, n = len(knots), len(x)
    half_tau = latent.greatest_tau / 2 / (1 + np.exp(-theta[latent.tau]))
    none = np.empty((0, 0))
    if not len(latent.kernel.features):
        at_runs = np.zeros((size, n))
        for j in range(size):
            for c in range(x.shape[1]):
                for i in range(n if knots[j, c] else 0):
                    at_runs[j, i] += half_tau * knots[j, c] * (x[i, c] - 0.5) * active[i]
        return Loading(at_runs, half_tau, none, none, none)

    points = matrices.resized(x, n + size, x.shape[1])
    matrices.add(points[n:], 1.0, knots)
    u = features_of(latent.kernel, theta, points, n + size)
    between = cross(latent.kernel, theta, features_of(latent.kernel, theta, knots, size), u)
    for j in range(size):
        for i in range(n + size):
            between[j, i] *= used[j] * (active[i] if i < n else used[i - n])
    among = _of_knots(between)
    for j in range(size):
        among[j, j] = 1.0
    root = matrices.invert_upper(matrices.cholesky(among, KNOT_JITTER))
    at_runs = np.zeros((size, n))
    matrices.add(at_runs, half_tau, product(root, between, LEFT_TRANSPOSED | LEFT_LOWER))
    return Loading(at_runs, half_tau, root, u, between)


@inner
def _of_knots(rows: ndarray) -> ndarray:
    """The last J columns."""
    result = np.zeros((len(rows), len(rows)))
    for j in range(len(rows)):
        add_multiple(result[j], 1.0, rows[j, rows.shape[1] - len(rows) :])
    return result


@inner
def _tangent(kernel: CompiledKernel, entry: int, found: Loading) -> ndarray:
    """The derivative of A by the log lengthscale that is that entry of θ."""
    size, n = found.at_runs.shape
    u = found.features
    squares = np.zeros((size, n + size))
    for c in range(len(u)):
        for j in range(size if kernel.features[c].lengthscale == entry else 0):
            own = u[c, n + j]
            for i in range(n + size):
                squares[j, i] += 2 * square(u[c, i] - own)
    changes = product(found.root, matrices.times(squares, found.between), LEFT_TRANSPOSED | LEFT_LOWER)
    turn = product(_of_knots(changes), found.root, RIGHT_UPPER)
    result = np.zeros((size, n))
    matrices.add(result, found.half_tau, changes)
    matrices.add(result, -0.5, product(turn, found.at_runs, GENERAL))
    return result


@inner
def add_sensitivities(
    latent: CompiledLatent, theta: ndarray, found: Loading, by_loading: ndarray, mode: ndarray, gradient: ndarray
) -> ndarray:
    """Add the latent's entries to the gradient, and return how each shifts h."""
    shifts = np.zeros((len(theta) - latent.tau, by_loading.shape[1]))
    for entry in range(latent.tau, len(theta)):
        tangent = found.at_runs if entry == latent.tau else _tangent(latent.kernel, entry, found)
        factor = 1 / (1 + np.exp(theta[entry])) if entry == latent.tau else 1.0
        for j in range(len(tangent)):
            gradient[entry] += factor * dot(tangent[j], by_loading[j])
        add_multiple(shifts[entry - latent.tau], factor, combine(mode, tangent))
    return shifts
