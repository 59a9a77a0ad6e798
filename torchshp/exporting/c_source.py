"""An emulator as one C99 file and its header."""

import re
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import torch

from torchshp import __version__
from torchshp.exporting.description import Description
from torchshp.exporting.program import EXPRESSIONS
from torchshp.exporting.tracing import trace

_A_LINE = 16


def files(description: Description, path: Path) -> dict[Path, bytes]:
    source, header = sources(description, identifier(path))
    return {path: source.encode(), path.with_suffix(".h"): header.encode()}


def identifier(path: Path) -> str:
    """The file's name, as far as C allows. It begins the name of all that the file defines."""
    name = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    return name if name[:1].isalpha() else f"emulator_{name}"


def filled(template: str, **values: Any) -> str:
    return Template((resources.files(__package__) / template).read_text("utf-8")).substitute(values)


def sources(description: Description, name: str) -> tuple[str, str]:
    """The source, and the header."""
    program = trace(lambda x: torch.cat(description.module(x[None]), 1)[0], description.points[0])
    inputs, outputs = description.inputs, description.outputs
    shared = {"name": name, "version": __version__, "inputs": len(inputs), "outputs": len(outputs)}
    listing = [f"   x[{j}] {_literal(each.name)}" for j, each in enumerate(inputs)]
    listing += [f"   mean[{k}] {_literal(each)}" for k, each in enumerate(outputs)]
    source = filled(
        "emulator.c.in",
        **shared,
        input_names=", ".join(_literal(each.name) for each in inputs),
        output_names=",\n".join(map(_literal, outputs)),
        levels=", ".join(_literal("|".join(each.levels)) for each in inputs),
        **{key: numbers([getattr(each, key) for each in inputs]) for key in ("lower", "upper", "is_periodic")},
        tests=len(description.points),
        test_x=numbers(description.points.numpy()),
        test_mean=numbers(description.means.numpy()),
        test_sd=numbers(description.stds.numpy()),
        code=_lines(map(str, program.code.tolist())),
        constants=numbers(program.constants),
        work=program.work,
        cases="\n".join(f"    case {k}: EACH({each});" for k, each in enumerate(EXPRESSIONS.values())),
    )
    return source, filled("emulator.h.in", **shared, NAME=name.upper(), listing="\n".join(listing))


def numbers(values: Any) -> str:
    """Each with the digits that give it back exactly."""
    words = {"0.0": "0", "inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}
    return _lines(words.get(text, text) for text in map(repr, np.asarray(values, float).ravel().tolist()))


def _lines(words: Iterable[str]) -> str:
    listed = list(words)
    return ",\n".join(",".join(listed[first : first + _A_LINE]) for first in range(0, len(listed), _A_LINE))


def _literal(text: str) -> str:
    """A string that stays text in code and in a comment, whatever it holds."""
    plain = re.compile(r"[\w .,:;|()+=<>%-]", re.ASCII)
    return '"' + "".join(chr(byte) if plain.match(chr(byte)) else f"\\{byte:03o}" for byte in text.encode()) + '"'
