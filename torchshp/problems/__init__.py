"""Test simulators with their bounds, batched and differentiable."""

from torchshp.problems.epidemic import sir, sir_infected, sir_resistant, sir_susceptible
from torchshp.problems.functions import (
    asymptotes,
    borehole,
    bump,
    currin,
    curved,
    curved_8d,
    damped_cosine,
    ishigami,
    ridges,
    sine_ramp,
    xiong,
)
from torchshp.problems.problem import Problem

PROBLEMS: dict[str, Problem] = {
    problem.name: problem
    for problem in (
        *(sine_ramp, damped_cosine, xiong, bump, currin, ridges, asymptotes, curved, ishigami, curved_8d, borehole),
        *(sir_susceptible, sir_infected, sir_resistant),
    )
}
"""Every problem of one output, by name."""

__all__ = [
    "PROBLEMS",
    "Problem",
    "asymptotes",
    "borehole",
    "bump",
    "currin",
    "curved",
    "curved_8d",
    "damped_cosine",
    "ishigami",
    "ridges",
    "sine_ramp",
    "sir",
    "sir_infected",
    "sir_resistant",
    "sir_susceptible",
    "xiong",
]
