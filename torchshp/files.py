"""Writing a file so that a failure never damages the one it replaces."""

import os
import stat
import uuid
from contextlib import suppress
from functools import partial
from pathlib import Path


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write beside `path`, flush to the disk, and rename into place."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it exists and is not a regular file. Give the name of a file.")
    try:
        _replace(target, content)
    except OSError as error:
        remedy = "Nothing was changed. Free some space, close any program that holds the file, or give another path"
        raise type(error)(error.errno, f"{error.strerror or error}. {remedy}", os.fspath(path)) from error


def _replace(target: Path, content: bytes) -> None:
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    try:
        with open(temporary, "xb", opener=partial(os.open, mode=0o666 if mode is None else mode | 0o600)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            with suppress(OSError):  # Network shares and FAT drives may keep no modes.
                os.chmod(temporary, mode)
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()
