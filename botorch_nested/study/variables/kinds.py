"""`Variable`, `Choice` and `Fidelity`, as users state them and as they are stored."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import KW_ONLY, asdict, dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from botorch_nested.models.fidelity import MOST_LEVELS
from botorch_nested.study.variables.distributions import Quantiles, Uncertain


@dataclass(frozen=True)
class Variable:
    """A variable that a plain `(low, high)` pair cannot describe.

    Args:
        low: The lower bound. If it equals `high`, the variable is fixed.
        high: The upper bound.
        integer: Whether it takes whole numbers only.
        log: Whether it is searched and modelled on a log scale.
        step: Makes it discrete, with the values low, low + step, and so on up to high.
        sd: The deviation of the normal scatter with which a chosen value is made.

    Example:
        >>> bounds = [Variable(4, 16, integer=True), Variable(1e-4, 1, log=True)]
        >>> bounds = {"t": Variable(20, 80, step=2.5), "g": (9.8, 9.8)}
    """

    low: float
    high: float
    _: KW_ONLY
    integer: bool = False
    log: bool = False
    step: float | None = None
    sd: float | None = None


@dataclass(frozen=True)
class Choice:
    """A categorical variable, or a discrete one with listed values.

    For text, x holds the category's position in `values`, and `result.params` gives
    the text. For numbers, x holds the number.

    Args:
        values: All text, or all numbers.
        ordered: Whether neighbouring values are alike. By default numbers are ordered,
            and text is not.

    Example:
        >>> bounds = {"resin": Choice(["epoxy", "peek"]), "plies": Choice([4, 8, 24])}
    """

    values: Sequence[Any]
    _: KW_ONLY
    ordered: bool | None = None

    def __post_init__(self) -> None:
        given: Any = self.values
        # A set has no order that a resumed study could rely on.
        if isinstance(given, str | Set) or not isinstance(given, Iterable):
            raise TypeError(f"Choice takes a list, not {given!r}. Write Choice([...]).")
        values = tuple(v.item() if hasattr(v, "item") else v for v in given)
        is_text = all(isinstance(value, str) for value in values)
        if not values or not (is_text or all(map(_is_number, values))):
            raise ValueError(
                f"Choice has the values {list(values)!s:.200}. Give at least one, and "
                "make them all text or all finite numbers."
            )
        if twice := [value for value in values if values.count(value) > 1]:
            raise ValueError(f"Choice lists {twice[0]!r} twice. List it once.")
        ordered = not is_text if self.ordered is None else bool(self.ordered)
        object.__setattr__(self, "values", values)
        object.__setattr__(self, "ordered", ordered)

    @property
    def has_labels(self) -> bool:
        """Whether the values are text."""
        return isinstance(self.values[0], str)

    @property
    def numbers(self) -> list[float]:
        """The number that stands for each of the values in x."""
        numbers = range(len(self.values)) if self.has_labels else self.values
        return [float(number) for number in numbers]


@dataclass(frozen=True, init=False, repr=False)
class Fidelity(Choice):
    """The levels at which simulators can be run. They read it as they read a `Choice`.

    The budget is then a total cost. Only a run at the true level can be the best.

    Args:
        levels: Maps each level, as text or a number, to the cost of a whole run at it.
            They go from the cheapest to the true one.

    Example:
        >>> bounds = {"t": (1, 5), "mesh": Fidelity({"coarse": 0.05, "fine": 1.0})}
    """

    costs: tuple[float, ...] = ()

    def __init__(self, levels: Mapping[Any, float]) -> None:
        if not isinstance(levels, Mapping) or not 2 <= len(levels) <= MOST_LEVELS:
            raise ValueError(
                f"Fidelity has {levels!r:.200}. Map 2 to {MOST_LEVELS} levels to their "
                'costs, as in Fidelity({"coarse": 0.05, "fine": 1.0}).'
            )
        costs = list(levels.values())
        is_valid = all(_is_number(c) and not isinstance(c, bool) for c in costs)
        if not (is_valid and all(a < b for a, b in pairwise([0, *costs]))):
            raise ValueError(
                f"Fidelity has the costs {costs!s:.200}. Make them positive and "
                "rising, so that the true level comes last."
            )
        super().__init__(list(levels), ordered=True)
        object.__setattr__(self, "costs", tuple(map(float, costs)))

    def __repr__(self) -> str:
        return f"Fidelity({dict(zip(self.values, self.costs, strict=True))})"

    def level(self, numbers: Any) -> np.ndarray:
        """Return the positions of the levels nearest to some entries of x."""
        return np.abs(np.subtract.outer(numbers, self.numbers)).argmin(-1)


def bounds_of(variable: Any) -> Any:
    """Return the `(low, high)` of anything that stands for a variable."""
    if isinstance(variable, Fidelity):  # It is searched as if fixed at the true level.
        return variable.numbers[-1], variable.numbers[-1]
    if isinstance(variable, Choice):
        return min(variable.numbers), max(variable.numbers)
    return (variable.low, variable.high) if isinstance(variable, Variable) else variable


def checked_variable(name: str, given: Any, low: float, high: float) -> Variable:
    """Validate a variable, and return it as a `Variable` of Python numbers.

    Args:
        name: The variable's name, for errors.
        given: A `(low, high)` pair or a `Variable`.
        low: Its lower bound, already converted.
        high: Its upper bound, likewise.
    """
    integer, log, step = (getattr(given, a, None) for a in ("integer", "log", "step"))
    if not isinstance(given, Variable):
        log = step = None
    if log and low <= 0:
        raise ValueError(
            f"{name!r} is log-scaled but its low bound is {low}. Make it positive."
        )
    if integer and (low % 1 or high % 1):
        raise ValueError(
            f"{name!r} is an integer but its bounds are ({low}, {high}). Make them "
            "whole numbers."
        )
    if step is not None:
        step = _checked_step(name, step, low, high, bool(integer))
    if (sd := given.sd if isinstance(given, Variable) else None) is not None:
        if not (_is_number(sd) and sd > 0):
            raise ValueError(f"{name!r} has the sd {sd!r}. Give a positive number.")
        if integer or step or low == high:
            raise ValueError(
                f"{name!r} has an sd, but could not be run between its values. Make it "
                "a continuous range, or give its scatter as an Uncertain of its own."
            )
    sd = sd and float(sd)
    return Variable(low, high, integer=bool(integer), log=bool(log), step=step, sd=sd)


def range_of(distribution: Quantiles) -> Variable | Choice:
    """Return the values at which an `Uncertain` is simulated."""
    if distribution.cumulative is not None:
        return Choice([int(v) if v % 1 == 0 else v for v in distribution.values])
    return Variable(*distribution.limits, log=distribution.is_log_scaled)


def described(variable: Variable | Choice | Quantiles) -> dict[str, Any]:
    """Return a variable, or the distribution of one, as plain JSON values."""
    if isinstance(variable, Quantiles):
        return {"distribution": asdict(variable)}
    if isinstance(variable, Fidelity):
        return {"values": list(variable.values), "costs": list(variable.costs)}
    if isinstance(variable, Choice):
        return {"values": list(variable.values), "ordered": variable.ordered}
    return {key: value for key, value in asdict(variable).items() if value is not None}


def stored_variable(stored: Mapping[str, Any]) -> Variable | Choice | Uncertain:
    """Return the variable that `described` wrote as JSON values."""
    if "distribution" in stored:
        return Uncertain(Quantiles(**stored["distribution"]))
    if "costs" in stored:
        return Fidelity(dict(zip(stored["values"], stored["costs"], strict=True)))
    return Choice(**stored) if "values" in stored else Variable(**stored)


def _checked_step(
    name: str, step: Any, low: float, high: float, integer: bool
) -> float:
    if not _is_number(step) or step <= 0 or (integer and step % 1):
        kind = "whole number" if integer else "number"
        raise ValueError(f"{name!r} has the step {step!r}. Give a positive {kind}.")
    count = (high - low) / step
    if not math.isclose(count, round(count), rel_tol=1e-9):
        below, above = (low + k * step for k in (math.floor(count), math.ceil(count)))
        raise ValueError(
            f"{name!r} cannot get from {low} to {high} in steps of {step}. Make its "
            f"high bound {below:.12g} or {above:.12g}, or change the step."
        )
    return float(step)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
