"""What pickles of release 0.1.0 need: the modules that they name, and the conversion of what they hold.

Importing the package puts a stand-in for each module that has moved into `sys.modules`. A stand-in imports nothing
until a pickle asks it for a name.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "inference.estimator": "models.estimator",
    "inference.fidelity": "inference.predict.fidelity",
    "inference.neighbours": "inference.solvers.neighbours",
    "models.modules": "models.gpytorch_modules",
    "models.loading": "models.saving.loading",
    **{f"models.{name}": f"models.results.{name}" for name in ("draws", "prediction", "report", "uncertainty")},
}
_GONE = (
    "block",
    "factor",
    "layout",
    "local",
    "observations",
    "posterior",
    "predictor",
    "sampling",
    "structure",
    "vecchia",
)
_RECORDS = (
    *("Block", "LinkedBlock", "Placed", "Part", "Predictor", "LocalPredictor", "DenseFactor", "VecchiaFactor"),
    *("Layout", "Observations", "Structure", "Systems", "Unconditional"),
)


class Record:
    """The attributes of an object whose class is gone."""


class _Unconditional(Record):
    """The structure of an EBLUP."""


def upgrade_model(state: dict[str, Any]) -> dict[str, Any]:
    """A model's attributes, less the caches that it used to carry, and with its options in their one place."""
    state = {name: value for name, value in state.items() if name not in ("_observed", "_neighbours")}
    if "_widen" in state:
        state["_options"] = {"widen": state.pop("_widen")}
    return state


def _problem(old: Any, data: Any, seed: int = 0) -> tuple[Any, Any]:
    """The problem and the encoding, from a structure and its observations."""
    from torchshp.inference.problem import latent, layout, observations, problem, structure
    from torchshp.inference.solvers.vecchia import VecchiaSolver
    from torchshp.kernels.correlation import correlation_of
    from torchshp.models import choices
    from torchshp.space.encoding import Encoding

    held = vars(old.layout)
    name, value = next(iter(held["_parameters"].items()))
    form = layout.Layout(dict(vars(held["_root"])["_modules"]), value.ndim - len(held["_shapes"][name]))
    theta = form.from_raw(form.present()).detach()
    new = structure.Structure(form, correlation_of(old.kernel, "kernel"), latent.Latent(), theta)
    if old.latent_kernel is not None:
        options = {"estimator": old.estimator, "num_draws": 1, "num_knots": old.mode_knots}
        new.latent = choices.latent(options, form, old.latent_kernel, data.knots, data.knot_active)
    new = new.unconditional() if isinstance(old, _Unconditional) else new

    rows = observations.Observations(
        data.x, data.active, data.columns, data.ridge, data.df, data.mixing, data.reach, data.complete
    )
    solver = choices.solver(None, data.noise)
    if data.neighbours is not None:
        solver = VecchiaSolver(data.neighbours.blocks.shape[-1] - data.neighbours.own, data.neighbours)
    objective = choices.objective(old.estimator, 1)
    variance = choices.process_variance(old.estimator, old.known_noise)
    encoding = Encoding(old.trend, data.lower, data.width, data.centre, data.scale)
    return problem.Problem(rows, new, solver, objective, variance, seed, old.estimator.interpolate), encoding


def _become(instance: Any, new: Any) -> None:
    instance.__class__ = type(new)
    vars(instance).update(vars(new))


class _Posterior:
    def __setstate__(self, state: dict[str, Any]) -> None:
        from torchshp.inference.fit.draws import WeightedDraws
        from torchshp.inference.predict.caution import Caution
        from torchshp.inference.predict.fidelity import LinkedPosterior
        from torchshp.inference.predict.posterior import Component, Posterior

        components = []
        for part in state["parts"]:
            problem, encoding = _problem(part.structure, part.data)
            draws = WeightedDraws(
                **vars(part.systems), calibration=part.systems.nugget.new_ones(len(part.systems.nugget))
            )
            draws.theta = problem.structure.layout.from_raw(draws.theta)
            components.append(
                Component(problem, encoding, draws, None if part.widening is None else Caution(part.widening))
            )
        posterior = Posterior(components, state["members"], noisy=state["noisy"])
        _become(self, LinkedPosterior(posterior, *state["_link"]) if "_link" in state else posterior)


def upgrade_uncertainty(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a `ParameterUncertainty`."""
    if "_at" not in state:
        return state
    structure, data, theta, _ = state.pop("_at")
    problem, encoding = _problem(structure, data, state.pop("_seed"))
    return state | {"_problem": problem, "_encoding": encoding, "_theta": problem.structure.layout.from_raw(theta)}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if name == "Drawn":
            return import_module("torchshp.models.stored_draws").StoredDraws
        if name == "Latent":
            name = "LatentModule"
        if name == "_Priors":
            return import_module("gpytorch").Module
        if name in ("Posterior", "LinkedPosterior"):
            return _Posterior
        home = _MOVED.get(self.__name__.removeprefix("torchshp."))
        if home is not None and name != "LinkedBlock":
            return getattr(import_module(f"torchshp.{home}"), name)
        if name not in _RECORDS:
            raise AttributeError(name)
        return _Unconditional if name == "Unconditional" else Record


def install() -> None:
    for name in (*_MOVED, *(f"inference.{each}" for each in _GONE)):
        sys.modules.setdefault(f"torchshp.{name}", _StandIn(f"torchshp.{name}"))
