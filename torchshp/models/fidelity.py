"""An emulator of an expensive code that leans on a cheap one."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchshp import data
from torchshp.data import ArrayLike
from torchshp.inference.predict import fidelity
from torchshp.inference.predict.posterior import Posterior
from torchshp.models.average import posterior_of, shares_of, summary_rows_of
from torchshp.models.bridge.binding import bind
from torchshp.models.emulator import Emulator
from torchshp.models.gp import GPModel
from torchshp.models.process import Process
from torchshp.models.results import summary
from torchshp.models.results.report import FitReport
from torchshp.models.runs import Runs, changes
from torchshp.models.saving.archive import Archive, registered
from torchshp.models.shp import SHPModel
from torchshp.space import lacking
from torchshp.space.domain import Domain
from torchshp.space.encoding import span
from torchshp.space.outputs import Response

SCALES = {"constant": fidelity.constant_scale, "linear": fidelity.linear_scale}


@registered
class TwoFidelityModel(Emulator):
    """y(x) = ρ(x) × cheap(x) + δ(x), with the uncertainty of all three (Wang et al., equations 27 and 28).

    The expensive runs need not be among the cheap ones. The cheap code is taken not to depend on an input that never
    varies among its runs.

    Args:
        cheap: Any model of the cheap code. It is held, not copied, and `fit` fits it.
        x: The expensive runs' inputs, [..., n, d].
        y: Their outputs, [..., n].
        scale: ρ: "linear" in the inputs, which takes d + 3 expensive runs or more, or "constant", which takes 3.
        discrepancy: δ: "gp" or "shp".
        kernel: δ's kernel, by name.
        mask: [..., n], true where a run counts.
        seed: Of every random choice.

    Attributes:
        cheap: The cheap code's model.
    """

    kind = "TwoFidelityModel"
    discrepancy: Process

    @torch.inference_mode(False)
    def __init__(
        self,
        cheap: Emulator,
        x: ArrayLike,
        y: ArrayLike,
        *,
        scale: str = "linear",
        discrepancy: str = "gp",
        kernel: str = "matern52",
        mask: ArrayLike | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(cheap, Emulator) or isinstance(cheap, TwoFidelityModel):
            raise TypeError("cheap must be a GPModel, an SHPModel or an average of the cheap code's runs.")
        if scale not in SCALES or discrepancy not in ("gp", "shp") or not isinstance(kernel, str):
            raise ValueError('Use scale="linear" or "constant", discrepancy="gp" or "shp", and the name of a kernel.')
        x, y, mask, _ = changes.more(cheap.runs, x, y, mask)
        batch = data.broadcast(the_cheap_model=cheap.batch_shape, the_runs=y.shape[:-1])
        self.cheap = cheap
        self.runs = Runs.of(
            x, y.expand(*batch, -1), mask, cheap.runs.domain, transform=Response(names=cheap.output_names)
        )
        if scale == "linear" and not self.runs.domain.topology.is_flat:
            raise ValueError('ρ cannot be linear in a periodic input or a category. Use scale="constant".')
        if (most := int(self.mask.sum(-1).max())) < (needed := 3 + (scale == "linear") * self.runs.inputs):
            raise ValueError(
                f'scale="{scale}" needs {needed} expensive runs, and there are {most}. "constant" needs 3.'
            )
        self._options = {"scale": scale, "discrepancy": discrepancy, "kernel": kernel, "seed": seed}
        kind = GPModel if discrepancy == "gp" else SHPModel
        self.discrepancy = kind(
            **_discrepancy_runs(self.runs, cheap, cheap), kernel=kernel, trend=SCALES[scale], seed=seed
        )

    @torch.inference_mode(False)
    def fit(self, *, warm_start: bool = False, parameter_draws: int = 16) -> FitReport:
        """Fit the cheap model and then the discrepancy, whose report this returns.

        Args:
            warm_start: Search from the present parameters, as after `condition`, and not from scratch.
            parameter_draws: Draws of the discrepancy's θ, of which a few expensive runs say little.
        """
        self.cheap.fit(warm_start=warm_start)
        self._cached = None
        linked = self._relink(fitted=warm_start)
        report = self.discrepancy.fit(warm_start=warm_start, parameter_draws=parameter_draws)
        with torch.no_grad():
            self._cached = self._parameter_key(), self._join(*linked)
        return report

    @property
    def usable(self) -> Tensor:
        return self.discrepancy.usable

    @property
    def is_fitted(self) -> bool:
        return self.discrepancy.is_fitted

    def _relink(self, *, fitted: bool) -> tuple[Emulator, Emulator]:
        """Bring δ's runs up to date with the cheap model, and return the models of its variance and of its mean.

        Whatever error the cheap model makes at an expensive run is part of δ there. So that it is not counted twice,
        the cheap model takes its own mean at those points as known. Near a limit that would move its mean elsewhere,
        so there it takes its median, and the mean stays that of the model as it was.
        """
        cheap = self.cheap
        x = _as_cheap(_expensive_inputs(self.runs), cheap)
        domain = self.runs.domain
        width = domain.transformed_box.diff(dim=-2)
        ours, theirs = (domain.transform(each) / width.masked_fill(width == 0, 1) for each in (x, cheap.x))
        distance = torch.cdist(ours, theirs.nan_to_num(), p=torch.inf)
        is_cheap_run = ((distance < 1e-9) & cheap.mask[..., None, :]).any(-1)
        new = self.mask & cheap.usable[..., None] & ~is_cheap_run
        known_noise = any(binding.runs.noise.is_known for binding, _ in shares_of(cheap))

        def knowing(y: Tensor, mask: Tensor) -> Emulator:
            if not mask.any() and cheap.batch_shape == self.batch_shape:
                return cheap
            return cheap.condition(x, y, mask=mask, noise=0.0 if known_noise else None)

        if cheap.runs.response.limits is None:
            linked = guide = knowing(cheap.predict(x).mean, new)
        else:
            median = cheap.predict(x).quantile(0.5)
            linked, guide = knowing(median, new), knowing(median, torch.zeros_like(new))
        runs = _discrepancy_runs(self.runs, cheap, guide)
        if not torch.allclose(runs["x"], self.discrepancy.x, rtol=0, atol=1e-12):
            self.discrepancy = bind(self.discrepancy).derive(runs, fitted=fitted)
        return linked, guide

    def _join(self, linked: Emulator, guide: Emulator) -> Posterior:
        centre, width = map(self.runs.flat, _scaling(self.runs, self.cheap))
        apart = None if guide is linked else posterior_of(guide)
        held = self.runs.flat(_never_varied(self.cheap).expand(*self.batch_shape, -1, -1))
        own = posterior_of(self.discrepancy)
        return fidelity.LinkedPosterior(
            own, posterior_of(linked), centre, width, apart, None if held.isnan().all() else held
        )

    def _make_posterior(self) -> Posterior:
        return self._join(*self._relink(fitted=True))

    def _make_tracked_posterior(self) -> Posterior:
        raise ValueError(
            "Gradients cannot reach the parameters of a two-fidelity model, because the discrepancy's runs depend on "
            "the cheap model. Leave out `differentiable`, or call the model under torch.no_grad()."
        )

    def _derive(self, change: Callable[[Runs], dict[str, Any]], *, fitted: bool) -> Self:
        runs = change(self.runs)
        if runs["grad"] is not None:
            raise ValueError("A two-fidelity model takes no gradients of the expensive code. Leave out `grad`.")
        cheap = copy.deepcopy(self.cheap) if fitted else self.cheap.subset()
        model = type(self)(cheap, runs["x"], runs["y"], mask=runs["mask"], **self._options)
        if fitted:
            model.discrepancy = bind(self.discrepancy).derive(_discrepancy_runs(model.runs, cheap, cheap), fitted=True)
        return model

    def _of_members(self, members: Tensor) -> Self:
        cheap = self.cheap._of_members(self.cheap.runs.members_of(self.batch_shape)[members])  # noqa: SLF001
        x, y, mask = (self.runs.flat(tensor)[members] for tensor in (self.x, self.y, self.mask))
        model = type(self)(cheap, x, y, mask=mask, **self._options)
        model.discrepancy = self.discrepancy._of_members(members)  # noqa: SLF001
        return model

    def _describe(self, saved: Archive) -> dict[str, Any]:
        saved.put(self.runs.named_buffers(), "runs.")
        models = {name: saved.add(getattr(self, name), f"{name}.") for name in ("cheap", "discrepancy")}
        return {"options": self._options, "models": models}

    @classmethod
    def _restore(cls, description: dict[str, Any], saved: Archive) -> Self:
        models, options = description["models"], description["options"]
        model = cls(saved.restore(models["cheap"], "cheap."), **saved.get("runs."), **options)
        model.discrepancy = saved.restore(models["discrepancy"], "discrepancy.", trend=SCALES[options["scale"]])
        return model

    def _summary_rows(self) -> list[summary.Row]:
        parent = self.cheap.runs.members_of(self.batch_shape)
        rows = [
            summary.Row(f"cheap: {name}", *(column[parent] for column in numbers))
            for name, *numbers in summary_rows_of(self.cheap)
        ]
        own = summary.row_of(bind(self.discrepancy))
        width = self.runs.flat(_scaling(self.runs, self.cheap)[1])
        name = f"discrepancy: {own.name}".removesuffix(" own trend")
        return [*rows, own._replace(name=name, lengthscale=(own.lengthscale * width)[:, :-1])]


def _expensive_inputs(runs: Runs) -> Tensor:
    return runs.domain.filled(runs.x.masked_fill(~runs.mask[..., None], torch.nan))


def _never_varied(cheap: Emulator) -> Tensor:
    """[..., 1, d]: the value of each input that the cheap code is taken to lack, and NaN for the others."""
    least, greatest = span(cheap.x, cheap.mask).split(1, -2)
    return least.masked_fill(least != greatest, torch.nan)


def _as_cheap(x: Tensor, cheap: Emulator) -> Tensor:
    return lacking.held(x, _never_varied(cheap), None)


def _scaling(runs: Runs, cheap: Emulator) -> tuple[Tensor, Tensor]:
    """The centre and width, [..., d + 1], of the inputs and the cheap output, which together are δ's inputs."""
    outputs = span(cheap.y[..., None], cheap.mask).expand(*runs.batch_shape, 2, 1)
    lower, upper = torch.cat([runs.domain.box, outputs], -1).unbind(-2)
    is_kept = _keeps_its_units(runs)
    return ((lower + upper) / 2).masked_fill(is_kept, 0), (upper - lower).masked_fill(is_kept | (upper == lower), 1)


def _keeps_its_units(runs: Runs) -> Tensor:
    """[..., d + 1], true for an input that δ's own encoding must see as it is."""
    domain = runs.domain
    return torch.nn.functional.pad(domain.is_log[..., 0, :] | domain.marks(domain.topology.closed), (0, 1))


def _discrepancy_runs(runs: Runs, cheap: Emulator, linked: Emulator) -> dict[str, Any]:
    """δ's constructor arguments. `cheap` sets their scale, and `linked` gives the cheap output."""
    x = _expensive_inputs(runs)
    centre, width = _scaling(runs, cheap)
    points = (torch.cat([x, linked.predict(_as_cheap(x, cheap)).mean[..., None]], -1) - centre[..., None, :]) / width[
        ..., None, :
    ]
    upper = x.new_tensor([0.5] * runs.inputs + [fidelity.UNSEEN_RANGE])
    mask = runs.mask & cheap.usable[..., None]
    is_kept = _keeps_its_units(runs)[..., None, :]
    box = torch.where(is_kept, torch.nn.functional.pad(runs.domain.box, (0, 1)), torch.stack([-upper, upper]))
    kinds = {column: runs.domain.kinds[column] for column in runs.domain.topology.closed}
    domain = Domain(box, kinds, assumed_log=torch.nn.functional.pad(runs.domain.is_log, (0, 1)))
    return {"x": points.nan_to_num(0.0), "y": runs.y, "mask": mask, "bounds": domain}
