"""Advice names options that exist, and every code has its words."""

import ast
import re
from pathlib import Path

import torchshp
from tests.released.interface import command_flags
from torchshp.findings.catalogue import CATALOGUE

PACKAGE = Path(torchshp.__file__).parent


def texts_in(paths):
    nodes = (node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    return [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]


def options_in(paths):
    return {option for text in texts_in(paths) for option in re.findall(r"(?<![\w.-])--[a-z][a-z-]+", text)}


def test_every_option_that_a_message_names_exists():
    flags = command_flags()
    assert options_in(PACKAGE.rglob("*.py")) - {flag for own in flags.values() for flag in own} == {"--version"}
    for command, own in flags.items():
        assert options_in([PACKAGE / "cli" / "commands" / f"{command}.py"]) <= set(own)


def test_every_code_in_the_catalogue_is_used_and_every_code_that_is_used_is_in_it():
    paths = [path for path in PACKAGE.rglob("*.py") if path.name != "catalogue.py"]
    assert set(CATALOGUE) <= set(texts_in(paths))
    source = "".join(path.read_text("utf-8") for path in paths)
    assert set(re.findall(r'\b(?:Finding|note|message)\(\s*"(\w+)"', source)) <= set(CATALOGUE)


def test_only_the_command_and_the_catalogue_know_the_options():
    known = [PACKAGE / "findings" / name for name in ("catalogue.py", "finding.py")]
    assert not options_in(path for path in PACKAGE.rglob("*.py") if "cli" not in path.parts and path not in known)
