"""From the user's description of a model to a fitted one."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchshp.models.emulator import Emulator

Recipe = Callable[..., Emulator]
"""Called as `recipe(x, y, mask=, bounds=, seed=)`: `emulate`, a model's class, a partial of one, or any function."""


def fitted(recipe: Recipe, x: Tensor, y: Tensor, **options: Any) -> Emulator:
    """The recipe's model. It is fitted here if its parameters are still those that a new model starts with."""
    model = recipe(x, y, **options)
    if not isinstance(model, Emulator):
        raise TypeError(f"The model's function returned {type(model).__name__}. It must return the model itself.")
    own = list(model.parameters())
    fresh = list(model.subset().parameters())
    if len(own) == len(fresh) and all(map(torch.equal, own, fresh)):
        model.fit()
    return model


def require_recipe(recipe: Recipe) -> Recipe:
    if isinstance(recipe, Emulator) or not callable(recipe):
        raise TypeError(
            f"A model is given here by what makes it, and not as a {type(recipe).__name__}: pass torchshp.emulate, "
            'torchshp.SHPModel, or functools.partial(torchshp.GPModel, kernel="gaussian").'
        )
    return recipe
