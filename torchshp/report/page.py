"""Filling in the report's template, which escapes every name."""

import base64
import hashlib
import math
from collections import Counter
from importlib import resources
from typing import NamedTuple

import jinja2
import torch
from torch import Tensor

from torchshp import Category, Space, __version__, analysis
from torchshp.analysis.inputs import unit_points
from torchshp.findings.finding import FOR_COMMAND
from torchshp.findings.phrases import counted
from torchshp.findings.verdicts import VERDICTS
from torchshp.models.surrogate import Surrogate
from torchshp.numerics import progress
from torchshp.report import drawing, failures, figures, next_runs
from torchshp.report.evidence import Evidence, Share, Suspect, on_inputs, shares_of
from torchshp.report.explorer import Explorer, explorer_of, operations
from torchshp.report.ground import Ground
from torchshp.report.record import Record
from torchshp.report.tolerances import Tolerances
from torchshp.space import conditions

_NEXT_RUNS = 3
_MOST_NEXT_RUNS = 6
_MOST_IN_OVERVIEW = 10
_CONSTANTS_OF_A_PAGE = 4_000_000
_WORDS = {word: verdict.label for word, verdict in VERDICTS.items()}


class Section(NamedTuple):
    """All that the page shows of one output."""

    evidence: Evidence
    shares: list[Share]
    on_inputs: str
    on_weakness: str
    on_gaps: str
    suspects: list[Suspect]
    more_suspects: int
    explorer: Explorer
    pictures: list[drawing.Picture]
    centre: list[str]
    summary: str


def render(
    record: Record,
    title: str,
    method: str,
    evidence: list[Evidence],
    shown: list[int],
    tolerances: Tolerances,
    seed: int,
) -> str:
    """`shown` are the outputs that get a section of their own."""
    budget = _CONSTANTS_OF_A_PAGE // len(shown)
    with progress.stages(2, "Writing the report") as next_stage, drawing.style():
        sections = {k: _section(record.only(k), evidence[k], budget, seed) for k in progress.track(shown, "Drawing")}
        spreads = tolerances.pictures(record, shown, seed)
        next_stage()
        counts = _counts(record, shown, seed)
        chosen = _next_runs(record, counts, seed)
    files = resources.files(__package__)
    scripts = [(files / name).read_text("utf-8") for name in ("program.js", "page.js")]
    script = "\n".join(['"use strict";', operations(), *scripts])
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    least, greatest = record.training_range()
    bounds = record.flat(record.traits.domain.box)
    ranges = least.min(0), greatest.max(0), bounds[:, 0].min(0), bounds[:, 1].max(0)
    tally = Counter(each.verdict.word for each in evidence)
    return environment.from_string((files / "page.html").read_text("utf-8")).render(
        title=title,
        subject=_subject(record),
        method=method,
        evidence=evidence,
        words=_WORDS,
        tally=" ".join(f"{words}: {tally[word]:,}." for word, words in _WORDS.items() if tally[word]),
        sections=sections,
        next_runs=chosen,
        served=[record.outputs[k] for k, count in counts.items() for _ in range(count)],
        overview=_overview(list(sections.values())),
        spreads=spreads,
        on_failures=failures.remark(record, seed),
        inputs=list(zip(record.inputs, *ranges, strict=True)),
        levels=record.levels,
        has_constraints=bool(record.traits.domain.constraints),
        has_noise=record.traits.has_noise,
        for_command=FOR_COMMAND.get(),
        style=(files / "page.css").read_text("utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=__version__,
    )


def _subject(record: Record) -> str:
    model = record.model
    what = counted(len(record.outputs), "output")
    if points := record.traits.points:
        what = f"{counted(len(record.outputs), 'field')} of {len(points):,} points"
    source = f" in {record.notes['source']}" if "source" in record.notes else ""
    runs, inputs = counted(model.x.shape[-2], "run"), counted(len(record.inputs), "input")
    return f"An emulator of {what}, from {runs} of {inputs}{source}."


def _section(record: Record, evidence: Evidence, budget: int, seed: int) -> Section:
    model = record.model
    ground = Ground(model)
    indices = analysis.sobol(model, noisy=False, num_points=32, num_draws=49, seed=seed)
    shares = shares_of(indices, record.inputs)
    if isinstance(indices, analysis.FieldSensitivity):
        pictures = figures.of_field(evidence, indices, record.inputs)
    else:
        pictures = figures.of_output(model, evidence, shares, ground)
    return Section(
        evidence,
        shares,
        on_inputs(shares),
        evidence.on_weakness(model.space),
        ground.remark_on_gaps(),
        *evidence.suspects(),
        explorer_of(model, shares, ground, budget),
        pictures,
        [_label(model, name, value) for name, value in zip(record.inputs, ground.centre.tolist(), strict=True)],
        model.summary() if hasattr(model, "summary") else type(model).__name__,
    )


def _overview(sections: list[Section]) -> dict[str, list[float]]:
    """For the inputs that matter most to any output, their total index in each."""
    totals: dict[str, list[float]] = {}
    for share in (share for section in sections for share in section.shares):
        totals.setdefault(share.name, []).append(share.total)
    return dict(sorted(totals.items(), key=lambda item: -max(item[1]))[:_MOST_IN_OVERVIEW])


def _counts(record: Record, members: list[int], seed: int) -> dict[int, int]:
    """How many next runs each output chooses. There are none if every possible run has been made."""
    domain = record.traits.domain
    count = min(max(_NEXT_RUNS, len(members)), _MOST_NEXT_RUNS)
    if len(domain.stepped) == domain.size and not record.traits.noise.varies:
        candidates = record.flat(domain.from_unit(unit_points(1024, domain.size, seed, record.model.x.device)))[0]
        made = {*map(tuple, record.flat(record.model.x)[0]), *map(tuple, record.notes.get("failed", []))}
        count = min(count, len(set(map(tuple, candidates)) - made))
    return next_runs.shares(members, count) if count else {}


def _next_runs(record: Record, counts: dict[int, int], seed: int) -> list[list[str]]:
    """For each input, its name and its value in each run."""
    if not counts:
        return []
    domain = record.traits.domain
    bounds = Space(domain.as_space(), ties) if (ties := next_runs.ties(record)) else None
    points = next_runs.choose(record, counts, bounds=bounds, seed=seed)
    exists = conditions.exists(torch.tensor(points), domain.conditions)
    rows = []
    for j, (name, values) in enumerate(zip(record.inputs, torch.tensor(points).T, strict=True)):
        if j not in domain.stepped:
            values = _rounded(values, float(domain.box[..., j].diff().max()))
        labels = [_label(record.model, name, value) for value in values.tolist()]
        rows.append([name, *(label if is_real else "–" for label, is_real in zip(labels, exists[:, j], strict=True))])
    if record.traits.success.failures.any():
        chances = record.flat(record.traits.success(torch.tensor(points))).min(0)
        rows.append(["Chance of success", *(f"{chance:.0%}" for chance in chances)])
    return rows


def _label(model: Surrogate, name: str, value: float) -> str:
    kind = model.space[name]
    return str(kind.levels[int(value)]) if isinstance(kind, Category) else f"{value:.10g}"


def _rounded(values: Tensor, width: float) -> Tensor:
    """To four digits of a range of that width."""
    digits = 4 + (math.ceil(math.log10(max(float(values.abs().max()) / width, 1))) if width else 10)
    return values.new_tensor([float(f"{value:.{min(digits, 10)}g}") for value in values.tolist()])
