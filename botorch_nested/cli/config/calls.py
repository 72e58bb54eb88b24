"""The cheap stages that a file asks for, as the loop calls them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.programs.attached import variable_values
from botorch_nested.programs.functions import named_result
from botorch_nested.study.space import Space


@dataclass(frozen=True)
class ByName:
    """Calls a function with those of its stage's values that it `takes`.

    Attributes:
        unnamed: The parents that are misfits, whose one output has their own name.
        single: The outputs that must be single numbers.
    """

    function: Callable[..., Any]
    takes: Sequence[str] | None
    outputs: Sequence[str]
    single: Sequence[str]
    stage: Stage
    unnamed: Sequence[str]
    space: Space

    def __call__(self, *arguments: Any) -> dict[str, Any]:
        *h, x = arguments
        values = self._variables(x) | (inherited(h[0], self.unnamed) if h else {})
        taken = {
            n: v for n, v in values.items() if self.takes is None or n in self.takes
        }
        result = named_result(self.function(**taken), self.outputs)
        for name in self.single:
            _check_single(name, result[name], len(x) if x.ndim == 2 else 1)
        return {name: result[name] for name in (*self.single, *self.outputs)}

    def _variables(self, x: np.ndarray) -> dict[str, Any]:
        columns = self.stage.inputs
        if x.ndim == 1:
            return variable_values(self.space, columns, x)
        values = {self.space.names[c]: x[:, k] for k, c in enumerate(columns)}
        for name, labels in self.space.categories.items():
            if name in values:
                values[name] = np.array([labels.get(n, "") for n in values[name]])
        return values


@dataclass(frozen=True)
class Pick:
    """Passes on some outputs of its parents, for `n` runs at once."""

    names: Sequence[str]
    unnamed: Sequence[str] = ()
    are_single: bool = False

    def __call__(self, h: Any, x: np.ndarray) -> dict[str, Any]:
        values = inherited(h, self.unnamed)
        for name in self.names if self.are_single else ():
            _check_single(name, values[name], len(x))
        return {name: values[name] for name in self.names}


def inherited(h: Any, unnamed: Sequence[str]) -> dict[str, Any]:
    """Return the parents' outputs by name."""
    if not isinstance(h, Mapping):
        return {name: h[..., column][()] for column, name in enumerate(unnamed)}
    return {n: value[..., 0][()] if n in unnamed else value for n, value in h.items()}


def _check_single(name: str, value: Any, runs: int) -> None:
    if np.size(value) != runs:
        raise ValueError(
            f"{name!r} is {np.size(value) // runs} numbers, and an objective is one."
        )
