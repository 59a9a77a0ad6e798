"""What the pickles, state dicts and files of earlier releases need: the names that they hold, and their conversion.

Importing the package puts a stand-in for each module that has moved into `sys.modules`. A stand-in imports nothing
until a pickle asks it for a name.
"""

import re
import sys
from importlib import import_module
from types import ModuleType, SimpleNamespace
from typing import Any

_MOVED = {
    "inference.estimator": "models.estimator",
    "inference.fidelity": "inference.predict.fidelity",
    "inference.neighbours": "inference.solvers.neighbours",
    "inference.predict.caution": "inference.predict.inflation",
    "inference.problem.problem": "inference.likelihood.problem",
    "models.modules": "models.bridge.modules",
    "models.gpytorch_modules": "models.bridge.modules",
    "models.stored_draws": "models.bridge.stored_draws",
    "validation.doubts": "validation.checks",
    "models.loading": "models.saving.loading",
    **{f"models.{name}": f"models.results.{name}" for name in ("draws", "prediction", "report", "uncertainty")},
}
_CLASSES = {"Latent": "LatentModule", "Caution": "VarianceInflation"}
FIELDS = {"caution": "inflation", "is_scant": "is_small_sample", "bar": "cutoff"}
"""The core's fields that have another name now. The `state_dict` of a frozen model keeps the old ones."""

POLICY = {"growth": 24.0, "growth_decay": 0.0, "rise": 16.0, "log_error_mean": -0.05, "log_error_sd": 0.6}
"""What a model from before format 4 predicts with. These never change."""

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
_KERNEL_PARTS = "raw_share", "warp.raw_slope", "hidden.raw_length"
_RECORDS = (
    *("Block", "LinkedBlock", "Placed", "Part", "Predictor", "LocalPredictor", "DenseFactor", "VecchiaFactor"),
    *("Layout", "Observations", "Structure", "Systems", "Unconditional"),
)
_REMARKS = {
    "Much of the inputs' range": "unexplored",
    "It leaves out": "outliers_set_aside",
    "Check the run": "outliers",
    "Most runs share levels": "close_neighbours",
    "With so few runs": "no_refit",
}
"""How each sentence began that the command kept of a validation, and its code."""


class Record:
    """The attributes of an object whose class is gone."""


class _Unconditional(Record):
    """The structure of an EBLUP."""


def upgrade_model(state: dict[str, Any]) -> dict[str, Any]:
    """A model's attributes, less the caches that it used to carry, and with its options in their one place."""
    state = {name: value for name, value in state.items() if name not in ("_observed", "_neighbours")}
    if "_widen" in state:
        state["_options"] = {"widen": state.pop("_widen")}
    if "odds" in state.get("_options", {}):
        state["_options"] = {"policy": import_module("torchshp.models.auto.policy").Policy(**POLICY)} | state[
            "_options"
        ]
    return state


def widening(weights: Any) -> Any:
    """The factor on every spread of the first release's `emulate`, which `AverageModel` still offers."""
    return 0.75 + 0.75 * weights.square().sum(-1)


def upgrade_fields(state: dict[str, Any]) -> dict[str, Any]:
    """Those of one of the core's records."""
    if state.keys() == {"widening", "box"}:
        return state | {"growth_rate": POLICY["growth"], "rise_rate": POLICY["rise"]}
    return {FIELDS.get(name, name): value for name, value in state.items()}


def upgrade_runs(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of `Runs` from when its bounds and its noise were buffers and flags."""
    from torchshp.models.runs.noise import Noise
    from torchshp.space.domain import Domain
    from torchshp.space.outputs import Response

    if "domain" in state:
        return state
    buffers = state["_buffers"]
    asked = vars(state.pop("response", Response()))
    noise = buffers.pop("noise")
    if not state.pop("known_noise") and noise is not None:
        noise = "varying" if state.pop("has_varying_noise", False) else "estimate"
    noise = Noise.of(noise, buffers["mask"], None)
    learnt = {f"noise.{name}": each for name, each in asked.get("noise", {}).items()} | asked
    scales = state.pop("tries_log", False), state.pop("assumed_log", None), state.pop("has_own_bounds")
    return state | {
        "domain": Domain(buffers.pop("bounds"), state.pop("kinds", {}), state.pop("names"), *scales),
        "response": Response(asked["transform"], asked["limits"], asked["code"]),
        "noise": (noise if asked.get("merges") else noise.run_by_run()).restored(learnt),
    }


def upgrade_description(description: dict[str, Any]) -> dict[str, Any]:
    """That of one model in a file from before format 4."""
    if "odds" in description:
        policy = {"record": "Policy", "fields": POLICY}
        return description | {"kind": "GuardedAverage", "options": {"odds": description["odds"], "policy": policy}}
    if "widen" in description:
        return description | {"options": {"widen": description["widen"]}}
    if "frozen" in description:
        options = dict(description["options"])
        plain = {"kinds": {}, "tries_log": False, "transform": "identity", "merges": False, "output_names": None}
        return plain | {"noise": options.pop("noise", None)} | description | {"options": options}
    return description


def with_output_names(description: dict[str, Any], tensors: dict[str, Any]) -> dict[str, Any]:
    """A file's description, in which any names that its metadata gives the command are those of the outputs."""
    notes = description["metadata"].get("command_line")
    names = notes.get("outputs", []) if isinstance(notes, dict) else []

    def named(part: dict[str, Any], prefix: str) -> dict[str, Any]:
        if isinstance(inner := part.get("models"), list):
            return part | {"models": [named(each, f"{prefix}{i}.") for i, each in enumerate(inner)]}
        if isinstance(inner, dict) and "cheap" in inner:
            return part | {"models": inner | {"cheap": named(inner["cheap"], f"{prefix}cheap.")}}
        shape = tensors[f"{prefix}runs.y"].shape[:-1] if "frozen" in part else None
        return part | {"output_names": names} if shape is not None and (shape or (1,)) == (len(names),) else part

    return named(description, "") if names else description


def upgrade_notes(notes: Any) -> dict[str, Any]:
    """The command's notes, from when they held findings as sentences."""

    def as_data(text: str, verdict: str) -> list[Any]:
        code = next((code for start, code in _REMARKS.items() if text.startswith(start)), "remark")
        return [code, {"text": text}, re.findall(r"at index (\d+)", text)]

    notes = dict(notes) if isinstance(notes, dict) else {}
    if "doubts" in notes:
        each = map(notes.pop("doubts").get, notes["outputs"])
        notes["table_findings"] = [[["table_remark", {"text": text}] for text in own or ()] for own in each]
    if (held := notes.get("validation")) and "refitted" not in held:
        remarks = [[as_data(*each) for each in own] for own in held.get("remarks") or [[]] * len(held["mean"])]
        remarks = [a + b for a, b in zip(notes.get("table_findings") or [[]] * len(remarks), remarks, strict=True)]
        notes["validation"] = held | {"refitted": "no refit" not in held["method"], "remarks": remarks}
    return notes


def upgrade_remarks(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a cross-validation's remarks, from when they held the runs and sentences."""
    from torchshp.findings.finding import Finding
    from torchshp.models.traits import Traits

    if "_given" not in state:
        return state
    runs, outliers = state["_given"]
    model: Any = SimpleNamespace(runs=runs, y=runs.y, mask=runs.mask, outliers=outliers)
    known = [[Finding("remark", {"text": text})] for text in state["_methods"] or ()]
    return {"_traits": Traits(model), "_checks": state["_checks"], "_known": known, "_outputs": None}


def recipe_of(state: dict[str, Any]) -> dict[str, Any] | None:
    """The options and the five candidate models of an `emulate` whose state is from before format 4.

    It is None for any other average.
    """
    if state["weights"].shape[-1] != 5:
        return None
    models = []
    for i in range(5):
        own = {name.removeprefix(f"models.{i}.").removeprefix("base."): each for name, each in state.items()}
        is_shp, is_additive, is_warped, is_projected = (
            name in own for name in ("latent.raw_tau", *(f"covar_module.base_kernel.{end}" for end in _KERNEL_PARTS))
        )
        kernels = "gaussian", "matern52", "matern52", "matern32" if is_warped else "matern52"
        form = {
            "kind": "SHPModel" if is_shp else "GPModel",
            "kernel": (*kernels, "gaussian" if is_projected else "matern52")[i],
            "trend": "linear" if own["mean_module.coefficients"].shape[-1] > 1 else "constant",
            "nugget": 1e-9 if i == 4 and not is_projected else None,
            "warp": "hidden" if is_projected else is_warped,
            "additive": is_additive,
        }
        models.append(form | ({"latent_kernel": "gaussian"} if is_shp else {}))
    odds = [3.0, 3.0, 1.0, 3.0 if models[3]["kernel"] == "matern32" else 0.25, 3.0]
    return {"options": {"odds": odds, "policy": {"record": "Policy", "fields": POLICY}}, "models": models}


def _problem(old: Any, data: Any, seed: int = 0) -> tuple[Any, Any]:
    """The problem and the encoding, from a structure and its observations."""
    from torchshp.inference.likelihood import problem
    from torchshp.inference.problem import latent, layout, observations, structure
    from torchshp.inference.solvers.vecchia import VecchiaSolver
    from torchshp.kernels.correlation import correlation_of
    from torchshp.models.bridge import choices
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
        from torchshp.inference.predict.fidelity import LinkedPosterior
        from torchshp.inference.predict.inflation import VarianceInflation
        from torchshp.inference.predict.posterior import Component, Posterior

        components = []
        for part in state["parts"]:
            problem, encoding = _problem(part.structure, part.data)
            draws = WeightedDraws(
                **vars(part.systems), calibration=part.systems.nugget.new_ones(len(part.systems.nugget))
            )
            draws.theta = problem.structure.layout.from_raw(draws.theta)
            components.append(
                Component(problem, encoding, draws, None if part.widening is None else VarianceInflation(part.widening))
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
            return import_module("torchshp.models.bridge.stored_draws").StoredDraws
        name = _CLASSES.get(name, name)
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
