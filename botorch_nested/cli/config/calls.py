"""Adapts the function or the formula of a cheap stage to the loop's way of calling."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_nested.programs.errors import did_you_mean
from botorch_nested.programs.functions import named_result
from botorch_nested.study.constraints.combined import PI
from botorch_nested.study.constraints.expressions import Name, names_in, parse, value_of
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
        if self.takes is not None:
            values = {name: v for name, v in values.items() if name in self.takes}
        result = named_result(self.function(**values), self.outputs)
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


class FormulaCall:
    """Computes a parsed formula for `n` runs, element by element.

    Args:
        text: Arithmetic, as in a constraint. It is never run as code.
        space: The variables.
        outputs: The names of the outputs.

    Attributes:
        reads: The variables and outputs that it names.
    """

    def __init__(self, text: str, space: Space, outputs: Collection[str]) -> None:
        try:
            ((self.tree, *_),) = parse(f"{text} <= 0")
        except ValueError:
            raise ValueError(
                f"cannot read {text!r:.200}. Write arithmetic, such as '2 * mass + "
                "sqrt(gap)', with the functions of a constraint and no comparison."
            ) from None
        known, self.reads = [*space.names, *outputs], set[str]()
        for name in names_in(self.tree):
            base = name.text if name.text in known else name.text.partition("[")[0]
            if base not in known and name != PI:
                raise ValueError(f"it reads {base!r}. {did_you_mean(base, known)}")
            if name.category is not None or base in space.categories:
                allowed = list(space.categories.get(base, {}).values())
                if name.category not in allowed:
                    raise ValueError(
                        f"{base!r} has the categories {allowed}. Test for one, as in "
                        f"({base} == 'NAME')."
                    )
            self.reads |= {base} & set(known)
        if not self.reads:
            raise ValueError("it reads nothing. Make it a fixed variable.")

    def __call__(self, **values: Any) -> np.ndarray:
        def look_up(name: Name) -> Any:
            base, _, index = name.text.partition("[")
            if (found := values.get(name.text, values.get(base))) is None:
                return np.pi
            table = np.reshape(found, (len(found), -1))
            if name.category is not None:
                return 1.0 * (table == name.category)
            is_whole = name.text in values
            return 1.0 * (table if is_whole else table[:, [int(index[:-1])]])

        with np.errstate(all="ignore"):
            result = value_of(self.tree, look_up)
        return result[:, 0] if result.shape[1] == 1 else result
