"""From the user's description of a model to a fitted one."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits, require_scalar

Recipe = Callable[..., Surrogate]
"""Called as `recipe(x, y, mask=, bounds=, seed=)`: `emulate`, a model's class, a partial of one, or any function."""


def fitted(recipe: Recipe, x: Tensor, y: Tensor | dict[str, Tensor], **options: Any) -> Surrogate:
    """The recipe's model. It is fitted here if it says that it is not yet."""
    model = recipe(x, y, **options)
    if not hasattr(model, "draws"):
        raise TypeError(f"The model's function returned {type(model).__name__}. It must return the model itself.")
    traits = require_scalar(model)
    if not getattr(model, "is_fitted", True):
        traits.method("fit", "A model that is not fitted")()
    return model


def refitted(last: Surrogate, recipe: Recipe, x: Tensor, y: Tensor, **options: Any) -> Surrogate:
    """As `fitted`, with the search started from `last`, which is the model of the first of these runs."""
    known = last.y.shape[-1]
    traits = Traits(last)
    supplied = {}
    if traits.noise.is_known or traits.grad is not None:  # Only the recipe knows these for the new runs.
        fresh = recipe(x, y, **options)
        if getattr(fresh, "is_fitted", True):
            return fresh
        noise, grad = Traits(fresh).noise.variances, Traits(fresh).grad
        supplied["noise"] = None if noise is None else noise[..., known:]
        supplied["grad"] = None if grad is None else grad[..., known:, :]
    condition = traits.method("condition", "`warm_start`")
    model = condition(x[..., known:, :], y[..., known:], mask=options["mask"][..., known:], **supplied)
    model.fit(warm_start=True)
    return model


def require_recipe(recipe: Recipe) -> Recipe:
    if (hasattr(recipe, "draws") and not isinstance(recipe, type)) or not callable(recipe):
        raise TypeError(
            f"A model is given here by what makes it, and not as a {type(recipe).__name__}: pass torchshp.emulate, "
            'torchshp.SHPModel, or functools.partial(torchshp.GPModel, kernel="gaussian").'
        )
    return recipe
