"""A study's finished pieces on disk: settings.json, and one JSON file of columns for each piece."""

import json
import os
from pathlib import Path
from typing import Any

from torchshp.files import write_atomically

Columns = dict[str, list[Any]]


class Folder:
    """Made on first use. It is refused if it holds another study, or anything else."""

    def __init__(self, path: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        self.path = Path(path)
        settings = json.loads(json.dumps(settings))
        self.path.mkdir(parents=True, exist_ok=True)
        record = self.path / "settings.json"
        if not record.exists():
            if any(not entry.name.startswith(".") for entry in self.path.iterdir()):
                raise ValueError(f"{self.path} holds files and is not a study's folder. Give a new or empty folder.")
            write_atomically(record, json.dumps(settings, indent=2).encode())
        saved = _read(record, "Restore it, or give a new folder.")
        if different := [name for name in settings if saved.get(name) != settings[name]]:
            raise ValueError(
                f"{self.path} was made with other settings: {', '.join(different)}. It is untouched. Go back to the "
                f"settings in {record.name}, or give a new folder."
            )

    def _file(self, piece: int) -> Path:
        return self.path / f"piece-{piece:05}.json"

    def read(self, piece: int) -> Columns | None:
        return _read(self._file(piece), "Delete it, and that piece runs again.") if self._file(piece).exists() else None

    def write(self, piece: int, columns: Columns) -> None:
        write_atomically(self._file(piece), json.dumps(columns).encode())


def _read(path: Path, remedy: str) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path} is damaged. {remedy}") from error
