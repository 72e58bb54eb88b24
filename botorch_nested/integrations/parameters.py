"""Maps the parameters of Ax and Optuna to the loop's variables, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

from scipy.special import expit, logit

from botorch_nested.study.variables.kinds import Choice, Fidelity, Variable

# A value that is within this share of a step from a grid point lies on it.
_ON_GRID = 1e-6


class Axis(Protocol):
    """One parameter, as the loop searches it."""

    @property
    def variable(self) -> Variable | Choice: ...

    def to_number(self, value: Any) -> float | None:
        """Return the loop's number for a value, or None if it has none."""

    def to_value(self, number: float) -> Any:
        """Return the framework's value for one of the loop's numbers."""


def is_number(value: Any) -> bool:
    """Whether a value is a finite number, and not text or a boolean."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and math.isfinite(value)


def distinct(values: Sequence[Any]) -> list[Any]:
    """Return values without their repeats. True does not repeat 1, though 1.0 does."""
    kept: list[Any] = []
    for value in values:
        equals = (other for other in kept if _is_equal(other, value))
        if not any(is_number(other) == is_number(value) for other in equals):
            kept.append(value)
    return kept


def _is_equal(first: Any, second: Any) -> bool:
    """Equality under which NaN equals NaN, as it does among Optuna's categories."""
    return bool(first == second or (first != first and second != second))


@dataclass(frozen=True)
class Interval:
    """A range that the loop takes as it is. Earlier trials may lie outside it."""

    variable: Variable

    def to_number(self, value: Any) -> float | None:
        if not is_number(value) or (self.variable.log and value <= 0):
            return None
        return None if self.variable.integer and value % 1 else float(value)

    def to_value(self, number: float) -> Any:
        return round(number) if self.variable.integer else number


@dataclass(frozen=True)
class Grid:
    """The values `origin + k * step` from `low` to `high`. The loop searches k."""

    low: float
    high: float
    step: float
    origin: float = 0
    log: bool = False

    @property
    def variable(self) -> Variable:
        first, last = (round(self._steps(end)) for end in (self.low, self.high))
        return Variable(first, last, integer=True, log=self.log)

    def to_number(self, value: Any) -> float | None:
        if not is_number(value) or (self.log and value <= 0):
            return None
        steps = self._steps(value)
        on_grid = math.isclose(steps, round(steps), rel_tol=1e-14, abs_tol=_ON_GRID)
        return float(round(steps)) if on_grid else None

    def to_value(self, number: float) -> Any:
        return min(max(self.origin + round(number) * self.step, self.low), self.high)

    def _steps(self, value: float) -> float:
        return (value - self.origin) / self.step


@dataclass(frozen=True)
class Ordinal:
    """Values in an order. The loop searches their positions."""

    values: Sequence[Any]

    @property
    def variable(self) -> Variable:
        return Variable(0, len(self.values) - 1, integer=True)

    def to_number(self, value: Any) -> float | None:
        return float(self.values.index(value)) if value in self.values else None

    def to_value(self, number: float) -> Any:
        return self.values[round(number)]


@dataclass(frozen=True)
class Categorical:
    """Values of any kind. The loop gets numbers as they are, and others as text."""

    values: Sequence[Any]
    ordered: bool = False

    @property
    def variable(self) -> Choice:
        count = len(self.values)
        is_numeric = all(map(is_number, self.values))
        if is_numeric and len(set(map(float, self.values))) == count:
            return Choice(self.values, ordered=self.ordered)
        texts = [str(value) for value in self.values]
        if len(set(texts)) < count:
            texts = [repr(value) for value in self.values]
        if len(set(texts)) < count:
            texts = [f"{text} ({k})" for k, text in enumerate(texts)]
        return Choice(texts, ordered=self.ordered)

    def to_number(self, value: Any) -> float | None:
        for listed, number in zip(self.values, self.variable.numbers, strict=True):
            if _is_equal(listed, value):
                return number
        return None

    def to_value(self, number: float) -> Any:
        return self.values[self.variable.numbers.index(number)]


@dataclass(frozen=True)
class Fidelities(Ordinal):
    """Fidelity levels with their `costs`, from the cheapest to the true one."""

    costs: Sequence[float]

    @property
    def variable(self) -> Any:
        return Fidelity(dict(enumerate(self.costs)))


@dataclass(frozen=True)
class Stepped:
    """A `Grid` whose values the loop gets as they are."""

    grid: Grid

    @property
    def variable(self) -> Variable:
        grid = self.grid
        return Variable(grid.low, grid.high, step=grid.step, log=grid.log)

    def to_number(self, value: Any) -> float | None:
        return None if self.grid.to_number(value) is None else float(value)

    def to_value(self, number: float) -> Any:
        return round(number) if isinstance(self.grid.step, int) else number


@dataclass(frozen=True)
class Fixed:
    """A number that is not to be searched. Earlier trials may have had others."""

    value: float

    @property
    def variable(self) -> Variable:
        return Variable(self.value, self.value)

    def to_number(self, value: Any) -> float | None:
        value = self.value if value is None else value
        return float(value) if is_number(value) else None

    def to_value(self, number: float) -> Any:
        return self.value


@dataclass(frozen=True)
class LogOdds:
    """A range inside (0, 1). The loop searches log(p / (1 - p))."""

    low: float
    high: float

    @property
    def variable(self) -> Variable:
        return Variable(float(logit(self.low)), float(logit(self.high)))

    def to_number(self, value: Any) -> float | None:
        return float(logit(value)) if is_number(value) and 0 < value < 1 else None

    def to_value(self, number: float) -> Any:
        return min(max(float(expit(number)), self.low), self.high)


def in_own_units(axis: Axis) -> Axis:
    """Return an axis in the parameter's own units, as input constraints need it."""
    if isinstance(axis, Grid):
        return Stepped(axis)
    if isinstance(axis, Ordinal) and not isinstance(axis, Fidelities):
        return Categorical(axis.values, ordered=True)
    if isinstance(axis, LogOdds):
        return Interval(Variable(axis.low, axis.high))
    return axis
