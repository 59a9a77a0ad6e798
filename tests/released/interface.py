"""The public interface as plain data: each name, with the parameters of those that can be called."""

import argparse
import dataclasses
import inspect
from importlib import import_module

import torchshp
from torchshp.cli import arguments

ROOMS = ("analysis", "design", "kernels", "plots", "problems", "studies", "validation", "integrations.botorch")


def parameters(function):
    """[name, kind, default] of each parameter. A default is None if there is none, and otherwise text."""
    rows = []
    for each in inspect.signature(function).parameters.values():
        default = None if each.default is each.empty else getattr(each.default, "__name__", repr(each.default))
        rows.append([each.name, each.kind.name, default])
    return rows


def members(kind):
    """The public methods, properties and fields that torchshp gives a class."""
    names = {name for base in kind.__mro__ if base.__module__.startswith("torchshp") for name in vars(base)}
    found = {field.name: None for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for name in names:
        value = getattr(kind, name, None)
        found[name] = parameters(value) if inspect.isfunction(value) or inspect.ismethod(value) else None
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def python_names():
    packages = [torchshp, *(import_module(f"torchshp.{room}") for room in ROOMS)]
    values = {f"{package.__name__}.{name}": getattr(package, name) for package in packages for name in package.__all__}
    adapters = import_module("torchshp.integrations.sklearn")
    for name, value in vars(adapters).items():
        if inspect.isclass(value) and value.__module__ == adapters.__name__:
            values[f"{adapters.__name__}.{name}"] = value
    found = {}
    for path, value in values.items():
        is_class = inspect.isclass(value)
        has_signature = inspect.isroutine(value) or (is_class and not issubclass(value, Warning))
        found[path] = parameters(value) if has_signature else None
        if is_class:
            found.update({f"{path}.{name}": entry for name, entry in members(value).items()})
    return found


def command_flags():
    """For each command, its flags and their choices."""
    actions = arguments._parser()._actions
    (commands,) = (action for action in actions if isinstance(action, argparse._SubParsersAction))
    return {
        name: {flag: sorted(action.choices or ()) for action in command._actions for flag in action.option_strings}
        for name, command in commands.choices.items()
    }
