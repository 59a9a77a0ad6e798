"""The candidate models that `emulate` averages. They are unlike one another, so that they disagree where it counts."""

from typing import Any

from torchshp.models.auto.policy import Policy
from torchshp.models.auto.priors import informed
from torchshp.models.gp import GPModel
from torchshp.models.process import Process
from torchshp.models.runs import Runs
from torchshp.models.runs.encoded import encode
from torchshp.models.shp import SHPModel
from torchshp.trends import Trend

NAMES = ("smooth", "volatility", "projection", "additive", "plain", "ridge", "front", "trend")
"""Their order. The first is the one that can win by far, so that the searches of the others then end early."""


def burden(model: Process) -> int:
    """The parameters for each input with which a candidate could learn a few runs by heart.

    A hidden coordinate has two, and spends the input's lengthscale too. A linear trend has one.
    """
    return 3 if model.options["warp"] == "hidden" else int(model.options["trend"] == "linear")


def candidates(runs: Runs, policy: Policy, **options: Any) -> list[Process]:
    """Unfitted models of prepared runs. `options` go to each."""
    shared = runs.shared() | options
    several = runs.inputs > 1
    radial: dict[str, Any] = shared | {"kernel": "radial_matern52" if runs.grad is None else "matern52"}
    smooth: dict[str, Any] = shared | {"kernel": "gaussian", "additive": several}
    rough: dict[str, Any] = shared | {"kernel": "matern52", "additive": several}

    def volatile(latent_kernel: str, **form: Any) -> Process:
        """With noise an SHP needs a factor for each draw, and may take a change in the mean for one in volatility."""
        return GPModel(**form) if runs.has_variances else SHPModel(**form, latent_kernel=latent_kernel)

    trend = "linear" if _has_runs_to_spare(runs) else "constant"
    return [
        volatile("gaussian", **smooth, warp=True),
        informed(volatile("linear", **radial, warp=True), policy),
        informed(volatile("linear", **radial, warp="both"), policy),
        informed(GPModel(**rough, warp=True), policy),
        informed(GPModel(**shared, kernel="gaussian"), policy),
        # With one input a projection is only another warp, so a model that never takes ripples for noise stands in.
        GPModel(**smooth, warp="hidden") if several else volatile("gaussian", **shared, nugget=1e-9),
        GPModel(**shared, kernel="matern52", warp="hidden"),
        volatile("gaussian", **shared, kernel="matern52", trend=trend),
    ]


def _has_runs_to_spare(runs: Runs) -> bool:
    """Whether a linear trend leaves every member degrees of freedom enough for a variance."""
    topology = runs.domain.topology
    encoded = encode(runs, Trend("constant", topology))
    return bool(encoded.observations.df[encoded.usable].min() >= runs.inputs + len(topology.circles) + 3)
