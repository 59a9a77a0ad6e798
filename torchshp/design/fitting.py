"""From the user's description of a model to a fitted one."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchshp.models.emulator import Emulator
from torchshp.models.traits import Traits

Recipe = Callable[..., Emulator]
"""Called as `recipe(x, y, mask=, bounds=, seed=)`: `emulate`, a model's class, a partial of one, or any function."""


def fitted(recipe: Recipe, x: Tensor, y: Tensor, **options: Any) -> Emulator:
    """The recipe's model. It is fitted here if its parameters are still those that a new model starts with."""
    model = recipe(x, y, **options)
    if not isinstance(model, Emulator):
        raise TypeError(f"The model's function returned {type(model).__name__}. It must return the model itself.")
    if not model.is_fitted:
        model.fit()
    return model


def refitted(last: Emulator, recipe: Recipe, x: Tensor, y: Tensor, **options: Any) -> Emulator:
    """As `fitted`, with the search started from `last`, which is the model of the first of these runs."""
    known = last.y.shape[-1]
    supplied = {}
    if Traits(last).noise.is_known or Traits(last).grad is not None:  # Only the recipe knows these for the new runs.
        fresh = recipe(x, y, **options)
        if fresh.is_fitted:
            return fresh
        noise, grad = Traits(fresh).noise.variances, Traits(fresh).grad
        supplied["noise"] = None if noise is None else noise[..., known:]
        supplied["grad"] = None if grad is None else grad[..., known:, :]
    model = last.condition(x[..., known:, :], y[..., known:], mask=options["mask"][..., known:], **supplied)
    model.fit(warm_start=True)
    return model


def require_recipe(recipe: Recipe) -> Recipe:
    if isinstance(recipe, Emulator) or not callable(recipe):
        raise TypeError(
            f"A model is given here by what makes it, and not as a {type(recipe).__name__}: pass torchshp.emulate, "
            'torchshp.SHPModel, or functools.partial(torchshp.GPModel, kernel="gaussian").'
        )
    return recipe
