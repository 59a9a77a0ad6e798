"""Writing a table, in which text stays text when a spreadsheet opens it."""

import io
import sys
from pathlib import Path

import pandas as pd

from torchshp.alerts import UserError
from torchshp.cli.keeping import keep_unless_table
from torchshp.cli.messages import say
from torchshp.files import write_atomically
from torchshp.tables.numbers import is_missing, is_number

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SHEET = {"rows": 1_048_575, "columns": 16_384}  # below the header
_OTHER_FORMATS = {
    ".npy",
    ".npz",
    ".mat",
    ".xls",
    ".xlsm",
    ".ods",
    ".tsv",
    ".json",
    ".h5",
    ".feather",
    ".pkl",
    ".gz",
    ".zip",
}
_WHOLE = r"0|-?[1-9]\d{0,17}"


def write_table(frame: pd.DataFrame, path: str | None) -> None:
    """As CSV, to standard output if there is no path, or as the workbook or Parquet file that its ending asks for."""
    frame = frame.copy()
    texts = {column: dtype for column, dtype in enumerate(frame.dtypes) if dtype.kind not in "fi"}
    for column, dtype in texts.items():
        if isinstance(dtype, pd.CategoricalDtype):
            frame.isetitem(column, frame.iloc[:, column].astype(str))
    if path is not None:
        ending = Path(path).suffix.lower()
        writer = {".xlsx": _workbook, ".parquet": _parquet, ".pq": _parquet}.get(ending)
        content = writer(frame) if writer else None
        keep_unless_table(path, frame.columns)
        if content is not None:
            write_atomically(path, content)
            return
        if ending in _OTHER_FORMATS:
            say(f"{path} is written as CSV, whatever its ending. Only .xlsx and .parquet choose another format.")
    for column in texts:
        frame.isetitem(column, frame.iloc[:, column].map(_guarded))
    text = frame.rename(columns=_guarded).to_csv(index=False, lineterminator="\n")
    if path is None:
        sys.stdout.write(text)
        sys.stdout.flush()
    else:  # without the mark, Excel takes UTF-8 for a legacy code page
        write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _guarded(cell: str) -> str:
    """With the apostrophe that keeps a spreadsheet from running it as a formula. The reader takes it off again."""
    return "'" + cell if cell.startswith(_FORMULA_STARTS) and not (is_number(cell) or is_missing(cell)) else cell


def _parquet(frame: pd.DataFrame) -> bytes:
    """Run numbers, which were read as text, become whole numbers again."""
    counts = [name for name, column in frame.items() if column.dtype.kind == "O" and column.str.fullmatch(_WHOLE).all()]
    try:
        return frame.astype(dict.fromkeys(counts, "int64")).to_parquet(index=False, engine="pyarrow")
    except ImportError:
        raise UserError("A Parquet file needs pyarrow. Run `pip install pyarrow`, or write CSV.") from None


def _workbook(frame: pd.DataFrame) -> bytes:
    for size, (axis, limit) in zip(frame.shape, _SHEET.items(), strict=True):
        if size > limit:
            raise UserError(
                f"The result has {size:,} {axis}, and a sheet holds {limit:,}. Give --out a .csv or .parquet file."
            )
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False)
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
    return content.getvalue()
