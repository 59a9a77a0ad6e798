import pytest

from torchshp.cli.messages import as_command
from torchshp.tables.format import Format
from torchshp.tables.table import read_table


@pytest.fixture(autouse=True)
def notes_as_the_command_prints_them():
    with as_command():
        yield


@pytest.fixture
def load(tmp_path):
    """Reads text, or the file that a function writes to a path."""

    def load(content, name="t", **form):
        path = tmp_path / name
        content(path) if callable(content) else path.write_text(content, "utf-8")
        return read_table(str(path), Format(**form))

    return load
