"""Points spread evenly over what a space's linear constraints leave, which can be far too thin to hit by chance."""

from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from torchshp.space.domain import Domain
from torchshp.space.kinds import Integer, Real
from torchshp.space.linear import Polytope

_STEPS = 100  # and 30 more for each input that is constrained
_DECADES = ((-1.3, 0.0), (-5.0, -0.5))  # of a step along a difference, and of a random one


def within_constraints(unit: Tensor, domain: Domain, rng: np.random.Generator) -> Tensor:
    """As many points of the unit cube as the evenly spread `unit`, [m, d], whose runs meet one member's constraints.

    They are the ends of Metropolis chains that move by each other's differences, and so take on the region's shape. An
    input that an equality ties is spread evenly on its own scale, even if it is declared with a log scale.
    """
    polytope = domain.polytope
    assert polytope is not None
    tied = {j: Real(*domain.box[:, j].tolist()) for j in polytope.is_tied.nonzero()[:, 0].tolist()}
    plain = replace(domain, kinds={**domain.kinds, **tied}, assumed_log=None, conditions=())
    is_involved = (polytope.matrix != 0).any(0)

    def settled(trial: Tensor) -> tuple[Tensor, Tensor]:
        x = polytope.projected(plain.from_unit(trial))
        trial = torch.where(polytope.is_tied, plain.to_unit(x), trial)
        return trial, polytope.holds(x) & ((trial >= 0) & (trial <= 1)).all(-1)

    starts, is_inside = settled(unit)
    if not is_inside.any():
        starts, is_inside = settled(plain.to_unit(_deepest(polytope, domain)))
    if not is_inside.any():
        raise ValueError(f"No run within the bounds meets the constraints {list(domain.constraints)}. Correct them.")
    chains = starts[is_inside][torch.arange(len(unit), device=unit.device) % int(is_inside.sum())]
    for _ in range(_STEPS + 30 * int(is_involved.sum())):
        size, jitter = (unit.new_tensor(10 ** rng.uniform(*ends, (len(unit), 1))) for ends in _DECADES)
        difference = (chains - chains.roll(1, 0))[torch.as_tensor(rng.permutation(len(unit)), device=unit.device)]
        step = size * difference * unit.new_tensor(rng.choice([-1, 1], (len(unit), 1)))
        raw = chains + step + jitter * unit.new_tensor(rng.standard_normal(unit.shape)) * is_involved
        trial, is_inside = settled(raw)
        chains = torch.where((is_inside & ((raw >= 0) & (raw <= 1)).all(-1))[:, None], trial, chains)
    return torch.where(is_involved, domain.to_unit(plain.from_unit(chains)), unit)


def _deepest(polytope: Polytope, domain: Domain) -> Tensor:
    """[1, d], the point with the most slack in the constraints and the bounds, by mixed-integer linear programming."""
    matrix, limits, is_equality, box = (
        each.cpu().numpy() for each in (polytope.matrix, polytope.limits, polytope.is_equality, domain.box)
    )
    width, unit = box[1] - box[0], np.eye(domain.size)
    slack = width * ~polytope.is_stepped.cpu().numpy()
    constraints = [
        scipy.optimize.LinearConstraint(
            np.c_[matrix, abs(matrix) @ width * ~is_equality], np.where(is_equality, limits, -np.inf), limits
        ),
        scipy.optimize.LinearConstraint(
            np.r_[np.c_[unit, slack], np.c_[-unit, slack]], -np.inf, np.r_[box[1], -box[0]]
        ),
    ]
    is_whole = [isinstance(domain.kinds.get(j), Integer) for j in range(domain.size)]
    ends = scipy.optimize.Bounds([*box[0], 0], [*box[1], 1])
    found = scipy.optimize.milp(
        [0] * domain.size + [-1], constraints=constraints, integrality=[*is_whole, False], bounds=ends
    )
    return domain.box.new_tensor(box[:1] if found.x is None else found.x[None, :-1].clip(*box))
