"""The SIR epidemic of Wang et al. (2008), section 4.3.

The inputs are the recovery rate, growth rate, carrying capacity, probability of inheriting resistance, natural
death rate, contraction rate and disease death rate. The outputs are the mean numbers of susceptible, infected and
resistant individuals over ten units of time. The paper gives no initial state: (90, 5, 0) is our assumption.
"""

from functools import partial

import torch
from torch import Tensor

from torchshp.problems.problem import Problem

_HORIZON = 10.0
_STEPS = 400
_LOWER = (0.1, 0.3, 95, 0.09, 0.1, 0.1, 0.3)
_UPPER = (0.3, 1.7, 100, 0.11, 0.3, 0.3, 1.7)


def _averages(x: Tensor) -> Tensor:
    recovery, growth, capacity, inherited, death, contraction, mortality = x.movedim(-1, 0).contiguous()
    removal = death + mortality + recovery

    def rate(state: Tensor) -> Tensor:
        susceptible, infected, resistant = state
        total = susceptible + infected + resistant
        fertility = growth * (1 - total / capacity)
        born_resistant = fertility * inherited * resistant
        infections = contraction * susceptible * infected
        return torch.stack(
            [
                fertility * total - born_resistant - death * susceptible - infections,
                infections - removal * infected,
                born_resistant - death * resistant + recovery * infected,
            ]
        )

    state = torch.stack([torch.full_like(death, size) for size in (90.0, 5.0, 0.0)])
    integral = torch.zeros_like(state)
    for step in range(_STEPS):
        # Classical Runge-Kutta, on a mesh that is finest during the first outbreak.
        h = _HORIZON * (2 * step + 1) / _STEPS**2
        k1 = rate(state)
        k2 = rate(state + h / 2 * k1)
        k3 = rate(state + h / 2 * k2)
        k4 = rate(state + h * k3)
        integral = integral + h * (state + h / 6 * (k1 + k2 + k3))
        state = state + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return integral / _HORIZON


def _average(compartment: int, x: Tensor) -> Tensor:
    return _averages(x)[compartment]


sir = Problem("sir", _averages, _LOWER, _UPPER)
"""All three outputs, as [3, ..., n]: a batch that a model takes as it is."""
sir_susceptible = Problem("sir_susceptible", partial(_average, 0), _LOWER, _UPPER)
sir_infected = Problem("sir_infected", partial(_average, 1), _LOWER, _UPPER)
sir_resistant = Problem("sir_resistant", partial(_average, 2), _LOWER, _UPPER)
