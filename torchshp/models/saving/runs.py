"""Prepared runs in a file."""

from typing import Any

from torchshp.models.runs import Runs
from torchshp.models.runs.noise import Noise
from torchshp.models.saving import options
from torchshp.models.saving.archive import Archive
from torchshp.space.domain import Domain
from torchshp.space.outputs import Response


def describe(runs: Runs, saved: Archive) -> dict[str, Any]:
    domain, response, noise = runs.domain, runs.response, runs.noise
    given = {**dict(runs.named_buffers()), "bounds": domain.box, "noise": noise.variances}
    scales = {
        "limits": response.limits,
        "code": response.code,
        "learnt": response.learnt,
        "assumed_log": domain.assumed_log,
        **noise.tensors(),
    }
    for prefix, tensors in {"runs.": given, "scales.": scales}.items():
        saved.put(((name, value) for name, value in tensors.items() if value is not None), prefix)
    return {
        "input_names": domain.names,
        "output_names": response.names,
        "kinds": {str(column): options.encode(kind) for column, kind in domain.kinds.items()},
        "constraints": domain.constraints,
        "tries_log": domain.tries_log,
        "has_own_bounds": domain.is_of_runs,
        "transform": response.transform,
        "noise": noise.word,
        "merges": noise.without_sites().awaits_sites,
    }


def restore(description: dict[str, Any], saved: Archive) -> dict[str, Any]:
    """A constructor's arguments."""
    given = saved.get("runs.")
    scales = saved.get("scales.")
    inputs, outputs = (description[name] and tuple(description[name]) for name in ("input_names", "output_names"))
    kinds = {int(column): options.decode("kind", kind, {}) for column, kind in description["kinds"].items()}
    on_log_scale = description["tries_log"], scales.get("assumed_log")
    noise = Noise.of(given.get("noise", description["noise"]), given["mask"], None)
    domain = Domain(given["bounds"], kinds, inputs, *on_log_scale, description["has_own_bounds"])
    return given | {
        "bounds": domain.restricted(description.get("constraints", ())),
        "transform": Response(
            description["transform"], scales.get("limits"), scales.get("code"), outputs, scales.get("learnt")
        ),
        "noise": (noise if description["merges"] else noise.run_by_run()).restored(scales),
    }
