"""Keeping compiled loops between processes, so that stale or damaged code is never run.

numba builds the constants and the callees of a loop into its machine code, but checks only the file that defines it,
and pip leaves the cache in place on an upgrade. So each entry here is sealed with all the source that it depends on.
"""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, serialize
from tqdm import tqdm

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (torchshp[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _source(path: Path) -> str:
    return path.read_text("utf-8")


@cache
def _imports(path: Path) -> set[Path]:
    """The package's files that a file imports from."""
    found = set()
    for module, names in _IMPORT.findall(_source(path)):
        home = _ROOT.joinpath(*module.split("."))
        found |= {home.with_suffix(".py"), home / "__init__.py"}
        found |= {home / f"{name}.py" for name in re.findall(r"\w+", names) if home.is_dir()}
    return {each for each in found if each.is_file()}


def dependencies(path: Path) -> set[Path]:
    """A file, and those of the package that it imports, directly or not."""
    found = {path}
    while new := set().union(*map(_imports, found)) - found:
        found |= new
    return found


@cache
def _stamp(path: Path) -> bytes:
    return hashlib.sha256("\0".join(map(_source, sorted(dependencies(path)))).encode()).digest()


class _SealedFiles(caching.IndexDataCacheFile):
    """The index is written before the code, so after a failed write it can point at old code. The seal shows that."""

    def _seal(self, key: Any, code: bytes) -> bytes:
        return hashlib.sha256(self._source_stamp + repr(key).encode() + code).digest()

    def save(self, key: Any, data: Any) -> None:
        code = serialize.dumps(data)
        super().save(key, (self._seal(key, code), code))

    def load(self, key: Any) -> Any:
        seal, code = super().load(key) or (None, b"")
        return pickle.loads(code) if seal == self._seal(key, code) else None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return dict(super()._load_index())
        return {}


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        tqdm.write("Compiling for this machine. This happens once after an install.", sys.stderr)


class CodeCache(caching.FunctionCache):
    """A failure to read or write costs only the time to compile. Damaged bytes can raise any kind of exception."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _stamp(Path(function.__code__.co_filename))
        self._cache_file = _SealedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = None
        with suppress(Exception):
            found = super().load_overload(sig, target_context)
        if found is None:
            _announce()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
