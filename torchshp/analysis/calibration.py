"""Bayesian calibration, after Kennedy and O'Hagan: field data = simulator(x, parameters) + discrepancy(x) + noise.

Given one draw of the emulator's own parameters, the simulator and the discrepancy are integrated out as normal vectors.
Each of a few such draws has its own sampler and an equal share of the result, so the field data never retune the
emulator. For a curve or for joint outputs the draws are taken together, with the correlations of their held-out errors.
"""

import math

import torch
from scipy import stats
from torch import Tensor

from torchshp import data
from torchshp.alerts import warn
from torchshp.analysis.estimate import Estimate
from torchshp.analysis.field import Field, Parameters
from torchshp.analysis.inputs import Inputs
from torchshp.analysis.likelihoods import CurveLikelihood, Likelihood
from torchshp.analysis.measured_curves import MeasuredCurves
from torchshp.analysis.noise import outcomes
from torchshp.analysis.tempering import sample_posterior
from torchshp.analysis.unknown import blank
from torchshp.data import ArrayLike
from torchshp.design.suggestion import in_turn, suggest
from torchshp.models.results.draws import Draws
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.numerics.elementary import Random

_SAMPLERS = 8
_FEWEST_ROWS = 20
_STREAM = 67
_Likelihood = Likelihood  # Older pickles know it by this name.


class Calibration:
    """The posterior of a simulator's parameters, given field data.

    Attributes:
        parameters: [..., p], in the order that they were named. Its `draws` are the posterior sample.
        noise_std: [..., f], the standard deviation of each measurement, as given or as estimated.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        draws: list[Draws],
        particles: Tensor,
        level: float,
        seed: int,
        model: Surrogate | None = None,
    ) -> None:
        self._model = model
        self._likelihood = likelihood
        self._draws = draws
        self._particles = particles
        self._level = level
        self._seed = seed
        self.parameters = self._estimate(likelihood.parameters(particles.flatten(0, 1))[..., 0, :])
        self.noise_std = self._estimate(likelihood.noise(particles.flatten(0, 1)))

    def _estimate(self, draws: Tensor) -> Estimate:
        return blank(Estimate.of(draws, self._level), _is_unknown(self._likelihood, self._draws[0], self._particles[0]))

    @torch.no_grad()
    def predict(self, x_new: ArrayLike | None = None) -> Estimate:
        """The real system, [..., m], at settings like those of `x_field`: with the discrepancy, and without noise.

        If the calibration was `noisy` it is one new run, with its scatter and still without the error of measurement.
        For a field it is [..., m, k], and with no `x_new` it is at the settings of the measured curves.
        """
        x = self._likelihood.settings(x_new)
        random = Random(self._seed, _STREAM + 1, x.device)
        pairs = zip(self._draws, self._particles, strict=True)
        return self._estimate(torch.cat([self._likelihood.sample(*pair, x, random) for pair in pairs]))

    def suggest(self, count: int = 1, *, seed: int = 0) -> Tensor:
        """The runs, [..., count, d], that would most lower the emulator's variance where the parameters may be.

        Make them, fit again and calibrate again. They help while the emulator's error is larger than the noise.
        """
        if (model := getattr(self, "_model", None)) is None:
            raise ValueError(
                "This calibration is from an earlier release, and does not hold its model. Calibrate again."
            )
        field = self._likelihood.field
        values = self.parameters.draws.movedim(0, -2)
        turns = torch.arange(values.shape[-2], device=values.device) % field.x.shape[-2]
        points = field.points(values, field.x[..., turns, :])
        if field.inputs.joint:
            return in_turn(model, data.require_count(count, "count"), candidates=points[..., 0, :, :], seed=seed)
        return suggest(model, points, count, seed=seed)

    def __repr__(self) -> str:
        return f"Calibration(parameters={self.parameters})"


def _is_unknown(likelihood: Likelihood, draw: Draws, particles: Tensor) -> Tensor:
    """[...], true where the emulator predicts NaN."""
    return likelihood.log_density(draw, particles[:2]).isnan().all(0)


@torch.no_grad()
def calibrate(
    model: Surrogate,
    x_field: ArrayLike | None,
    y_field: ArrayLike,
    *,
    parameters: Parameters,
    bounds: ArrayLike | None = None,
    noise_std: float | ArrayLike | None = None,
    noise_covariance: ArrayLike | None = None,
    discrepancy: bool = False,
    joint: bool = False,
    noisy: bool | None = None,
    level: float = 0.95,
    num_draws: int = 1024,
    seed: int = 0,
) -> Calibration:
    """The values of a simulator's unknown inputs that agree with measurements of the real system.

    Args:
        model: A fitted model.
        x_field: [f, c], the other inputs at each measurement, in the model's order. None if all are parameters.
        y_field: [..., f], the measurements, or a dictionary or frame of them by the outputs' names. For a field, one
            curve [k] or several [..., f, k], with NaN for a gap.
        parameters: The unknown inputs by position or name, as a list. For priors, a dictionary of scipy.stats
            distributions, a `Joint`, or a frame of samples.
        bounds: [2, d], for all inputs. A parameter with no prior is uniform between them. The default is the model's.
        noise_std: The standard deviation of the measurements, which broadcasts against `y_field` or is given by
            name. None estimates it.
        noise_covariance: In place of `noise_std`, for errors that are correlated: [f, f], or [k, k] along each curve.
            With `joint` it has a row for each measurement of each output, with those of the first output first.
        discrepancy: Let the real system differ from the simulator by a smooth function of `x_field`, and along
            the points of a field.
        joint: Take the model's last batch dimension as the outputs of one simulator, which share the parameters.
        noisy: For a model with noise, whether each measurement is like one run, or like the mean of many.
        level: The probability of the intervals.
        num_draws: About how many posterior draws.
        seed: Of every random choice.
    """
    discrepancy = data.require_flag(discrepancy, "discrepancy")
    if noise_std is not None and noise_covariance is not None:
        raise ValueError("noise_covariance holds the variances too. Leave out `noise_std`.")
    likelihood: Likelihood
    if (traits := Traits(model)).field is None:
        field = Field(model, x_field, y_field, parameters, bounds, joint)
        likelihood = Likelihood.of(model, field, noise_std, noise_covariance, discrepancy)
    else:
        curves = MeasuredCurves(traits.field, x_field, y_field, parameters, bounds, joint)
        likelihood = CurveLikelihood(curves, noise_std, noise_covariance, discrepancy)
    whole, model = model, traits.scalar
    field = likelihood.field
    level = data.require_probability(level, "level")
    seed = data.require_count(seed, "seed", 0)
    # A sampler fits a normal distribution to its particles, so with many unknowns there are fewer, larger ones.
    least = 10 * (likelihood.size - likelihood.is_coupled)
    enough = data.require_count(num_draws, "num_draws", least) // (25 * likelihood.size)
    has_draws = model.draws().weights.shape[-1] > 1
    samplers = min(_SAMPLERS, max(1, enough)) if has_draws and not likelihood.is_coupled else 1
    each = _SAMPLERS if has_draws and likelihood.is_coupled else 1
    (outcome,) = outcomes([model], noisy)
    draws = [model.draws(each, noisy=outcome.noisy, seed=_SAMPLERS * seed + k) for k in range(samplers)]
    random = Random(seed, _STREAM, field.inputs.device)
    start = random.normal(samplers, *field.inputs.bounds.shape[:-2], math.ceil(num_draws / samplers), likelihood.size)
    is_unknown = _is_unknown(likelihood, draws[0], start[0].movedim(-2, 0))

    def log_likelihood(particles: Tensor) -> Tensor:
        pairs = zip(draws, particles.movedim(-2, 1), strict=True)
        values = torch.stack([likelihood.log_density(*pair) for pair in pairs]).masked_fill(is_unknown, 0)
        weights = field.weights(torch.special.ndtr(particles[..., : len(field.parameters)]))
        return (values.movedim(1, -1) + weights.log()).contiguous()

    particles = sample_posterior(log_likelihood, start, random).movedim(-2, 1)
    misfits = torch.cat([likelihood.misfit(*pair) for pair in zip(draws, particles, strict=True)])
    misfit = float(blank(misfits.amin(0), is_unknown).nan_to_num(0.0).max())
    if misfit > stats.chi2.isf(1e-4, count := likelihood.count):
        warn(
            f"No parameters fit the field data: the best leave χ² = {misfit:.3g} for {count} measurements, so the "
            "intervals are too narrow. Check the units and bounds, raise `noise_std`, or set `discrepancy=True`."
        )
    found = Calibration(likelihood, draws, particles, level, seed, whole)
    if math.isfinite(field.inputs.resolution):
        _warn_if_few_rows(found.parameters.draws, field.inputs)
    return found


def _warn_if_few_rows(posterior: Tensor, inputs: Inputs) -> None:
    """A prior that is a sample [n, k] allows only its own rows. The posterior is [S, ..., p]."""
    for copula in inputs.copulas:
        own = posterior[..., [inputs.named.index(column) for column in copula.columns]]
        members = own.reshape(len(own), -1, own.shape[-1]).unbind(1)
        if (rows := min(len(each.unique(dim=0)) for each in members)) < min(_FEWEST_ROWS, copula.count):
            warn(
                f"The posterior rests on {rows} of the prior's samples, so its intervals are too narrow. Give more "
                "samples, or give the prior as distributions."
            )
