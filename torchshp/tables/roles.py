"""Columns that label the runs, and so are neither inputs nor outputs."""

import re

import numpy as np

from torchshp.tables import numbers, times
from torchshp.tables.table import Table

_LABEL_WORDS = {
    *("run", "case", "sample", "trial", "job", "sim", "simulation", "experiment", "exp", "eval", "row", "obs"),
    *("id", "index", "idx", "no", "nr", "num", "number", "name", "label", "unnamed"),
    *("member", "realisation", "realization", "replicate", "serial"),
    *("versuch", "lauf", "nummer", "essai", "numéro", "ensayo", "número", "prova", "numero"),
}
_REMARK_WORDS = {
    *("status", "note", "notes", "remark", "remarks", "comment", "comments", "date", "timestamp"),
}
_STAMP_WORDS = {"timestamp", "datetime"}
_TRIAL_STATES = {"COMPLETE", "PRUNED", "FAIL", "RUNNING", "WAITING"}  # Optuna's
_FEWEST_COUNTED = 4


def _whole_numbers(table: Table, name: str) -> np.ndarray | None:
    if table.is_text(name):
        return None
    values = numbers.parse(table.columns[name], table.decimal)
    values = values[~np.isnan(values)]
    return values if len(values) and (values == values.round()).all() else None


def is_named_as_label(table: Table, name: str) -> bool:
    if name in table.unnamed:
        return table.has_header and name == next(iter(table.columns))
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    if not words:
        return name in ("#", "№")
    return words[-1:] == ["id"] or set(words) <= _LABEL_WORDS or name.casefold() in ("runid", "runno", "caseid")


def could_number_runs(table: Table, name: str) -> bool:
    """Whether the column holds distinct whole numbers with few gaps, in any order."""
    values = _whole_numbers(table, name)
    if values is None or len(values) < _FEWEST_COUNTED:
        return False
    return len(set(values)) == len(values) and bool(np.ptp(values) < 1.5 * len(values))


def is_log_entry(table: Table, name: str) -> bool:
    """Whether the column says when the runs were made, how long they took or how they ended."""
    tests = times.is_stamp, times.is_duration, _TRIAL_STATES.__contains__
    return name.casefold() in _STAMP_WORDS or any(table.holds(name, test) for test in tests)


def is_label(table: Table, name: str) -> bool:
    """Whether the column names, numbers or logs the runs, to judge by its heading and its cells."""
    column = table.columns[name]
    if is_log_entry(table, name):
        return True
    if table.is_text(name):
        quantities = any(cell.lstrip("+-")[:1].isdigit() for cell in column)  # such as "5 mm"
        categories = all(column) and 1 < len(set(column)) < len(column)  # which the output may well depend on
        return is_named_as_label(table, name) or name.casefold() in _REMARK_WORDS or not (quantities or categories)
    return _whole_numbers(table, name) is not None and (is_named_as_label(table, name) or is_counter(table, name))


def is_counter(table: Table, name: str) -> bool:
    """Whether the column counts upwards under a heading that does not say why. It may be a swept input."""
    values = _whole_numbers(table, name)
    if values is None or is_named_as_label(table, name):
        return False
    return could_number_runs(table, name) and bool((np.diff(values) > 0).all())
