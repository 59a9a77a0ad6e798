"""The predictors of a whole batch, with nothing left in them but tensors and plain arithmetic."""

from dataclasses import dataclass, fields, replace
from typing import Any

from torch import Tensor

from torchshp.inference.predict.ensemble import Ensemble
from torchshp.inference.predict.kriging import Kriging
from torchshp.inference.problem.latent import KnotLatent
from torchshp.inference.solvers.base import Interpolator
from torchshp.kernels import frozen
from torchshp.kernels.values import Values

_TAU = "latent.raw_tau"


@dataclass
class FixedLayout:
    """What a prediction asks of a `Layout`, answered in advance."""

    values: dict[str, Tensor]
    tau: Tensor | None

    def unpack(self, theta: Tensor) -> Values:
        return self.values

    def constrained(self, values: Values, name: str) -> Tensor | None:
        return self.tau


def freeze(ensemble: Ensemble) -> Ensemble:
    """The same ensemble, for `at` alone."""
    parts = {field.name: getattr(ensemble, field.name) for field in fields(ensemble)}
    inner: dict[str, Any] = {name: freeze(each) for name, each in parts.items() if isinstance(each, Ensemble)}
    if "working" in inner:
        return replace(ensemble, predictors=[], **inner)
    predictors = [replace(each, kriging=_freeze_kriging(each.kriging)) for each in ensemble.predictors]
    return replace(ensemble, predictors=predictors, **inner)


def _freeze_kriging(kriging: Kriging) -> Kriging:
    if type(kriging.interpolator) is not Interpolator:
        raise ValueError(
            "A model that predicts from the nearest runs cannot be frozen, because its search for them cannot be "
            "exported. Fit it with neighbours=None."
        )
    structure = kriging.problem.structure
    observations = kriging.problem.observations
    values = kriging.values
    layout: Any = FixedLayout(dict(values), structure.layout.constrained(values, _TAU) if _TAU in values else None)
    latent = structure.latent
    if isinstance(latent, KnotLatent):
        latent = replace(latent, layout=layout, correlation=frozen.freeze(latent.correlation, values, latent.knots))
    correlation = frozen.freeze(structure.correlation, values, observations.x, with_slopes=observations.has_gradients)
    structure = replace(structure, layout=layout, correlation=correlation, latent=latent)
    unused: dict[str, Any] = dict.fromkeys(["solver", "objective", "variance"])
    return replace(kriging, problem=replace(kriging.problem, structure=structure, **unused))
