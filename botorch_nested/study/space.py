"""The variables, and their map to the unit cube in which the search works."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_nested.checks import as_bounds, check_variable_count
from botorch_nested.numerics.linalg import working_dtype
from botorch_nested.study.variables.distributions import Quantiles, Uncertain
from botorch_nested.study.variables.kinds import (
    Choice,
    Fidelity,
    Variable,
    bounds_of,
    checked_variable,
    range_of,
)
from botorch_nested.study.variables.levels import (
    is_log_scaled,
    levels_of,
    padded_bounds,
)

# The share of a variable's range by which an instrument's rounding may move a point.
COARSEST = 0.01


class Space:
    """Named variables. Points are `... x d` NumPy arrays.

    Args:
        bounds: As for `NestedOptimizer`.

    Attributes:
        levels: The values of each column that is not continuous.
        fixed: The `d` mask of the variables with one value, whose unit coordinate is 0.
        discrete: The mask of the other variables that have `levels`.
        unordered: The mask of the categorical variables.
        is_plain: Whether every variable is a continuous or an integer range.
        distributions: Those of the `Uncertain`s, whose `variables` are their ranges.
        retired: By name, the values that a revision removed from a `Choice` but that
            runs still have. Their positions follow those of its current values.
    """

    def __init__(self, bounds: Any) -> None:
        given: list[Any] = []
        uncertain: dict[int, Quantiles] = {}
        names = [str(name) for name in bounds] if isinstance(bounds, Mapping) else []
        if isinstance(bounds, Mapping | list | tuple):
            given = list(bounds.values() if isinstance(bounds, Mapping) else bounds)
            check_variable_count(len(given))
            _refuse_bare_choices(given)
            for column, variable in enumerate(given):
                if isinstance(variable, Uncertain):
                    uncertain[column] = variable.quantiles
                    given[column] = range_of(variable.quantiles)
            pairs = [bounds_of(variable) for variable in given]
            bounds = dict(zip(names, pairs, strict=True)) if names else pairs
        table = as_bounds(bounds, may_be_fixed=True)
        if table.dim() != 2:
            raise ValueError(f"bounds has shape {tuple(table.shape)}. Make it 2 x d.")
        self.device = table.device
        self.low, self.high = table.detach().cpu().double().numpy().copy()
        self.dim = len(self.low)
        self.names = names or [f"x{column}" for column in range(self.dim)]
        ends = self.low.tolist(), self.high.tolist()
        rows = zip(self.names, given or [None] * self.dim, *ends, strict=True)
        self.variables: dict[str, Variable | Choice] = {
            name: v if isinstance(v, Choice) else checked_variable(name, v, low, high)
            for name, v, low, high in rows
        }
        self.distributions = {self.names[c]: found for c, found in uncertain.items()}
        self.retired: Mapping[str, Sequence[Any]] = {}
        self._set_scales(list(self.variables.values()))

    def _set_scales(self, variables: Sequence[Variable | Choice]) -> None:
        found = enumerate(map(levels_of, variables))
        self.levels = {column: levels for column, levels in found if levels is not None}
        self.integer = np.array([getattr(v, "integer", False) for v in variables])
        self.log = np.array([is_log_scaled(v) for v in variables])
        self.unordered = np.array([not getattr(v, "ordered", True) for v in variables])
        self.fixed = self.low == self.high
        self.discrete = np.isin(range(self.dim), list(self.levels)) & ~self.fixed
        self.is_plain = not self.fixed.any() and all(
            isinstance(v, Variable) and v.step is None for v in variables
        )
        padded = np.array([self.low, self.high])
        for column in np.flatnonzero(self.discrete).tolist():
            padded[:, column] = padded_bounds(self.levels[column], self.log[column])
        self._start, end = self._warp(padded)
        self._width = np.where(self.fixed, 1.0, end - self._start)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "variables" not in state:  # An old pickle has only the arrays.
            keys = "names", "low", "high", "integer", "log"
            rows = zip(*(state[key] for key in keys), strict=True)
            bounds = {n: Variable(a, b, integer=i, log=log) for n, a, b, i, log in rows}
            state = vars(Space(bounds)) | state
        self.__dict__.update({"distributions": {}} | state)

    @property
    def is_named(self) -> bool:
        """Whether the user named the variables."""
        return self.names != [f"x{column}" for column in range(self.dim)]

    @cached_property
    def is_fidelity(self) -> np.ndarray:
        """The `d` mask of the `Fidelity`, which counts as fixed at its true level."""
        return np.array([isinstance(v, Fidelity) for v in self.variables.values()])

    @cached_property
    def fidelity(self) -> Fidelity | None:
        found = (v for v in self.variables.values() if isinstance(v, Fidelity))
        return next(found, None)

    def level_of(self, X: np.ndarray) -> np.ndarray:
        """Return each point's fidelity level: its position, or 0 if there are none."""
        if self.fidelity is None:
            return np.zeros(X.shape[:-1], int)
        return self.fidelity.level(X[..., self.is_fidelity.argmax()])

    def at_level(self, X: np.ndarray, level: int | np.ndarray) -> np.ndarray:
        """Return points at the fidelity level with a position, or each at its own."""
        if self.fidelity is None:
            return X
        return np.where(
            self.is_fidelity, np.take(self.fidelity.numbers, level)[..., None], X
        )

    @property
    def is_uncertain(self) -> np.ndarray:
        """The `d` mask of the `Uncertain`s."""
        return np.isin(self.names, list(self.distributions))

    @property
    def scattered(self) -> list[int]:
        """The columns of the `Uncertain`s, and of the variables with an sd."""
        return [
            column
            for column, (name, variable) in enumerate(self.variables.items())
            if name in self.distributions or getattr(variable, "sd", None)
        ]

    @property
    def choices(self) -> dict[str, dict[float, Any]]:
        """For each `Choice` by name, the value behind each number that x may hold."""
        return {
            name: dict(zip(choice.numbers, choice.values, strict=True))
            for name in self.names
            if (choice := self._choice(name)) is not None
        }

    @property
    def categories(self) -> dict[str, dict[float, str]]:
        """The part of `choices` whose values are text."""
        return text_choices(self.choices)

    @property
    def cube(self) -> np.ndarray:
        """The `2 x d` bounds of the unit points."""
        return np.array([np.zeros(self.dim), 1.0 - self.fixed])

    @property
    def ranges(self) -> np.ndarray:
        """The `d` widths of the bounds; a fixed variable has its size instead."""
        sizes = np.where(self.low == 0, 1, np.abs(self.low))
        return np.where(self.fixed, sizes, self.high - self.low)

    def encode(self, name: str, value: Any) -> Any:
        """Return the number that stands for a variable's value in x.

        Args:
            name: The variable.
            value: A category's text becomes its position. Numbers pass unchanged.

        Raises:
            ValueError: If the text is none of the variable's categories.
        """
        choice = self._choice(name)
        if choice is None or not (choice.has_labels and isinstance(value, str)):
            return value
        if value not in choice.values:
            raise ValueError(f"{name} = {value!r}. Use one of {list(choice.values)}.")
        return choice.numbers[choice.values.index(value)]

    def decode(self, name: str, number: float) -> Any:
        """Return a variable's value as the user stated it: text, an int or a float.

        Args:
            name: The variable.
            number: What x holds for it.
        """
        if (choice := self._choice(name)) is not None and number in choice.numbers:
            return choice.values[choice.numbers.index(number)]
        return round(number) if self.integer[self.names.index(name)] else float(number)

    def named(self, x: Any, columns: Sequence[int] | None = None) -> dict[str, Any]:
        """Decode a point, and return its values by name.

        Args:
            x: One point, or `n` of them as rows. Each value is then an array of `n`,
                in which categories are text and all else stays float.
            columns: The variables that x holds; by default all.
        """
        names = self.names if columns is None else [self.names[c] for c in columns]
        values = dict(zip(names, np.transpose(x), strict=True))
        if np.ndim(x) == 1:
            return {name: self.decode(name, number) for name, number in values.items()}
        for name in values.keys() & self.categories.keys():
            values[name] = np.array([self.decode(name, n) for n in values[name]])
        return values

    def with_retired(self, retired: Mapping[str, Sequence[Any]]) -> Space:
        """Return a copy that also knows the `retired` values of its choices."""
        space = copy.copy(self)
        space.retired = retired
        return space

    def reaching(self, X: np.ndarray) -> Space:
        """Return a copy that scales fixed variables by their spread in `n x d` runs."""
        if not self.fixed.any():
            return self
        spread = np.ptp(self._warp(np.vstack([self.low, X])), 0)
        space = copy.copy(self)
        space._width = np.where(self.fixed & (spread > 0), spread, self._width)
        return space

    def columns(self, keys: Sequence[Any] | None) -> Any:
        """Turn the variable names among `keys` into column numbers."""
        if keys is None or isinstance(keys, int):
            return keys
        keys = [keys] if isinstance(keys, str) else list(keys)
        if unknown := [k for k in keys if isinstance(k, str) and k not in self.names]:
            raise ValueError(
                f"There is no variable {unknown[0]!r}. Use one of {self.names}."
            )
        return [self.names.index(key) if isinstance(key, str) else key for key in keys]

    def embed(self, values: np.ndarray, columns: list[int]) -> np.ndarray:
        """Return `n x d` points that have these values in these columns."""
        X = np.tile(self.high, (len(values), 1))
        X[:, columns] = values
        return X

    def to_unit(self, X: np.ndarray) -> np.ndarray:
        """Map points to the unit cube."""
        return (self._warp(X) - self._start) / self._width

    def from_unit(self, U: np.ndarray) -> np.ndarray:
        """Map unit points to the nearest points that the variables can take."""
        X = np.where(U <= 0, self.low, np.where(U >= 1, self.high, self.relaxed(U)))
        return self.nearest(X)

    def relaxed(self, U: np.ndarray) -> np.ndarray:
        """`from_unit` without rounding or clipping."""
        X = self._start + self._width * U
        X[..., self.log] = np.exp(X[..., self.log])
        return X

    def nearest(self, X: np.ndarray) -> np.ndarray:
        """Move points to the nearest ones that the variables can take."""
        moved = np.where(self.integer, X.round(), X).clip(self.low, self.high)
        for column, levels in self.levels.items():
            moved[..., column] = levels.nearest(moved[..., column])
        return self.at_level(moved, self.level_of(X))

    def evenly(self, U: np.ndarray) -> np.ndarray:
        """`from_unit`, but with an equal share for each value of a choice."""
        X = self.from_unit(U)
        for column in self.columns(list(self.choices)):
            levels = self.levels[column]
            X[..., column] = levels.at(np.floor(U[..., column] * levels.count))
        return X

    def unit_lengths(self, X: np.ndarray) -> np.ndarray:
        """Return the derivative of each coordinate with respect to its unit one."""
        return self._width * np.where(self.log, X, 1.0)

    def features(self, U: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return coordinates for distances: one-hot, so that categories are 1 apart.

        Args:
            U: `n x d` unit points.
            columns: The `d` mask of the variables to include.
        """
        parts = [U[:, columns & ~self.unordered]]
        for column in np.flatnonzero(columns & self.unordered).tolist():
            parts.append((U[:, column, None] == self.unit_levels(column)) / np.sqrt(2))
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def unit_levels(self, column: int) -> np.ndarray:
        """Return the unit coordinates of all the values of a discrete variable."""
        values = self.levels[column].all()
        return self.to_unit(self.embed(values[:, None], [column]))[:, column]

    def stretch(self, U: Tensor, columns: list[int]) -> Tensor:
        """`from_unit` for some columns of a tensor: differentiable, so not rounded."""
        start, width = (U.new_tensor(a[columns]) for a in (self._start, self._width))
        warped = start + width * U
        log = torch.tensor(self.log[columns], device=U.device)
        return torch.where(log, (warped * log).exp(), warped)

    def tensor(self, table: Any) -> Tensor:
        """Put numbers on the device of the bounds."""
        array = np.array(table, dtype=float)
        return torch.from_numpy(array).to(self.device, working_dtype(self.device))

    def contains(self, X: np.ndarray) -> np.ndarray:
        """Mark the points that lie in the space, up to rounding."""
        return np.asarray(self.takes(X).all(-1))

    def takes(self, X: np.ndarray) -> np.ndarray:
        """Mark the coordinates that their variables can take, up to rounding."""
        slack = self.rounding(X)
        is_on_level = np.abs(self.nearest(X) - X) <= np.where(self.integer, 1e-6, slack)
        inside = (X >= self.low - slack) & (X <= self.high + slack)
        is_taken = inside & (is_on_level | ~self.discrete)
        return np.where(self.is_fidelity, is_on_level, is_taken)

    def tidied(self, X: np.ndarray) -> np.ndarray:
        """Snap discrete and fixed variables that were rounded in writing."""
        is_level = (self.discrete | self.fixed) & self.takes(X)
        return np.where(is_level, self.nearest(X), X)

    def rounding(self, X: np.ndarray) -> np.ndarray:
        """Return how far writing X to six digits or decimals can plausibly move it."""
        width = np.where(self.log, np.abs(X), self.ranges)
        slack = np.minimum(5.1e-6 * np.maximum(np.abs(X), 0.1), 1e-3 * width)
        return np.where(self.integer, 0.1, slack)

    def match(
        self, x: np.ndarray, among: np.ndarray, coarse: bool = False
    ) -> int | None:
        """Return the nearest row of `n x d` points that equals x up to rounding.

        Args:
            x: The point, which may be rounded to six digits.
            among: The points to compare it with.
            coarse: Whether x may be rounded to as few digits as it is written with.
        """
        offsets = np.abs(among - x)
        within = offsets <= self.rounding(among)
        if coarse:
            is_small = np.abs(self.to_unit(among) - self.to_unit(x)) <= COARSEST
            within |= (offsets <= 0.5001 * last_digit(x)) & is_small & ~self.discrete
        close = within.all(-1)
        # In narrow bounds rounding moves a point far, so there it has to be exact.
        for pattern in ("%.6g", "%.6f") if not close.any() else ():
            if all(float(pattern % value) == value for value in x):
                close |= (np.char.mod(pattern, among).astype(float) == x).all(-1)
        (close,) = close.nonzero()
        if not len(close):
            return None
        distances = (np.abs(among[close] - x) / self.ranges).sum(-1)
        return int(close[distances.argmin()])

    def _choice(self, name: str) -> Choice | None:
        """Return a variable with its retired values, if it is a `Choice`."""
        variable = self.variables[name]
        if not isinstance(variable, Choice):
            return None
        retired = self.retired.get(name)
        return Choice([*variable.values, *retired]) if retired else variable

    def _warp(self, X: np.ndarray) -> np.ndarray:
        warped = np.array(X, dtype=float)
        warped[..., self.log] = np.log(warped[..., self.log])
        return warped


def text_choices(
    choices: Mapping[str, dict[float, Any]],
) -> dict[str, dict[float, str]]:
    """Return those of `Space.choices` whose values are text."""
    return {
        name: values
        for name, values in choices.items()
        if isinstance(next(iter(values.values())), str)
    }


def last_digit(x: np.ndarray) -> np.ndarray:
    """Return the place value of each number's last digit: 0.01 for 12.34."""
    magnitude = np.floor(np.log10(np.where(x == 0, 1, np.abs(x))))
    places = 10.0 ** (magnitude - np.arange(6)[:, None])
    # Loose enough for numbers that have been through single precision.
    fits = np.abs(x - (x / places).round() * places) <= 1e-7 * np.abs(x)
    return (places * fits).max(0)


def _refuse_bare_choices(given: Sequence[Any]) -> None:
    for values in given:
        is_list = isinstance(values, list | tuple) and len(values)
        if is_list and all(isinstance(v, str) and v.isidentifier() for v in values):
            raise ValueError(f"bounds has {values!r}. Write Choice({list(values)!r}).")
        if hasattr(values, "cdf"):
            raise ValueError("bounds has a bare distribution. Write Uncertain(...).")
