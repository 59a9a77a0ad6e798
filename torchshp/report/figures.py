"""The report's pictures of one output, whose model has no batch."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

from torchshp import Category, plots
from torchshp.analysis import FieldSensitivity
from torchshp.models.surrogate import Surrogate
from torchshp.models.traits import Traits
from torchshp.plots import fields, maps, sections, style
from torchshp.report.drawing import Picture, name_levels, new_axes, panel, short
from torchshp.report.evidence import Evidence, Share
from torchshp.report.ground import Ground
from torchshp.report.verdict import LEVEL
from torchshp.space.kinds import Kind
from torchshp.validation import Diagnostics, FieldValidation

_MOST_SLICES = 9
_MOST_NOISE_SLICES = 3
_LONGEST_NAME = 21
_MAP_SIZE = 32
_MAPS = {
    "mean": ("Prediction", "a higher prediction"),
    "std": ("Uncertainty", "a greater standard deviation"),
    "volatility": ("Volatility", "an output that varies more strongly nearby"),
}
_WORST_CURVES = 3
_HELD = "with the other inputs as in the central run"


def of_output(model: Surrogate, evidence: Evidence, shares: list[Share], ground: Ground) -> list[Picture]:
    pictures = [_slices(model, shares, ground, short(evidence.verdict.output, _LONGEST_NAME))]
    if len(shares) > 1:
        pictures.append(_maps(model, shares, ground))
    if Traits(model).noise.is_present:
        pictures.append(_noise(model, shares, ground))
    return pictures + _checks(evidence)


def of_field(evidence: Evidence, indices: FieldSensitivity, names: list[str]) -> list[Picture]:
    result = evidence.result
    assert isinstance(result, FieldValidation)
    along = plots.field_sensitivity(indices, ax=new_axes(4.2))
    along.legend().remove()
    columns = fields.leading_inputs(indices.total_by_point.numpy())
    key = tuple((names[j], to_hex(line.get_color())) for j, line in zip(columns, along.lines, strict=True))
    runs = fields.worst_runs(result.run_errors.numpy(), _WORST_CURVES)
    axes = [new_axes() for _ in runs]
    if axes:
        plots.worst_curves(result, _WORST_CURVES, output_name="value", axes=axes)
    for ax in axes:
        ax.set_title("")
    return [
        Picture(
            "Which inputs matter along the field",
            "The higher an input's line, the more of the variation at that point involves it.",
            [panel("", along)],
            key,
        ),
        Picture(
            "The runs that it predicted worst",
            "Each actual curve should stay mostly inside the band that was predicted without it.",
            [panel(f"The run {evidence.places[run]}", ax) for run, ax in zip(runs, axes, strict=True)],
        ),
    ]


def _unlabel(ax: Axes, kind: Kind) -> None:
    ax.set_xlabel("")
    if isinstance(kind, Category):
        name_levels(ax, "x", kind.levels)


def _slices(model: Surrogate, shares: list[Share], ground: Ground, output: str) -> Picture:
    shown = shares[:_MOST_SLICES]
    lines = sections.along_lines(model, ground.centre, LEVEL)
    is_far = ground.is_far(sections.lines(model, ground.centre)[1]).view(lines.grid.shape).numpy()
    x, y = model.x[model.mask].numpy(), model.y[model.mask].numpy()
    near = np.isin(np.arange(len(shares)), [each.column for each in shown])[:, None] & ~is_far
    seen = np.r_[_bulk(y), lines.lower.numpy()[near], lines.upper.numpy()[near]]
    margin = 0.06 * (np.ptp(seen) or abs(seen[0]) or 1)
    panels = []
    for share in shown:
        j, kind = share.column, model.space[share.name]
        ax = new_axes()
        ax.plot(x[:, j], y, "o", color=style.DARK, ms=2.5, mew=0, alpha=min(0.5, 8 / len(y) ** 0.6), zorder=1)
        band = [np.where(is_far[j], np.nan, each[j].numpy()) for each in (lines.mean, lines.lower, lines.upper)]
        style.draw_band(ax, kind, lines.grid[j].numpy(), band)
        style.short_ticks(ax)
        style.mark_axis(ax, kind)
        style.label(ax, "", output)
        ax.set_ylim(seen.min() - margin, seen.max() + margin)
        _unlabel(ax, kind)
        panels.append(panel(share.name, ax))
    title = "Along each input" if shown == shares else f"Along the {len(shown)} inputs that matter most"
    held = f", {_HELD}" * (len(shares) > 1)
    gaps = ", and it stops where no run is near" * bool(is_far[[each.column for each in shown]].any())
    subject = "the mean of many runs" if Traits(model).has_noise else "the prediction"
    return Picture(title, f"The dots are the runs; blue is {subject} and its 95% band{held}{gaps}.", panels)


def _bulk(y: np.ndarray) -> np.ndarray:
    """The outputs, less any that would squeeze all the others into a line."""
    low, high = np.quantile(y, [0.02, 0.98])
    return y[(low - 2 * (high - low) <= y) & (y <= high + 2 * (high - low))]


def _maps(model: Surrogate, shares: list[Share], ground: Ground) -> Picture:
    across, up = shares[:2]
    plane = sections.plane(model, torch.tensor([across.column, up.column]), ground.centre, _MAP_SIZE)
    is_far = ground.is_far(plane.points)
    surfaces = sections.surfaces(model, plane.points)
    panels = []
    for quantity, surface in surfaces.items():
        values = surface.masked_fill(is_far & ~is_far.all(), torch.nan)
        ax = maps.draw_plane(model, plane, values, quantity, (), "", new_axes())
        ax.lines[0].set(clip_on=not _are_within(model), in_layout=False)
        ax.set(title="", xlabel=style.literal(short(across.name, 17)), ylabel=style.literal(short(up.name, 21)))
        for which, share in (("x", across), ("y", up)):
            if isinstance(kind := model.space[share.name], Category):
                name_levels(ax, which, kind.levels)
        panels.append(panel(_MAPS[quantity][0], ax))
    *meanings, last = (_MAPS[quantity][1] for quantity in surfaces)
    held = f", {_HELD}" * (len(shares) > 2)
    gaps = ", and white is where no run is near" * bool(is_far.any())
    return Picture(
        f"Over {across.name} and {up.name}",
        f"Brighter means {', '.join(meanings)}, or {last}{held}; the dots are the runs{gaps}.",
        panels,
    )


def _are_within(model: Surrogate) -> bool:
    """Whether the runs lie within the bounds, so that those on an edge may be drawn whole."""
    x = model.x[model.mask]
    lower, upper = Traits(model).domain.box
    return bool(((lower <= x) & (x <= upper)).all())


def _noise(model: Surrogate, shares: list[Share], ground: Ground) -> Picture:
    axes = plots.noise(model, at=ground.centre, axes=[new_axes() for _ in shares])
    ranges = [np.ptp(ax.lines[-1].get_ydata()) for ax in axes]
    panels = []
    for share in sorted(shares, key=lambda each: -ranges[each.column])[:_MOST_NOISE_SLICES]:
        ax = axes[share.column]
        ax.set(ylabel="sd of the noise", ylim=(0, None))
        _unlabel(ax, model.space[share.name])
        panels.append(panel(share.name, ax))
    held = f", {_HELD}" * (len(shares) > 1)
    return Picture(
        "The noise",
        f"Blue is how far one run strays from the mean of many{held}, and each dot is the scatter at one site.",
        panels,
    )


def _checks(evidence: Evidence) -> list[Picture]:
    result = evidence.result
    accuracy = plots.predicted_against_actual(result, level=LEVEL, output_name="output", ax=new_axes())
    accuracy.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1.06), borderaxespad=0)
    calibration = plots.calibration(result, ax=new_axes())
    calibration.legend(frameon=False, loc="upper left")
    errors = plots.diagnostics(result, output_name="output", axes=[new_axes() for _ in range(4)])
    pictures = [
        Picture(
            "Runs it had not seen" if result.refitted else "Each run from the others",
            "An accurate emulator has its points on the first dashed line, and an honest one has 19 errors in 20 "
            "between the next two and its last curve in or above the grey band.",
            [panel("Accuracy", accuracy), panel("Errors", errors[0]), panel("Calibration", calibration)],
        )
    ]
    if isinstance(result, Diagnostics):
        caption = (
            "With their correlation allowed for, the errors should lie between the dashed lines and their sum in grey."
        )
        panels = [panel("One by one", errors[2]), panel("In sum", errors[3])]
        pictures.append(Picture("The errors taken together", caption, panels))
    return pictures
