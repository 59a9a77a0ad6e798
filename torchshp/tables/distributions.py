"""A table with the distribution of each input, and one of the correlations between them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from torchshp.alerts import UserError, note
from torchshp.findings.phrases import listed, quoted
from torchshp.tables import numbers
from torchshp.tables.format import Format
from torchshp.tables.table import Table, match_name, read_table

_NUMBERS = ("mean", "sd", "lower", "upper", "mode", "value")
_LISTS = ("levels", "probabilities")
_OTHER_WORDS = {"gaussian": "normal", "constant": "fixed", "discrete": "category", "categorical": "category"}


def _normal(mean: float, sd: float, lower: float = -math.inf, upper: float = math.inf) -> Any:
    if lower == -math.inf and upper == math.inf:
        return stats.norm(mean, sd)
    return stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)


def _lognormal(mean: float, sd: float) -> Any:
    factor = 1 + (sd / mean) ** 2
    return stats.lognorm(math.sqrt(math.log(factor)), scale=mean / math.sqrt(factor))


def _gumbel(mean: float, sd: float) -> Any:
    scale = sd * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _weibull(mean: float, sd: float) -> Any:
    def gap(shape: float) -> float:
        return special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape) - math.log1p((sd / mean) ** 2)

    shape = optimize.brentq(gap, 0.02, 1e7)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def _beta(mean: float, sd: float, lower: float, upper: float) -> Any:
    share, total = (mean - lower) / (upper - lower), (mean - lower) * (upper - mean) / sd**2 - 1
    return stats.beta(share * total, (1 - share) * total, lower, upper - lower)


FAMILIES: dict[str, dict[tuple[str, ...], Callable[..., Any]]] = {
    "normal": {("mean", "sd", *ends): _normal for ends in ((), ("lower",), ("upper",), ("lower", "upper"))},
    "lognormal": {("mean", "sd"): _lognormal},
    "uniform": {
        ("lower", "upper"): lambda lower, upper: stats.uniform(lower, upper - lower),
        ("mean", "sd"): lambda mean, sd: stats.uniform(mean - math.sqrt(3) * sd, math.sqrt(12) * sd),
    },
    "loguniform": {("lower", "upper"): lambda lower, upper: stats.loguniform(lower, upper)},
    "triangular": {
        ("lower", "upper", "mode"): lambda lower, upper, mode: stats.triang(
            (mode - lower) / (upper - lower), lower, upper - lower
        )
    },
    "gamma": {("mean", "sd"): lambda mean, sd: stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)},
    "gumbel": {("mean", "sd"): _gumbel},
    "weibull": {("mean", "sd"): _weibull},
    "beta": {("mean", "sd", "lower", "upper"): _beta},
    "fixed": {("value",): lambda value: value, ("mean",): lambda mean: mean},
}
"""For each, the sets of columns that can describe it."""


def read_distributions(path: str, form: Format, inputs: Sequence[str] = ()) -> Table:
    """Its rows may hold no number, so it is known by its header. So is a sample of those `inputs`."""

    def is_header(cells: list[str]) -> bool:
        return bool(match_name("distribution", cells)) or (
            any(match_name(name, cells) for name in inputs)
            and (all(match_name(cell, list(inputs)) for cell in cells if cell))
        )

    return read_table(path, replace(form, missing=()), is_header=is_header)


def marginals_in(table: Table, inputs: Sequence[str] | None, levels: Mapping[str, Sequence[Any]]) -> dict[str, Any]:
    """By name, as `distributions` takes them. With no `inputs`, any names will do."""
    headings = {heading: table.match(heading) for heading in ("name", "distribution", *_NUMBERS, *_LISTS)}
    if not headings["name"] or not headings["distribution"]:
        raise UserError(f"{table.source} needs a row for each input, below a header such as name,distribution,mean,sd.")
    if idle := [name for name, column in table.columns.items() if name not in headings.values() and any(column)]:
        note("idle_distribution_columns", source=table.source, names=idle, known=[*_NUMBERS, *_LISTS])
    found: dict[str, Any] = {}
    for row, line in enumerate(table.lines):
        where = f"{table.source}, line {line}"
        cells = {key: cell for key, name in headings.items() if name and (cell := table.columns[name][row])}
        name = _input(where, cells.pop("name", ""), inputs)
        if name in found:
            raise UserError(f'{where}: "{name}" has a row already. Keep one of them.')
        word = "".join(filter(str.isalpha, cells.pop("distribution", "").casefold()))
        word = _OTHER_WORDS.get(word, word)
        given = {key: cell for key, cell in cells.items() if key in _LISTS or not numbers.is_missing(cell)}
        if word == "category" or name in levels:
            found[name] = _of_levels(where, word, given, levels.get(name), table.decimal)
        else:
            found[name] = _of_numbers(where, word, given, table.decimal)
    return found


def _input(where: str, name: str, inputs: Sequence[str] | None) -> str:
    if not name:
        raise UserError(f"{where}: the name of the input is missing. Fill it in, or remove the row.")
    if inputs is not None and not match_name(name, list(inputs)):
        raise UserError(f'{where}: "{name[:60]}" is not an input. Choose among {quoted(inputs)}.')
    return match_name(name, list(inputs or ())) or name


def _number(where: str, heading: str, cell: str, decimal: str) -> float:
    value = float(numbers.parse([cell], decimal)[0])
    if math.isnan(value) or numbers.has_other_mark(cell, decimal):
        raise UserError(f"{where}: the {heading} {cell[:60]!r} is not a number with the decimal mark {decimal!r}.")
    return value


def _of_numbers(where: str, word: str, given: dict[str, str], decimal: str) -> Any:
    if word not in FAMILIES:
        raise UserError(f"{where}: {word[:60]!r} is not a distribution. Use one of {', '.join(FAMILIES)} or category.")
    if (make := FAMILIES[word].get(tuple(given))) is None:
        raise UserError(
            f"{where}: {word} takes {listed(next(iter(FAMILIES[word])))}, and the row has "
            f"{listed(given) if given else 'none'}. Fill in those, and leave the others empty."
        )
    share = given["sd"][:-1].strip() if given.get("sd", "").endswith("%") else None
    values = {key: _number(where, key, cell, decimal) for key, cell in given.items() if key != "sd" or not share}
    if share:
        values["sd"] = abs(values["mean"]) * _number(where, "sd", share, numbers.shown_mark([share]) or decimal) / 100
    if values.get("sd", 1) <= 0 or values.get("lower", -math.inf) >= values.get("upper", math.inf):
        raise UserError(
            f"{where}: sd must be above 0, and lower below upper. For one value, use the distribution fixed."
        )
    try:
        found = make(**values)
        if word == "fixed" or math.isfinite(found.ppf(0.5)):
            return found
    except (ValueError, ZeroDivisionError, OverflowError):
        pass
    stated = listed(f"{key} {value:g}" for key, value in values.items())
    raise UserError(f"{where}: no {word} distribution has {stated}. Correct them.")


def _of_levels(where: str, word: str, given: dict[str, str], known: Sequence[Any] | None, decimal: str) -> Any:
    """For a category, its levels' probabilities. For a number, a distribution on the values listed."""
    if word == "fixed" and tuple(given) == ("value",):
        given = {"levels": given["value"]}
    elif word != "category" or tuple(given) not in (_LISTS, _LISTS[:1]):
        raise UserError(
            f"{where}: give the distribution category, with levels as in steel|tin and probabilities as in 0.7|0.3. "
            "For one level, give fixed and a value."
        )
    names, *shares = ([part.strip() for part in cell.split("|")] for cell in given.values())
    weights = (
        numbers.parse(shares[0], numbers.shown_mark(shares[0]) or decimal)
        if shares
        else np.ones(len(names)) / len(names)
    )
    if (
        len(weights) != len(set(names))
        or len(names) != len(weights)
        or not (weights >= 0).all()
        or abs(weights.sum() - 1) > 1e-3
    ):
        raise UserError(f"{where}: give each level once, and a probability for each, which sum to 1.")
    weights = weights / weights.sum()
    if known is None:
        mark = numbers.shown_mark(names) or decimal
        return stats.rv_discrete(values=([_number(where, "level", name, mark) for name in names], weights))
    own = {str(level): level for level in known}
    if unknown := [name for name in names if name not in own]:
        raise UserError(f"{where}: {quoted(unknown)} is not among the levels {quoted(own)}. Correct it.")
    return {own[name]: weight for name, weight in zip(names, weights.tolist(), strict=True)}


def correlations_in(path: str, form: Format, inputs: Sequence[str]) -> dict[tuple[str, str], float]:
    """From rows of two names and a number, or from a matrix with the names above it and to its left."""

    def is_matrix(cells: list[str]) -> bool:
        return len(cells) > 2 and all(match_name(cell, list(inputs)) for cell in cells[1:] if cell) and any(cells[2:])

    def is_header(cells: list[str]) -> bool:
        """A pair that lacks its number counts too, and is refused, since it would otherwise pass for a title."""
        is_row = sum(map(bool, cells)) > 2 or sum(bool(match_name(cell, list(inputs))) for cell in cells) > 1
        return is_row and not any(map(numbers.is_number, cells))

    table = read_table(path, replace(form, missing=()), is_header=is_header)
    first, *others = table.columns
    named = [heading for heading, cells in table.columns.items() if any(match_name(c, list(inputs)) for c in cells)]
    rest = [heading for heading in table.columns if heading not in named]
    number = table.match("correlation") or (rest[0] if len(rest) == 1 else None)
    if len(named) == 2 and number and not any(match_name(heading, list(inputs)) for heading in named):
        if idle := [heading for heading in rest if heading != number]:
            note("idle_distribution_columns", source=table.source, names=idle, known=[*named, number])
        ones, twos = (table.columns[heading] for heading in named)
        entries = list(zip(table.lines, ones, twos, table.complete([number])[:, 0], strict=True))
    elif is_matrix(list(table.columns)):
        entries = [
            (line, name, other, value)
            for other in others
            for line, name, value in zip(table.lines, table.columns[first], table.values(other), strict=True)
            if not math.isnan(value)
        ]
    else:
        raise UserError(
            f"{table.source} is not a table of correlations. Give it the header first,second,correlation and a row for "
            f"each pair, or make it a matrix with names from {quoted(inputs)} above it and to its left."
        )
    found: dict[tuple[str, str], float] = {}
    for line, name, other, value in entries:
        where = f"{table.source}, line {line}"
        if unknown := [each for each in (name, other) if not match_name(each, list(inputs))]:
            raise UserError(f"{where}: {quoted(unknown)} has no distribution. Those that do are {quoted(inputs)}.")
        pair = _input(where, name, inputs), _input(where, other, inputs)
        if found.setdefault(pair, float(value)) != value:
            raise UserError(f"{where}: {quoted(pair)} have another correlation above. Keep one.")
    return found
