"""Arithmetic to 22 decimal places on float64 arrays, for numbers of about 1.

A number is held as a head and a tail. Heads lie on a grid so coarse that their products
and sums are exact, in a matrix product too. Only the tails round, and they are tiny.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from decimal import Context, Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_nested.numerics.arrays import Array, operations, total, transposed

# A product of two heads takes 44 of a float's 53 bits, which leaves room for sums.
GRID = 2.0**-22
# exp(-y) is tabulated at TABLE_SIDE^2 values of y, and is negligible beyond them.
_TABLE_STEP, _TABLE_SIDE = 2.0**-10, 256
_TABLE_END = _TABLE_STEP * (_TABLE_SIDE**2 - 1)


class Extended(NamedTuple):
    """The number `head + tail`. Factors of a product must come from `on_grid`."""

    head: Array
    tail: Array

    @property
    def rounded(self) -> Array:
        """The nearest float."""
        return self.head + self.tail

    def on_grid(self) -> Extended:
        """Return the same number, with its head on the grid."""
        head = _snap(self.rounded, GRID)
        return Extended(head, (self.head - head) + self.tail)

    def times(self, other: Extended) -> Extended:
        """Return the elementwise product."""
        tail = self.head * other.tail + self.tail * other.rounded
        return Extended(self.head * other.head, tail)

    def matmul(self, other: Extended) -> Extended:
        """Return the matrix product."""
        tail = self.rounded @ other.tail + self.tail @ other.head
        return Extended(self.head @ other.head, tail)

    def square(self) -> Extended:
        """Return the elementwise square."""
        tail = (self.rounded + self.head) * self.tail
        return Extended(self.head * self.head, tail)

    def scaled(self, factor: float | Array) -> Extended:
        """Multiply by a number of a few bits, such as 5 or 0.5."""
        return Extended(self.head * factor, self.tail * factor)

    def at(self, index: Any) -> Extended:
        """Return some entries."""
        return Extended(self.head[index], self.tail[index])

    def put(self, index: Any, value: Extended) -> None:
        """Overwrite some entries."""
        self.head[index], self.tail[index] = value

    def map(self, function: Callable[[Array], Array]) -> Extended:
        """Apply a sum or a rearrangement to both parts."""
        return Extended(function(self.head), function(self.tail))


class Matrix(NamedTuple):
    """The matrix `head + middle + rest`, whose entries may be a million times its use.

    Their products cancel, so a tail's rounding would cost as many digits.
    """

    head: Array
    middle: Array
    rest: Array

    @classmethod
    def of(cls, whole: Tensor) -> Matrix:
        """Split `... x a x b` floats, with a grid for each column."""
        grid = grid_for(whole.abs().amax(-2, keepdim=True))
        head, tail = extend(whole, grid)
        return cls(head, *extend(tail, GRID * grid))

    def applied_to(self, rows: Extended) -> Extended:
        """Return the product of `... x N x a` rows with the matrix, on the grid."""
        middle, rest = extend(rows.tail, GRID * GRID)
        crossed = rows.head @ self.middle + middle @ self.head
        head, tail = Extended(rows.head @ self.head, crossed).on_grid()
        small = rows.rounded @ self.rest + rows.tail @ self.middle + rest @ self.head
        return Extended(head, tail + small)


def extend(value: Array, grid: float | Array = GRID) -> Extended:
    """Split floats into heads on a grid and tails."""
    head = _snap(value, grid)
    return Extended(head, value - head)


def grid_for(size: Tensor) -> Tensor:
    """Return the grid for numbers up to `size`, rather than up to 1."""
    return GRID * size.clamp_min(GRID).log2().ceil().exp2()


def squared_distances(A: Extended, B: Extended) -> Extended:
    """Return `... x a x b` squared distances between rows that are on one grid."""
    left, right = A.square(), B.square()
    cross = A.matmul(B.map(transposed))
    parts = zip(left, right, cross, strict=True)
    return Extended(*(total(a) + transposed(total(b)) - 2 * ab for a, b, ab in parts))


def correlation(name: str, squares: Extended) -> Extended:
    """Return the "gauss", "matern3_2" or "matern5_2" correlation, on the grid."""
    return next(profile(name, squares))


def profile(name: str, squares: Extended) -> Iterator[Extended]:
    """Yield a correlation, then its derivative in the squared distance, scaled to 1."""
    if name == "gauss":
        yield (decay := _decay(squares.scaled(0.5)))
        yield decay
        return
    squares = squares.scaled(5 if name == "matern5_2" else 3)
    distance = _root(squares)
    decay, linear = _decay(distance), Extended(distance.head + 1, distance.tail)
    if name == "matern3_2":
        yield decay.times(linear).on_grid()
        yield decay
        return
    third = _snap(squares.rounded / 3, GRID)
    remainder = (squares.head - 3 * third) + squares.tail
    quadratic = Extended(linear.head + third, linear.tail + remainder / 3)
    yield decay.times(quadratic).on_grid()
    yield decay.times(linear).on_grid()


def _snap(value: Array, grid: float | Array) -> Array:
    """Round to the grid, by way of a number whose last bit is worth one step of it."""
    shift = 1.5 * 2.0**52 * grid
    return (value + shift) - shift


def _root(square: Extended) -> Extended:
    do = operations(square.head)
    root = do.sqrt(do.at_least(square.rounded, 1e-20))
    head = _snap(root, GRID)
    excess = (square.head - head * head) + square.tail
    return Extended(head, excess / (root + head))


def _decay(y: Extended) -> Extended:
    """Return exp(-y) on the grid: a table's entry, times a short series."""
    do = operations(y.head)
    steps = do.round(do.at_most(abs(y.rounded), _TABLE_END) / _TABLE_STEP)
    near = do.at_most(y.head, _TABLE_END) - steps * _TABLE_STEP
    rest = Extended(near, y.tail).on_grid()
    r = rest.rounded
    series = 1 / 2 + r * (-1 / 6 + r * (1 / 24 - r / 120))
    remainder = Extended(1 - rest.head, series * r * r - rest.tail)
    is_tensor = isinstance(r, Tensor)
    table = _decay_table_on(r.device) if is_tensor else _decay_table()
    entry = table.map(lambda part: do.entries(part, steps))
    return entry.times(remainder).on_grid()


@lru_cache
def _decay_table_on(device: torch.device) -> Extended:
    return _decay_table().map(lambda part: torch.from_numpy(part).to(device))


@lru_cache
def _decay_table() -> Extended:
    context = Context(prec=40)

    def tabulate(step: float) -> Extended:
        values = [context.exp(Decimal(-k * step)) for k in range(_TABLE_SIDE)]
        errors = [context.subtract(value, Decimal(float(value))) for value in values]
        return Extended(np.array(values, float), np.array(errors, float))

    coarse = tabulate(_TABLE_STEP * _TABLE_SIDE).on_grid()
    fine = tabulate(_TABLE_STEP).on_grid()
    return coarse.map(lambda part: part[:, None]).times(fine).on_grid()
