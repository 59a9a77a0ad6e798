"""Makes one run in its folder, and records how it ended. It is a script, which reads its job from standard input.

It outlives a command that is killed, so the run still finishes or meets its time-out. It holds the folder's lock, and
does nothing if the same job has ended there already, so no run is made twice.
It imports nothing of torchshp, to start quickly.
"""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock

INPUTS = ".inputs.json"
END = ".end.json"
LOCK = ".lock"
LOGS = ("stdout.log", "stderr.log")
_LEAST_FREE = 2**16  # bytes. With less, the program's files may have been cut short.


def main(job: dict[str, Any]) -> None:
    folder = Path(job["folder"])
    with FileLock(folder / LOCK):
        with suppress(OSError, ValueError):
            if json.loads((folder / END).read_text())["digest"] == job["digest"]:
                return
        _prepare(folder, job)
        status = _run(folder, job)
        if shutil.disk_usage(folder).free < _LEAST_FREE:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder))
        with open(draft := folder / f"{END}.tmp", "w") as file:
            json.dump({"digest": job["digest"], "status": status}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(folder / END)


def _prepare(folder: Path, job: dict[str, Any]) -> None:
    """What an interrupted attempt left must not pass for a result."""
    (folder / END).unlink(missing_ok=True)
    for path in (path for path in folder.iterdir() if path.name not in (INPUTS, LOCK)):
        (shutil.rmtree if path.is_dir() and not path.is_symlink() else os.unlink)(path)
    for name, source in job["files"].items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if os.path.isdir(source) else shutil.copy)(source, folder / name)
    for name, text in job["texts"].items():
        (folder / name).chmod((folder / name).stat().st_mode | 0o200)
        (folder / name).write_bytes(text.encode("utf-8", "surrogateescape"))


def _run(folder: Path, job: dict[str, Any]) -> int | None:
    """The exit status, or None after the time-out."""
    with open(folder / LOGS[0], "wb") as out, open(folder / LOGS[1], "wb") as errors:
        process = subprocess.Popen(
            job["command"], cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=errors, start_new_session=True
        )
    try:
        return process.wait(job["timeout"])
    except subprocess.TimeoutExpired:
        return None
    finally:
        _end_tree(process)


def _end_tree(process: subprocess.Popen) -> None:
    """Its descendants, wherever they have gone, and whatever is left of its process group."""
    family = []
    if process.returncode is None:
        with suppress(psutil.Error):
            family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    for member in family:
        with suppress(psutil.Error):
            member.kill()
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("It was stopped."))
    try:
        main(json.load(sys.stdin))
    except OSError as error:
        sys.exit(str(error))
