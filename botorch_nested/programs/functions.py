"""Calls a Python function with the values that it names.

As a script, it is the program of a stage that is not cheap. The function then has the
run's folder as its working directory, and a log, and can be stopped like any solver.
"""

from __future__ import annotations

import importlib.util
import inspect
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np


def load_function(reference: str, here: Path) -> Callable[..., Any]:
    """Import a function.

    Args:
        reference: "file.py:name" or "package.module:name".
        here: Where relative paths start, and modules are looked for first.
    """
    source, _, name = reference.rpartition(":")
    if source.endswith(".py"):
        module = _load_file((here / Path(source).expanduser()).resolve())
    else:
        _prepend_to_path(here)
        module = import_module(source)
    function = getattr(module, name)
    if not callable(function):
        raise TypeError(f"{name} is not a function")
    return function


def parameters_of(function: Callable[..., Any]) -> tuple[list[str] | None, list[str]]:
    """Return the names that a function takes, or None for all; and those it needs."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    needs = [p.name for p in named if p.default is p.empty]
    by_name = [p.name for p in named if p.kind is not p.POSITIONAL_ONLY]
    return None if takes_all else by_name, needs


def named_result(result: Any, outputs: Sequence[str]) -> dict[str, Any]:
    """Return a function's result by name.

    Args:
        result: A mapping, one value, or a sequence of values.
        outputs: The names, in the order of such a sequence.
    """
    if hasattr(result, "_asdict"):
        result = result._asdict()
    if hasattr(result, "keys") and all(name in result for name in outputs):
        return {name: result[name] for name in outputs}
    if isinstance(result, Mapping):
        raise ValueError(
            f"The function returned {list(result)}. Return the outputs {list(outputs)}."
        )
    if result is not None and len(outputs) == 1:
        return {outputs[0]: result}
    if isinstance(result, list | tuple | np.ndarray) and len(result) == len(outputs):
        return dict(zip(outputs, result, strict=True))
    raise ValueError(
        f"The function returned {result!r:.100}. Return a dictionary of its outputs "
        f"{list(outputs)}, or their values in that order."
    )


def _load_file(path: Path) -> Any:
    # Under a name of its own, so that a file such as random.py hides nothing.
    name = f"_stage_{abs(hash((path, path.stat().st_mtime_ns)))}"
    if name not in sys.modules:
        _prepend_to_path(path.parent)
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _prepend_to_path(folder: Path) -> None:
    """Let the user's file import its neighbours, as it could if it were the script."""
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))


def _main(here: str, reference: str, inputs: str, result: str, *outputs: str) -> None:
    function = load_function(reference, Path(here))
    takes, _ = parameters_of(function)
    values = {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in json.loads(Path(inputs).read_bytes()).items()
        if takes is None or name in takes
    }
    destination = Path(result).resolve()  # The function may change the directory.
    named = named_result(function(**values), outputs)
    plain = json.dumps(named, default=lambda value: np.asarray(value).tolist())
    destination.write_text(plain, encoding="utf-8")


if __name__ == "__main__":
    _main(*sys.argv[1:])
