"""The values of one discrete variable, indexed from 0 in ascending order."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from botorch_nested.study.variables.kinds import Choice, Fidelity, Variable

# A step with more decimals than this is a fraction such as 1/3, and is not rounded.
_MOST_DECIMALS = 14


class Levels(ABC):
    """The `count` values of a discrete variable. Methods take arrays of any shape."""

    count: int

    @abstractmethod
    def at(self, index: np.ndarray) -> np.ndarray:
        """Return the values at these indices, which are clipped to the ends."""

    @abstractmethod
    def index(self, x: np.ndarray) -> np.ndarray:
        """Return the indices of values, with fractions for those in between."""

    def all(self) -> np.ndarray:
        """Return every value."""
        return self.at(np.arange(self.count))

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """Round to the nearest values."""
        return self.moved(x, 0)

    def moved(self, x: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """Return the values that lie so many steps from the nearest ones."""
        return self.at(np.round(self.index(x)) + steps)


class Steps(Levels):
    """Evenly spaced values, which may be too many to list."""

    def __init__(self, low: float, high: float, step: float) -> None:
        self.low, self.high, self.step = low, high, step
        self.count = round((high - low) / step) + 1
        exponents = [Decimal(repr(v)).as_tuple().exponent for v in (low, step)]
        self.decimals = max(-int(exponent) for exponent in exponents)

    def at(self, index: np.ndarray) -> np.ndarray:
        x = self.low + self.step * np.maximum(index, 0)
        if self.decimals <= _MOST_DECIMALS:
            # Three steps of 0.1 are to be 0.3, and not 0.30000000000000004.
            x = np.round(x, self.decimals) + 0.0
        return np.where(index >= self.count - 1, self.high, x)

    def index(self, x: np.ndarray) -> np.ndarray:
        return np.clip((x - self.low) / self.step, 0, self.count - 1)


class Listed(Levels):
    """An explicit list of values."""

    def __init__(self, values: Sequence[float]) -> None:
        self.values, self.count = np.sort(values), len(values)

    def at(self, index: np.ndarray) -> np.ndarray:
        return self.values[np.clip(np.nan_to_num(index), 0, self.count - 1).astype(int)]

    def index(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self.values, np.arange(self.count))


def levels_of(variable: Variable | Choice) -> Levels | None:
    """Return a variable's values, or None if it is continuous."""
    if isinstance(variable, Fidelity):
        return Listed(variable.numbers[-1:])
    if isinstance(variable, Choice):
        return Listed(variable.numbers)
    if variable.low == variable.high:
        return Listed([variable.low])
    if variable.step is None and not variable.integer:
        return None
    return Steps(variable.low, variable.high, variable.step or 1.0)


def is_log_scaled(variable: Variable | Choice) -> bool:
    """Whether to model a logarithm. For a `Choice`, if that spaces it more evenly."""
    if isinstance(variable, Variable):
        return variable.log
    values = np.sort(variable.numbers)
    if not variable.ordered or len(values) < 3 or values[0] <= 0:
        return False
    plain, logged = np.diff(values), np.diff(np.log(values))
    return bool(logged.max() / logged.min() < plain.max() / plain.min())


def padded_bounds(levels: Levels, log: bool) -> tuple[float, float]:
    """Pad the bounds by half a step, so that rounding gives the ends an equal share."""
    low, second, last_but_one, high = levels.at(
        np.array([0, 1, levels.count - 2, levels.count - 1])
    )
    if log and isinstance(levels, Listed):
        return low * (low / second) ** 0.5, high * (high / last_but_one) ** 0.5
    below = low - (second - low) / 2
    return max(below, low / 2) if log else below, high + (high - last_but_one) / 2
