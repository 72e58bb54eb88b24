"""Imports of the optional dependencies."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import requires
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or give the command that installs it.

    Args:
        module: The module's full name.
        extra: The extra of this package that brings it.
    """
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with botorch_nested's '{extra}' extra. "
            f"Install it with: {install_command(extra)}"
        ) from error


def install_command(extra: str) -> str:
    """Return a command that adds an extra's packages to this environment.

    It names the packages themselves, and so holds wherever this one came from: a clone,
    a git URL or a wheel.
    """
    wanted = re.compile(rf"""(.*?)\s*;\s*extra == ["']{re.escape(extra)}["']""")
    matches = map(wanted.fullmatch, requires("botorch_nested") or [])
    packages = [match[1] for match in matches if match] or [f"botorch_nested[{extra}]"]
    if os.name == "nt":
        pip = subprocess.list2cmdline([sys.executable, "-m", "pip", "install"])
        return " ".join([pip, *(f'"{package}"' for package in packages)])
    return command_line([sys.executable, "-m", "pip", "install", *packages])


def command_line(words: Sequence[object]) -> str:
    """Return a command as it has to be typed on this platform."""
    texts = list(map(str, words))
    return (subprocess.list2cmdline if sys.platform == "win32" else shlex.join)(texts)
