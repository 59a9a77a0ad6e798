"""Tables as people save them: bytes to text, text to cells, cells to named columns of numbers."""

from torchshp.cli.tables.format import Format
from torchshp.cli.tables.table import Table, read_table

__all__ = ["Format", "Table", "read_table"]
