"""From the maximum of Laplace's approximation to that of the sampled posterior, where a training loop would end.

The expected information overstates the latent's curvature where the runs are smoother than Z expects, so the
approximation peaks at shorter lengthscales and a smaller τ. Its search also starts from a stationary fit, whose nugget
or lengthscales may already have explained the volatility away. So the prior's centre is tried too.
"""

from dataclasses import replace

import torch

from torchshp.inference.fit import small_sample, starts
from torchshp.inference.fit.fitting import Fit
from torchshp.inference.fit.search import Effort, Start, best_of, climb
from torchshp.inference.likelihood.objectives import SampledPosterior
from torchshp.numerics.batch import choose

_COARSENESS = 20  # times the first search's tolerance, since this objective is a sample and each step is dear
OVERDISPERSION = 2.0
"""Of draws of θ about a polished fit. Its posterior has long tails, and draws are pulled back where it has none."""


@torch.no_grad()
def polish(rough: Fit, effort: Effort) -> Fit:
    """With more than one start, the second comes from the prior's centre. The status stays that of `rough`."""
    problem = rough.problem
    effort = replace(effort, tolerance=_COARSENESS * effort.tolerance)
    points = [rough.theta]
    if effort.starts > 1:
        centre = Start(starts.first_guess(problem), problem.structure.zero_latent())
        points.append(small_sample.apart(problem, lambda own, rows: climb(own, centre.take(rows), effort)).point)
    sampled = replace(problem, objective=SampledPosterior(problem.structure.latent.draws))
    found = best_of(sampled, torch.stack(points, 1), rough.mode, rough.inverse_hessian, effort)
    theta = choose(found.value.isfinite(), found.point, rough.theta)
    parts = [
        problem.objective.value(problem.take(rows), theta[rows], rough.mode[rows])
        for rows in problem.pieces(len(theta))
    ]
    peak, mode = map(torch.cat, zip(*parts, strict=True))
    return replace(rough, theta=theta, mode=mode, peak=peak, rough=Start(rough.theta, rough.mode))
