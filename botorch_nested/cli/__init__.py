"""The `botorch-nested` command."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence

from botorch_nested import AllRunsFailedError, SearchExhaustedError, __version__
from botorch_nested.cli import demo, suggest

_MISTAKES = (ValueError, OSError, ImportError, AllRunsFailedError, SearchExhaustedError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="botorch-nested", description="Optimise simulators that feed one another."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    for name, module in (("demo", demo), ("suggest", suggest)):
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(
                f"note: {text}", file=sys.stderr
            )
            options.run(options)
    except _MISTAKES as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0
