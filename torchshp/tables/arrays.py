"""From Parquet, NumPy and MATLAB files to rows of cells. Nothing in them is ever unpickled."""

import io
import math
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchshp.alerts import UserError, message, note
from torchshp.findings.phrases import quoted
from torchshp.tables import cells
from torchshp.tables.format import MAX_MEGABYTES, Row
from torchshp.tables.vectors import component_names

_HDF5 = re.compile(rb"MATLAB 7\.3 MAT-file|\x89HDF")
_MATLAB = re.compile(rb"MATLAB \d\.\d MAT-file")
_PICKLED = "Python objects are never loaded, so save text with astype(str) and numbers with astype(float)."


def kind_of(content: bytes, source: str) -> str | None:
    """None for text or a workbook."""
    if _HDF5.match(content):
        raise UserError(f"{source} is an HDF5 or v7.3 file. Save it as CSV or Parquet, or in MATLAB with save -v7.")
    if content.startswith(b"PAR1") and b"\0" in content:
        return "Parquet"
    if content.startswith(b"\x93NUMPY"):
        return "npy"
    if _MATLAB.match(content) or (source.lower().endswith(".mat") and content[2:4] == b"\0\0"):  # v4 has no mark
        return "MATLAB"
    return "npz" if content.startswith(cells.WORKBOOK) and re.match(rb"(?s).{30}[^\0]+?\.npy", content[:330]) else None


def split_arrays(content: bytes, source: str, kind: str, chosen: str | None) -> tuple[Row | None, list[Row]]:
    """The header, if the columns have names, and the rows. `chosen` lists the variables to read, with commas."""
    reader = {"Parquet": _parquet, "npy": _npy, "npz": _npz, "MATLAB": _matlab}[kind]
    try:
        paths = [pair for name, value in reader(content, source) for pair in _flattened((name,), value)]
    except UserError:
        raise
    except Exception as error:  # each reader has errors of its own
        remedy = _PICKLED if "pickle" in str(error) else "Save it again, or as CSV."
        raise UserError(f"{source} cannot be read as a file of the kind {kind} ({error}). {remedy}") from error
    shared = Counter(path[-1] for path, _ in paths)  # A field has its structure's name only where it needs it.
    arrays = {path[-1] if shared[path[-1]] == 1 else ".".join(path): array for path, array in paths}
    if chosen is not None:
        wanted = [name.strip() for name in chosen.split(",")]
        if absent := [name for name in wanted if name not in arrays]:
            raise UserError(message("no_variable", f"{source} has no variable {quoted(absent)}.", names=list(arrays)))
        arrays = {name: arrays[name] for name in wanted}
    names, columns = _columns(arrays, source)
    values = (pd.Series(column) if column.dtype.kind in "mM" else column for column in columns)  # Times are not ticks.
    texts = (list(map(cells.typed, each.tolist())) for each in values)
    rows = [Row(line, list(row)) for line, row in enumerate(zip(*texts, strict=True), 1)]
    return Row(0, names) if any(names) else None, rows


def _parquet(content: bytes, source: str) -> Iterator[tuple[str, Any]]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise UserError(f"{source} is a Parquet file, which needs pyarrow. Run `pip install pyarrow`.") from None
    file = parquet.ParquetFile(io.BytesIO(content))
    _check_size(file.metadata.num_rows * file.metadata.num_columns, source)
    frame = file.read().flatten().to_pandas()
    if frame.columns.has_duplicates:
        raise UserError(f'{source} has two columns named "{frame.columns[frame.columns.duplicated()][0]}". Rename one.')
    if any(frame.index.names) or not isinstance(frame.index, pd.RangeIndex):
        yield from ((str(name or ""), frame.index.get_level_values(k)) for k, name in enumerate(frame.index.names))
    for name, column in frame.items():
        values = column.to_numpy(dtype=object, na_value=None)
        sizes = {len(value) for value in values if isinstance(value, np.ndarray)}
        if len(sizes) == 1:
            gap = [None] * sizes.pop()
            values = np.array([gap if value is None else value for value in values])
        yield str(name), values


def _npy(content: bytes, source: str) -> Iterator[tuple[str, Any]]:
    yield "", np.load(io.BytesIO(content), allow_pickle=False)


def _npz(content: bytes, source: str) -> Iterator[tuple[str, Any]]:
    cells.check_size(content, source)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for entry in archive.namelist():
            name = entry.removesuffix(".npy")
            try:
                yield name, np.load(io.BytesIO(archive.read(entry)), allow_pickle=False)
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                note("pickled_array", source=source, name=name, advice=_PICKLED)


def _matlab(content: bytes, source: str) -> Iterator[tuple[str, Any]]:
    from scipy.io import matlab

    for name, value in matlab.loadmat(io.BytesIO(content), simplify_cells=True).items():
        if isinstance(value, matlab.MatlabOpaque):
            note("matlab_object", source=source)
        elif not name.startswith("__"):
            yield name, value


def _check_size(values: int, source: str) -> None:
    if 8 * values > MAX_MEGABYTES * 10**6:
        raise UserError(f"{source} unpacks to over the limit of {MAX_MEGABYTES} MB. Save only the runs, or a sample.")


def _flattened(path: tuple[str, ...], value: Any) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    """Each field of a structure is a variable."""
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        value = {key: [np.nan if np.size(each[key]) == 0 else each[key] for each in value] for key in value[0]}
    elif isinstance(value, np.ndarray) and value.dtype.names:
        value = {key: value[key] for key in value.dtype.names}
    if isinstance(value, dict):
        for key, field in value.items():
            yield from _flattened((*path, key), field)
    else:
        yield path, np.asarray(value, dtype=object if isinstance(value, list) else None)  # A list may be ragged.


def _columns(arrays: dict[str, np.ndarray], source: str) -> tuple[list[str], list[np.ndarray]]:
    """The runs are the rows of the arrays that share a length and hold the most values."""
    if not any(array.ndim for array in arrays.values()):
        arrays = {name: array[None] for name, array in arrays.items()}
    usable = {
        name: a for name, a in arrays.items() if a.ndim and a.size and math.prod(a.shape[1:]) in (1, *a.shape[1:])
    }
    if not usable:
        raise UserError(f"{source} holds no vector or matrix. Save arrays of one or two axes, with a row for each run.")
    shared = Counter(len(array) for array in usable.values())
    count = max(shared, key=lambda n: (shared[n] > 1, sum(a.size for a in usable.values() if len(a) == n)))
    kept = {name: array.reshape(count, -1) for name, array in usable.items() if len(array) == count}
    _check_size(sum(array.size for array in kept.values()), source)
    if others := [name for name in arrays if name not in kept]:
        note("other_variables", source=source, names=list(kept), count=count, others=others)
    names = []
    for name, array in kept.items():
        is_anonymous = len(kept) == 1 and (array.shape[1] > 1 or name == "arr_0")
        stem = "" if is_anonymous else name
        names += [stem] if array.shape[1] == 1 else component_names(stem, array.shape[1])
    return names, [column for array in kept.values() for column in array.T]
