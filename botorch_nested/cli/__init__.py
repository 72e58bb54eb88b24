"""The `botorch-nested` command."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module

from botorch_nested import __version__
from botorch_nested.moved import keep_old_paths

keep_old_paths(__name__)

# Each is a module with `add_arguments` and `run`. Only the chosen one is imported, so
# that the help does not wait for PyTorch.
COMMANDS = {
    "init": "write a small working study to start from",
    "run": "run or resume the study that a TOML file describes",
    "retry": "repeat a study's failed runs",
    "forget": "take runs out of a study",
    "export": "write a study's runs as CSV or xlsx",
    "predict": "predict a study's outputs at a table of points",
    "status": "print a summary of a study's progress",
    "report": "write what a study has learned as one HTML page",
    "suggest": "print the next runs for a table of the runs so far",
    "demo": "optimise a study from the paper, beside plain BoTorch",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    Args:
        arguments: Those after the command's name; by default from `sys.argv`.
    """
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    try:
        options = _parser(arguments).parse_args(arguments)
        with warnings.catch_warnings():
            note = partial(print, "note:", file=sys.stderr)
            warnings.showwarning = lambda text, *_, **__: note(text)
            return options.run(options) or 0
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if not _is_user_error(error):
            raise
        notes = getattr(error, "__notes__", [])
        print(f"error: {error}", *notes, sep="\n", file=sys.stderr)
        return 2


def _parser(arguments: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="botorch-nested", description="Optimise simulators that feed one another."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary)
        if name in arguments[:1]:
            module = import_module(f"{__name__}.{name}")
            command.description = module.__doc__
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _is_user_error(error: Exception) -> bool:
    """Whether the user can fix it, and so needs no traceback."""
    if isinstance(error, ValueError | OSError | ImportError):
        return True
    from botorch_nested import AllRunsFailedError, SearchExhaustedError

    return isinstance(error, AllRunsFailedError | SearchExhaustedError)
