"""Where the inputs of an analysis lie outside the range of the runs."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchshp.alerts import warn
from torchshp.models.surrogate import Surrogate
from torchshp.space.encoding import span
from torchshp.space.kinds import Category, Periodic, Real

_MUCH = 0.01
_MUCH_BELOW_ZERO = 0.001  # for an input on the log scale
_LEAST_MARGIN = 0.05


def is_outside(model: Surrogate, x: Tensor, margin: Tensor | float = 0.0) -> Tensor:
    """Marks the entries of points [..., m, d] that are beyond the runs by more than a `margin` of their range."""
    least, greatest = span(model.x, model.mask).split(1, -2)
    is_log = _is_log(model)
    factor = (greatest / least) ** margin
    step = margin * (greatest - least + 1e-5 * greatest.abs())
    lower = torch.where(is_log, least / factor, least - step)
    upper = torch.where(is_log, greatest * factor, greatest + step)
    marks = (x < lower) | (x > upper)
    for column, kind in enumerate(model.space.values()):
        if isinstance(kind, Periodic):
            marks[..., column] = False
        elif isinstance(kind, Category):  # A level is outside if no run has it.
            levels = torch.arange(len(kind.levels), device=x.device)
            is_run = ((model.x[..., column, None] == levels) & model.mask[..., None]).any(-2, keepdim=True)
            marks[..., column] = ~((x[..., column, None] == levels) & is_run).any(-1)
    return marks


def warn_of_mass_outside(model: Surrogate, x: Tensor, columns: Iterable[int]) -> None:
    """For an even sample [..., m, d] of the inputs. A design stops a little short of its box, which is allowed for."""
    runs = model.mask.sum(-1)[..., None, None].to(x.dtype)
    shares = (is_outside(model, x, (2 / runs).clamp_min(_LEAST_MARGIN)) & (runs > 2)).to(x.dtype).mean(-2)
    below_zero = ((x <= 0) & _is_log(model)).to(x.dtype).mean(-2)
    shares = shares * ((shares > _MUCH) | (below_zero > _MUCH_BELOW_ZERO))
    found = list(zip(model.space, shares.reshape(-1, x.shape[-1]).amax(0).tolist(), strict=True))
    if named := [f"{100 * found[j][1]:.3g}% of {found[j][0]!r}" for j in columns if found[j][1]]:
        warn(
            f"Some of the inputs' probability lies well outside the range of the runs: {', '.join(named)}. The answer "
            "rests on extrapolation there. Check the units, narrow the distribution or the bounds, or make runs there."
        )


def _is_log(model: Surrogate) -> Tensor:
    return model.mask.new_tensor([isinstance(kind, Real) and kind.log for kind in model.space.values()])
