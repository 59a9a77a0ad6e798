"""A program's command, templates and outputs, and one run of it."""

import hashlib
import json
import numbers
import shutil
import subprocess
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

from torchshp.design.external import supervisor
from torchshp.design.external.outputs import Source

Values = dict[str, str]
"""A run's inputs, as the text that fills the templates."""

HERE = "here"
_LIVE: dict[Path, subprocess.Popen] = {}  # the supervisors that this process waits for


class Result(NamedTuple):
    outputs: dict[str, float | list[float]]
    failure: str  # Why any is missing

    @property
    def columns(self) -> dict[str, float]:
        """A curve has one for each point."""
        flat: dict[str, float] = {}
        for name, value in self.outputs.items():
            flat |= (
                {f"{name}_{k}": each for k, each in enumerate(value, 1)} if isinstance(value, list) else {name: value}
            )
        return flat


def as_text(value: Any) -> str:
    """A number keeps all its digits."""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    return str(value)


@dataclass(frozen=True)
class Program:
    command: Sequence[str]
    outputs: Mapping[str, Source]
    templates: Mapping[str, str]  # each file's text
    files: Sequence[str]
    constants: Values
    timeout: float | None
    exit_codes: Sequence[int]
    base: Path

    def require_inputs(self, names: Collection[str]) -> None:
        """Every placeholder must have a value, and every input a placeholder."""
        used = self.placeholders
        for name in (name for name in names if name in self.constants or name in self.outputs):
            raise ValueError(f'"{name}" is an input, and also a constant or an output. Leave it out of one of them.')
        for name in (name for name in used if name not in (*names, *self.constants, HERE)):
            raise ValueError(
                f"{used[name]} has ${name}, and the inputs are {list(names)}. Correct it, make it a constant, or write "
                "$$ for a plain dollar sign."
            )
        if idle := [name for name in (*names, *self.constants) if name not in used]:
            raise ValueError(
                f"No template or word of the command has ${idle[0]}, so it would have no effect. Add it, "
                f"or leave out {idle}."
            )

    @property
    def placeholders(self) -> dict[str, str]:
        """A place where each stands."""
        found = {}
        for where, text in [*(("The command", word) for word in self.command), *self.templates.items()]:
            for match in _Template.pattern.finditer(text):
                place = (
                    where
                    if where not in self.templates
                    else f"{where}, line {text.count(chr(10), 0, match.start()) + 1}"
                )
                if match["invalid"] is not None:
                    raise ValueError(f"{place} has a $ with no name after it. Write $$ for a plain dollar sign.")
                if name := match["named"] or match["braced"]:
                    found[name] = place
        return found

    def run(self, values: Values, folder: Path) -> Result:
        """That of a run which has ended in the folder, or else of a new one. An OSError is no fault of the run's."""
        job = self._job(values)
        digest = hashlib.sha256(
            json.dumps([values, self.constants, self.command, self.templates, self.timeout]).encode()
        )
        for source in (Path(each) for each in job["files"].values() if Path(each).is_file()):
            digest.update(source.read_bytes())
        job |= {"folder": str(folder), "digest": digest.hexdigest()}
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
        process = subprocess.Popen([sys.executable, "-P", supervisor.__file__], start_new_session=True, **pipes)
        _LIVE[folder] = process
        try:
            complaint = process.communicate(json.dumps(job).encode())[1].decode(errors="replace").strip()
        finally:
            _LIVE.pop(folder).terminate()
        if process.returncode:
            raise OSError(f"The run in {folder} did not end: {complaint} Mend that, and the same command will go on.")
        return self._result(folder)

    def _job(self, values: Values) -> dict[str, Any]:
        known = {HERE: str(self.base)} | self.constants | values
        program, *arguments = (_Template(word).substitute(known) for word in self.command)
        if program.removeprefix("./") not in (*self.templates, *self.files):
            found = shutil.which(
                self.base / program if len(Path(program).parts) > 1 or program.startswith(".") else program
            )
            if found is None:
                raise FileNotFoundError(f"The program {program!r} was not found. Install it, or give its path.")
            program = str(Path(found).absolute())
        return {
            "command": [program, *arguments],
            "files": {name: str(self.base / name) for name in (*self.files, *self.templates)},
            "texts": {name: _Template(text).substitute(known) for name, text in self.templates.items()},
            "timeout": self.timeout,
        }

    def _result(self, folder: Path) -> Result:
        status = json.loads((folder / supervisor.END).read_text())["status"]
        if status is None:
            return Result({}, f"It met the timeout of {self.timeout:g} s.")
        if status not in self.exit_codes:
            cause = f"It was killed by signal {-status}." if status < 0 else f"It ended with exit code {status}."
            return Result({}, cause + _last_words(folder))
        found, faults = {}, []
        for name, source in self.outputs.items():
            try:
                found[name] = source.read(folder)
            except ValueError as error:
                faults.append(f"No {name}: {str(error).rstrip('.')}.")
        if status and not found:
            return Result({}, f"It ended with exit code {status}. {faults[0]}{_last_words(folder)}")
        return Result(found, " ".join(faults))


class _Template(Template):
    braceidpattern = r"[^{}\n]+"  # Any column's name can stand in braces.


def _last_words(folder: Path) -> str:
    lines = (folder / supervisor.LOGS[1]).read_bytes()[-2000:].decode(errors="replace").strip().splitlines()
    return f" It said: {lines[-1].strip()[:200]}" if lines else ""


def stop(folders: Collection[Path]) -> None:
    """End the runs that this process has under way in those folders."""
    for process in filter(None, map(_LIVE.get, folders)):
        process.terminate()
