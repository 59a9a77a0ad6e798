"""Closed-form test functions, from Wang et al. (2008), Davis's talk (2008) and the MUCM report (2009)."""

import math

import torch
from torch import Tensor

from torchshp.problems.problem import Problem


def _sine_ramp(x: Tensor) -> Tensor:
    return 5 * x[..., 0] + 2 * torch.sin(5 * x[..., 0])


def _damped_cosine(x: Tensor) -> Tensor:
    return 2 * torch.cos(3.5 * math.pi * x[..., 0]) * torch.exp(-3 * x[..., 0])


def _xiong(x: Tensor) -> Tensor:
    shifted = x[..., 0] - 0.9
    return torch.sin(30 * shifted**4) * torch.cos(2 * shifted) + shifted / 2


def _bump(x: Tensor) -> Tensor:
    return 10 * x[..., 0] * torch.exp(-x.square().sum(-1))


def _currin(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    rational = (((2300 * a + 1900) * a + 2092) * a + 60) / (((100 * a + 500) * a + 4) * a + 20)
    return -torch.expm1(-0.5 / b.clamp_min(1e-6)) * rational


def _ridges(x: Tensor) -> Tensor:
    first, second = (25 * (x - 0.7).square()).unbind(-1)
    return 3 * x.sum(-1) + torch.exp(-first) + 1 / (1 + second)


def _asymptotes(x: Tensor) -> Tensor:
    return 100 * torch.exp(-2 * x.clamp_min(1e-6) ** -x.new_tensor([1.75, 1.5, 1.25])).sum(-1)


def _curved(x: Tensor) -> Tensor:
    a, b, c = x[..., :3].unbind(-1)
    return 4 * (a - 2 + 8 * b * (1 - b)) ** 2 + (3 - 4 * b) ** 2 + 16 * (c + 1).sqrt() * (2 * c - 1) ** 2


def _curved_8d(x: Tensor) -> Tensor:
    sums = x[..., 2:].cumsum(-1)[..., 1:]
    return _curved(x) + (torch.arange(4, 9, device=x.device) * sums.log1p()).sum(-1)


def _ishigami(x: Tensor) -> Tensor:
    a, b, c = x.unbind(-1)
    return a.sin() * (1 + 0.1 * c**4) + 7 * b.sin() ** 2


def _borehole(x: Tensor) -> Tensor:
    radius, influence, upper_flow, lower_flow, upper_head, lower_head, length, conductivity = x.unbind(-1)
    log_ratio = (influence / radius).log()
    resistance = log_ratio * (1 / upper_flow + 1 / lower_flow) + 2 * length / (radius**2 * conductivity)
    return 2 * math.pi * (upper_head - lower_head) / resistance


sine_ramp = Problem("sine_ramp", _sine_ramp, (0,), (1,))
"""5x + 2 sin 5x (MUCM, section 1.3.1)."""
damped_cosine = Problem("damped_cosine", _damped_cosine, (0,), (2,))
"""2 cos(7πx/2) exp(−3x) (the talk, slide 2)."""
xiong = Problem("xiong", _xiong, (0,), (1,))
"""A wave that slows down (the talk, slide 56, whose brackets are misprinted)."""
bump = Problem("bump", _bump, (-2, -2), (6, 6))
"""10 x₁ exp(−x₁² − x₂²), the 2-d function of Wang et al., section 4.1."""
currin = Problem("currin", _currin, (0, 0), (1, 1))
"""MUCM, equation 1.3."""
ridges = Problem("ridges", _ridges, (0, 0), (1, 1))
"""MUCM, equation 1.4."""
asymptotes = Problem("asymptotes", _asymptotes, (0,) * 3, (1,) * 3)
"""MUCM, equation 4.4."""
curved = Problem("curved", _curved, (0,) * 3, (1,) * 3)
"""MUCM, equation 4.5."""
curved_8d = Problem("curved_8d", _curved_8d, (0,) * 8, (1,) * 8)
"""MUCM, equation 4.6."""
ishigami = Problem("ishigami", _ishigami, (-math.pi,) * 3, (math.pi,) * 3)
"""Ishigami and Homma's function, with a = 7 and b = 0.1, whose Sobol indices are known exactly."""
borehole = Problem(
    "borehole",
    _borehole,
    (0.05, 100, 63070, 63.1, 990, 700, 1120, 9855),
    (0.15, 50000, 115600, 116, 1110, 820, 1680, 12045),
)
"""Water flow through a borehole (MUCM, section 1.3.3, with the factor T_u that the report omits)."""
