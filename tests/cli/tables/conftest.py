import pytest

from torchshp.cli.tables.format import Format
from torchshp.cli.tables.table import read_table


@pytest.fixture
def load(tmp_path):
    """Reads text, or the file that a function writes to a path."""

    def load(content, name="t", **form):
        path = tmp_path / name
        content(path) if callable(content) else path.write_text(content, "utf-8")
        return read_table(str(path), Format(**form))

    return load
