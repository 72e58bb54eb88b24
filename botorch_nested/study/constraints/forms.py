"""The forms of one input constraint: linear, a formula, or a user's function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from botorch_nested.study.constraints.expressions import Comparison, Name, value_of


class Linear(NamedTuple):
    """The constraint `weights @ x <= bound`, or with "==" or "<" as its `sense`."""

    text: str
    weights: np.ndarray
    sense: str
    bound: float


@dataclass(frozen=True)
class Formula:
    """A nonlinear inequality in text.

    Attributes:
        columns: The column of x for each of its variables.
        numbers: The value of each constant, and the position of each tested category.
    """

    text: str
    comparison: Comparison
    columns: Mapping[Name, int]
    numbers: Mapping[Name, float]

    @property
    def senses(self) -> list[str]:
        return [self.comparison.sense]

    def reads(self, d: int) -> np.ndarray:
        """Return the `d` mask of the variables that it depends on."""
        return np.isin(range(d), list(self.columns.values()))

    def sides(self, X: np.ndarray) -> np.ndarray:
        """Return the `2 x n x 1` left and right sides at `n x d` points."""

        def look_up(name: Name) -> Any:
            if name not in self.columns:
                return self.numbers[name]
            x = X[:, self.columns[name]]
            return x if name.category is None else 1.0 * (x == self.numbers[name])

        left, _, right = self.comparison
        sides = [value_of(tree, look_up) + np.zeros(len(X)) for tree in (left, right)]
        return np.array(sides)[..., None]


@dataclass(frozen=True)
class Function:
    """A function of the `d` array x, whose `k` values stay between `low` and `high`."""

    text: str
    function: Callable[[np.ndarray], Any]
    low: np.ndarray
    high: np.ndarray

    @property
    def senses(self) -> list[str]:
        return ["<="] * int(np.isfinite([self.low, self.high]).sum())

    def reads(self, d: int) -> np.ndarray:
        """Return the `d` mask of the variables that it may depend on."""
        return np.ones(d, bool)

    def sides(self, X: np.ndarray) -> np.ndarray:
        """Return `2 x n x m` left and right sides, for each of the m finite bounds."""
        values = np.full((len(X), len(self.low)), np.nan)
        for row, x in enumerate(X):
            try:
                result = self.function(x.copy())
            except (ArithmeticError, ValueError):  # As `math` does outside a domain.
                continue
            if not np.iscomplexobj(result):
                values[row] = np.ravel(result)
        bounds = np.concatenate([-self.low, self.high])
        sides = np.broadcast_arrays(np.hstack([-values, values]), bounds)
        return np.array(sides)[..., np.isfinite(bounds)]
