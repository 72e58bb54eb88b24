"""Output constraints on formulas of outputs and variables, such as "a - b >= 12".

Such a `Constraint` has the stage `COMBINED`, and the formula's text as its index. The
values of all formulas count as that stage's outputs.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_nested.study.constraints.expressions import (
    Name,
    Operation,
    Tree,
    as_text,
    names_in,
    parse,
    renamed,
)
from botorch_nested.study.constraints.outputs import ANY_STAGE, Constraint, by_column
from botorch_nested.study.names import Layout
from botorch_nested.study.space import Space

COMBINED = "<combined>"
PI = Name("pi")


class Vocabulary:
    """Tells what the names in a constraint stand for."""

    def __init__(self, space: Space, stages: Sequence[str]) -> None:
        self.space, self.stages = space, stages

    def column(self, name: Name) -> int | None:
        """Return the column of x that a name stands for, if it is a variable."""
        text, names = name.text, self.space.names
        if not self.space.is_named:
            text = re.sub(r"^x\[(\d+)\]$", r"x\1", text)
        return names.index(text) if text in names else None

    def is_output(self, name: Name) -> bool:
        return name != PI and self.column(name) is None

    def place(self, name: Name) -> dict[str, Any]:
        """Return the stage and index of "gap", "shape.gap", "gap[2]" or "shape[2]"."""
        for stage in self.stages:
            if index := re.fullmatch(rf"{re.escape(stage)}\[(\d+)\]", name.text):
                return {"stage": stage, "index": int(index[1])}
            if name.text.startswith(f"{stage}."):
                return {"stage": stage, "index": name.text.removeprefix(f"{stage}.")}
        return {"stage": ANY_STAGE, "index": name.text}

    def outputs_of(self, constraint: Constraint) -> dict[Name, Constraint]:
        """Return a combined constraint as one on each output that it reads."""
        names = filter(self.is_output, names_in(_formula(constraint)))
        return {name: replace(constraint, **self.place(name)) for name in names}

    def single(self, constraints: Sequence[Constraint]) -> list[Constraint]:
        """Return the constraints, with `outputs_of` in place of each combined one."""
        return [
            part
            for c in constraints
            for part in (self.outputs_of(c).values() if c.stage == COMBINED else [c])
        ]

    def tied(
        self, constraint: Constraint, tie: Callable[[Constraint], Constraint]
    ) -> Constraint:
        """Apply a function that finds a single output's stage and index."""
        if constraint.stage != COMBINED:
            return tie(constraint)
        found = {name: tie(c) for name, c in self.outputs_of(constraint).items()}
        names = {name: Name(_reference(c)) for name, c in found.items()}
        return replace(constraint, index=as_text(renamed(_formula(constraint), names)))


class Combinations:
    """Computes the formulas, side by side. One of arrays holds for each element.

    Args:
        constraints: The combined constraints.
        vocabulary: The study's variables and stages.
        layouts: The names of the outputs. A formula counts once all of its are known.

    Attributes:
        layout: The columns of each formula, by its text.
        sources: The stage and the columns of each output that is read.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        vocabulary: Vocabulary,
        layouts: Mapping[str, Layout],
    ) -> None:
        self.vocabulary = vocabulary
        self.sources: dict[Name, tuple[str, list[int]]] = {}
        self._trees, shapes = {}, {}
        for constraint in constraints:
            read = vocabulary.outputs_of(constraint).items()
            found = {name: by_column([c], layouts) for name, c in read}
            if not all(len({c.stage for c in part}) == 1 for part in found.values()):
                continue
            if len(widths := {len(part) for part in found.values()} - {1}) > 1:
                raise ValueError(
                    f"The constraint on {constraint.index!r} combines arrays of the "
                    f"sizes {sorted(widths)}. Combine arrays of one size, or pick "
                    "elements, as in 'stress[0]'."
                )
            for name, part in found.items():
                self.sources[name] = part[0].stage, [c.index for c in part]
            self._trees[constraint.index] = _formula(constraint)
            shapes[constraint.index] = (max(widths, default=1),)
        self.layout = Layout.of(shapes)

    @property
    def variables(self) -> list[int]:
        """The columns of x that the formulas read."""
        names = (name for tree in self._trees.values() for name in names_in(tree))
        return [c for c in map(self.vocabulary.column, names) if c is not None]

    def __call__(self, outputs: Mapping[str, Tensor], X: Tensor) -> Tensor:
        """Map the stages' `... x m` outputs and `... x d` points to `... x k` values.

        The points are in the user's units, and all leading dimensions broadcast.
        """
        values = [self._value(tree, outputs, X) for tree in self._trees.values()]
        batch = torch.broadcast_shapes(*(value.shape[:-1] for value in values))
        return torch.cat([value.expand(*batch, -1) for value in values], -1)

    def table(self, outputs: Mapping[str, np.ndarray], X: np.ndarray) -> np.ndarray:
        """As a call, for `n` rows of arrays. A stage with too few outputs gives NaN."""
        is_short = any(max(c) >= outputs[s].shape[-1] for s, c in self.sources.values())
        if is_short or not self.sources:
            return np.full((len(X), self.layout.width), np.nan)
        tensors = {stage: torch.tensor(table) for stage, table in outputs.items()}
        return self(tensors, torch.tensor(X)).numpy()

    def _value(self, tree: Tree, outputs: Mapping[str, Tensor], X: Tensor) -> Tensor:
        if isinstance(tree, Operation):
            name = "pow" if tree.function is np.power else tree.function.__name__
            value = partial(self._value, outputs=outputs, X=X)
            return getattr(torch, name)(*map(value, tree.operands))
        if not isinstance(tree, Name):
            return X.new_tensor(tree)
        if tree in self.sources:
            stage, columns = self.sources[tree]
            return outputs[stage][..., columns]
        if (column := self.vocabulary.column(tree)) is None:
            return X.new_tensor(math.pi)
        x = X[..., column, None]
        if tree.category is None:
            return x
        position = self.vocabulary.space.encode(tree.text, tree.category)
        return (x.round() == position).to(x)


def _formula(constraint: Constraint) -> Tree:
    return parse(f"{constraint.index} <= 0")[0].left


def _reference(constraint: Constraint) -> str:
    stage, index = constraint.stage, constraint.index
    return f"{stage}.{index}" if isinstance(index, str) else f"{stage}[{index}]"
