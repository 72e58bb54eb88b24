"""The variables, and their map to the unit cube in which the search works."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_nested.checks import as_bounds
from botorch_nested.numerics.linalg import working_dtype

# The share of a variable's range by which an instrument's rounding may move a point.
COARSEST = 0.01


@dataclass(frozen=True)
class Variable:
    """A variable that a plain `(low, high)` pair cannot describe.

    Example:
        >>> bounds = [Variable(4, 16, integer=True), Variable(1e-4, 1, log=True)]
    """

    low: float
    high: float
    _: KW_ONLY
    integer: bool = False
    log: bool = False


class Space:
    """Named variables. Points are `... x d` NumPy arrays."""

    def __init__(self, bounds: Any) -> None:
        given: Sequence[Any] = []
        names = [str(name) for name in bounds] if isinstance(bounds, Mapping) else []
        if isinstance(bounds, Mapping | list | tuple):
            given = list(bounds.values() if isinstance(bounds, Mapping) else bounds)
            pairs = [(v.low, v.high) if isinstance(v, Variable) else v for v in given]
            bounds = dict(zip(names, pairs, strict=True)) if names else pairs
        table = as_bounds(bounds)
        if table.dim() != 2:
            raise ValueError(f"bounds has shape {tuple(table.shape)}. Make it 2 x d.")
        self.device = table.device
        self.low, self.high = table.detach().cpu().double().numpy().copy()
        self.dim = len(self.low)
        self.names = names or [f"x{column}" for column in range(self.dim)]
        given = given or [None] * self.dim
        self.integer = np.array([bool(getattr(v, "integer", False)) for v in given])
        self.log = np.array([isinstance(v, Variable) and bool(v.log) for v in given])
        for name, variable in self.variables.items():
            _check(name, variable)
        # Half a step beyond each end gives every integer an equal share of the cube.
        self._start = self._warp(self.low - self.integer / 2)
        self._width = self._warp(self.high + self.integer / 2) - self._start

    @property
    def is_named(self) -> bool:
        """Whether the user named the variables."""
        return self.names != [f"x{column}" for column in range(self.dim)]

    @property
    def variables(self) -> dict[str, Variable]:
        columns = (self.low, self.high, self.integer, self.log)
        rows = zip(self.names, *(column.tolist() for column in columns), strict=True)
        return {name: Variable(a, b, integer=i, log=log) for name, a, b, i, log in rows}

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
        return (self._warp(X) - self._start) / self._width

    def from_unit(self, U: np.ndarray) -> np.ndarray:
        X = self._start + self._width * U
        X[..., self.log] = np.exp(X[..., self.log])
        X = np.where(U <= 0, self.low, np.where(U >= 1, self.high, X))
        return np.where(self.integer, X.round(), X).clip(self.low, self.high)

    def stretch(self, U: Tensor, columns: list[int]) -> Tensor:
        """`from_unit` for some columns of a tensor: differentiable, so not rounded."""
        warped = (
            U.new_tensor(self._start[columns]) + U.new_tensor(self._width[columns]) * U
        )
        log = torch.tensor(self.log[columns], device=U.device)
        return torch.where(log, (warped * log).exp(), warped)

    def tensor(self, table: Any) -> Tensor:
        """Put numbers on the device of the bounds."""
        array = np.array(table, dtype=float)
        return torch.from_numpy(array).to(self.device, working_dtype(self.device))

    def snap(self, U: np.ndarray) -> np.ndarray:
        """Move unit points to the nearest ones that the variables can take."""
        return self.to_unit(self.from_unit(U))

    def contains(self, X: np.ndarray) -> np.ndarray:
        slack = self.rounding(X)
        return ((X >= self.low - slack) & (X <= self.high + slack)).all(-1)

    def rounding(self, X: np.ndarray) -> np.ndarray:
        """Return how far writing X to six digits or decimals can plausibly move it."""
        width = np.where(self.log, np.abs(X), self.high - self.low)
        slack = np.minimum(5.1e-6 * np.maximum(np.abs(X), 0.1), 1e-3 * width)
        return np.where(self.integer, 0.1, slack)

    def match(
        self, x: np.ndarray, among: np.ndarray, coarse: bool = False
    ) -> int | None:
        """Return the nearest row of `n x d` points that equals x up to rounding.

        That is to six digits, or with `coarse` to as few as x is written with.
        """
        offsets = np.abs(among - x)
        within = offsets <= self.rounding(among)
        if coarse:
            is_small = np.abs(self.to_unit(among) - self.to_unit(x)) <= COARSEST
            within |= (offsets <= 0.5001 * _last_digit(x)) & is_small & ~self.integer
        close = within.all(-1)
        # In narrow bounds rounding moves a point far, so there it has to be exact.
        for pattern in ("%.6g", "%.6f") if not close.any() else ():
            if all(float(pattern % value) == value for value in x):
                close |= (np.char.mod(pattern, among).astype(float) == x).all(-1)
        (close,) = close.nonzero()
        if not len(close):
            return None
        distances = (np.abs(among[close] - x) / (self.high - self.low)).sum(-1)
        return int(close[distances.argmin()])

    def _warp(self, X: np.ndarray) -> np.ndarray:
        warped = np.array(X, dtype=float)
        warped[..., self.log] = np.log(warped[..., self.log])
        return warped


def _last_digit(x: np.ndarray) -> np.ndarray:
    """Return the place value of each number's last digit: 0.01 for 12.34."""
    magnitude = np.floor(np.log10(np.where(x == 0, 1, np.abs(x))))
    places = 10.0 ** (magnitude - np.arange(6)[:, None])
    # Loose enough for numbers that have been through single precision.
    fits = np.abs(x - (x / places).round() * places) <= 1e-7 * np.abs(x)
    return (places * fits).max(0)


def _check(name: str, variable: Variable) -> None:
    if variable.log and variable.low <= 0:
        raise ValueError(
            f"{name!r} is log-scaled but its low bound is {variable.low}. Make it "
            "positive."
        )
    if variable.integer and (variable.low % 1 or variable.high % 1):
        raise ValueError(
            f"{name!r} is an integer but its bounds are ({variable.low}, "
            f"{variable.high}). Make them whole numbers."
        )
