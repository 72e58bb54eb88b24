"""Adapts the function of a cheap stage in a config to the loop's calling convention."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_nested.programs.functions import named_result
from botorch_nested.study.space import Space


@dataclass(frozen=True)
class KeywordCall:
    """Calls a function with its stage's values as keywords, for one run or for `n`.

    Attributes:
        function: Returns the outputs. `dict` passes its arguments on.
        takes: The names of its parameters, or None if it takes any.
        outputs: The names of its outputs.
        objectives: Those that are objectives, and so single numbers. They go first.
        space: The variables.
        columns: Those that the stage reads.
        misfits: The parents that are misfits, whose one output has their own name.
    """

    function: Callable[..., Any]
    takes: Sequence[str] | None
    outputs: Sequence[str]
    objectives: Sequence[str]
    space: Space
    columns: Sequence[int]
    misfits: Sequence[str]

    def __call__(self, *arguments: Any) -> dict[str, Any]:
        *h, x = arguments
        values = self.space.named(x, self.columns) | (self._named(h[0]) if h else {})
        taken = {
            n: v for n, v in values.items() if self.takes is None or n in self.takes
        }
        result = named_result(self.function(**taken), self.outputs)
        runs = len(x) if x.ndim == 2 else 1
        for name in self.objectives:
            if (size := np.size(result[name])) != runs:
                raise ValueError(
                    f"{name!r} is {size // runs} numbers, and an objective is one."
                )
        return {name: result[name] for name in (*self.objectives, *self.outputs)}

    def _named(self, h: Any) -> dict[str, Any]:
        """Return the parents' outputs by name."""
        if not isinstance(h, Mapping):
            return {name: h[..., k][()] for k, name in enumerate(self.misfits)}
        return {n: v[..., 0][()] if n in self.misfits else v for n, v in h.items()}
