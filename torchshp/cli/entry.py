"""Running a command, and turning what goes wrong into a message and an exit code."""

import atexit
import gc
import io
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from torchshp.alerts import UserError
from torchshp.cli.arguments import TABLES, parse
from torchshp.cli.messages import as_command, say
from torchshp.findings.phrases import listed

_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000
_EXTRA = ("matplotlib", "openpyxl", "charset_normalizer", "jinja2")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="backslashreplace")
    if argv is None:  # The process is the command's own. Collections would sift through all of torch again and again.
        gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    options = parse(sys.argv[1:] if argv is None else argv)
    if absent := [name for name in _EXTRA if find_spec(name) is None]:
        say(f'torchshp: the command needs {listed(absent)}. Run `pip install ".[cli]"` in the torchshp checkout.')
        return 3
    try:
        with warnings.catch_warnings(), as_command():
            warnings.showwarning = _show_warning
            _check_target(options)
            import_module(f"torchshp.cli.commands.{options.command}").run(options)
    except KeyboardInterrupt:
        say("torchshp: interrupted.")
        return 130
    except BrokenPipeError:  # as under `| head`. Python would complain again on flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, MemoryError) as error:  # the library's own name their remedies
        say(f"torchshp: {str(error) or 'there is not enough memory.'}")
        return 1
    except Exception:
        traceback.print_exc()
        say("torchshp: this is a fault in torchshp, and not in your files. Please report it with the lines above.")
        return 70
    return 0


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    """Deprecations are for programmers. They are dropped here, since libraries put filters of their own first."""
    is_deprecation = issubclass(category, DeprecationWarning | PendingDeprecationWarning | FutureWarning)
    if not is_deprecation and "deprecat" not in f"{category.__name__} {message}".casefold():
        say(f"Warning: {message}")


def _check_target(options: Namespace) -> None:
    """Refuse, before any work, a file that cannot or must not be written."""
    if options.out is None:
        return
    target = Path(options.out).resolve()
    if not target.parent.is_dir():
        raise UserError(f"Cannot write {options.out}: its folder does not exist. Create it first.")
    if target.exists() and not target.is_file():
        raise UserError(f"Cannot write {options.out}: it is not a regular file. Give the name of a file.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise UserError(f"Cannot write {options.out}: permission is denied. Give another path.")
    for source in filter(None, (getattr(options, name, None) for name in ("model", *TABLES))):
        if target.exists() and Path(source).exists() and target.samefile(source):
            raise UserError(f"{options.out} is one of the files to be read, and would be lost. Give another name.")
