"""Imports of the optional dependencies."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or name the extra that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}. Install botorch_nested with its '{extra}' extra, "
            f'as in: pip install ".[{extra}]"'
        ) from error
