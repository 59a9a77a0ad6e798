"""The drive, the memory and the interpreter, where they refuse what is asked of them."""

import ast
import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchshp
from torchshp.files import write_atomically
from torchshp.numerics import code_cache, memory

PACKAGE = Path(torchshp.__file__).parent
LOOP = """
from torchshp.numerics.constant import GAIN
from torchshp.numerics.jit import compiled

@compiled
def scaled(x):
    return GAIN * x
"""
CALL = "from torchshp.loop import scaled; print(scaled(2.0), sum(scaled.stats.cache_hits.values()))"


def python(code, folder, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_compiled_code_is_reused_unless_it_is_stale_or_damaged(tmp_path):
    numerics = tmp_path / "torchshp" / "numerics"
    for path in code_cache.dependencies(PACKAGE / "numerics" / "jit.py"):
        copy = numerics.parent / path.relative_to(PACKAGE)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(path.read_bytes())
    (numerics.parent / "__init__.py").touch()
    (numerics.parent / "loop.py").write_text(LOOP)
    (numerics / "constant.py").write_text("GAIN = 3.0")
    assert python(CALL, tmp_path) == "6.0 0"
    (code,), (index,) = (list(tmp_path.rglob(pattern)) for pattern in ("*.nbc", "*.nbi"))
    old_code = code.read_bytes()

    (numerics / "constant.py").write_text("GAIN = 5.0")
    assert python(CALL, tmp_path) == "10.0 0"
    code.write_bytes(old_code)  # as when the disk took the new index, and not the new code
    assert python(CALL, tmp_path) == "10.0 0"
    index.write_bytes(index.read_bytes()[:40])
    assert python(CALL, tmp_path) == "10.0 0"
    assert python(CALL, tmp_path) == "10.0 1"


def test_a_cache_that_cannot_be_written_stops_nothing(monkeypatch, tmp_path):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(code_cache._SealedFiles, "_open_for_write", refuse)
    assert torchshp.numerics.jit.compiled(lambda x: x + 1)(1) == 2


def test_the_cache_follows_every_import_of_a_loop():
    files = [path for path in PACKAGE.rglob("*.py") if "\n@compiled" in path.read_text("utf-8")]
    assert len(files) > 3
    for path in set().union(*map(code_cache.dependencies, files)):
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("torchshp") for alias in node.names), path
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchshp"):
                assert Path(sys.modules.get(node.module, __import__(node.module, fromlist=["_"])).__file__) in (
                    code_cache.dependencies(path)
                )


def test_loops_run_after_the_main_thread_has_ended():
    code = """
import threading, torch
from torchshp.numerics import jit
def fill(start, stop, out):
    out[start:stop] += 1
def work():
    threading.main_thread().join()
    torch.set_num_threads(2)
    jit.run(fill, 8, 10**6, out := torch.zeros(8))
    print(int(out.sum()))
threading.Thread(target=work).start()
"""
    assert python(code, PACKAGE.parent) == "8"


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces this limit.")
def test_a_limit_on_the_address_space_counts(monkeypatch):
    used = memory.psutil.Process().memory_info().vms
    monkeypatch.setattr(memory.resource, "getrlimit", lambda kind: (used + 10**8, -1))
    model = torchshp.GPModel([[0.0], [0.4], [1.0]], [0.0, 1.0, 0.5])
    with pytest.raises(MemoryError, match="joint covariance"):
        model.predict(torch.linspace(0, 1, 2500)).covariance()


def test_memory_that_torch_has_cached_on_a_gpu_is_free(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (10**8, 8 * 10**9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 7 * 10**9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 10**9)
    memory.require(7 * 10**8, torch.device("cuda"), "It", "")
    with pytest.raises(MemoryError, match=r"6\.10 GB is free"):
        memory.require(8 * 10**8, torch.device("cuda"), "It", "")


def test_a_private_file_is_replaced_where_modes_cannot_be_set(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    (path := tmp_path / "model.shp").touch(0o600)
    monkeypatch.setattr(os, "chmod", refuse)
    write_atomically(path, b"new")
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o600)


def test_a_failed_write_names_the_file_and_keeps_the_old_one(tmp_path, monkeypatch):
    def refuse(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "model.shp").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(OSError, match=r"No space left.*model\.shp") as caught:
        write_atomically(path, b"new")
    assert caught.value.errno == errno.ENOSPC
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]
