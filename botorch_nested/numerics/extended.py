"""Arithmetic to 22 decimal places on float64 tensors, for numbers of about 1.

A number is held as a head and a tail. Heads lie on a grid so coarse that their products
and sums are exact, in a matrix product too. Only the tails round, and they are tiny.
"""

from __future__ import annotations

from collections.abc import Callable
from decimal import Context, Decimal
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

# A product of two heads takes 44 of a float's 53 bits, which leaves room for sums.
GRID = 2.0**-22
# exp(-y) is tabulated at TABLE_SIDE^2 values of y, and is negligible beyond them.
_TABLE_STEP, _TABLE_SIDE = 2.0**-10, 256
_TABLE_END = _TABLE_STEP * (_TABLE_SIDE**2 - 1)


class Extended(NamedTuple):
    """The number `head + tail`. Factors of a product must come from `on_grid`."""

    head: Tensor
    tail: Tensor

    @property
    def rounded(self) -> Tensor:
        """The nearest float."""
        return self.head + self.tail

    def on_grid(self) -> Extended:
        """Return the same number, with its head on the grid."""
        head = _snap(self.rounded, GRID)
        return Extended(head, (self.head - head).add_(self.tail))

    def times(self, other: Extended) -> Extended:
        """Return the elementwise product."""
        tail = (self.head * other.tail).addcmul_(self.tail, other.rounded)
        return Extended(self.head * other.head, tail)

    def matmul(self, other: Extended) -> Extended:
        """Return the matrix product."""
        tail = self.rounded @ other.tail + self.tail @ other.head
        return Extended(self.head @ other.head, tail)

    def square(self) -> Extended:
        """Return the elementwise square."""
        tail = torch.add(self.tail, self.head, alpha=2).mul_(self.tail)
        return Extended(self.head.square(), tail)

    def scaled(self, factor: float | Tensor) -> Extended:
        """Multiply by a number of a few bits, such as 5 or 0.5."""
        return Extended(self.head * factor, self.tail * factor)

    def map(self, function: Callable[[Tensor], Tensor]) -> Extended:
        """Apply a sum or a rearrangement to both parts."""
        return Extended(function(self.head), function(self.tail))


def extend(value: Tensor, grid: float | Tensor = GRID) -> Extended:
    """Split floats into heads on a grid and tails."""
    head = _snap(value, grid)
    return Extended(head, value - head)


def grid_for(size: Tensor) -> Tensor:
    """Return the grid for numbers up to `size`, rather than up to 1."""
    return GRID * size.clamp_min(GRID).log2().ceil().exp2()


def squared_distances(A: Extended, B: Extended) -> Extended:
    """Return `... x a x b` squared distances between rows that are on one grid."""
    left, right = A.square(), B.square()
    cross = A.matmul(B.map(lambda part: part.mT))
    return Extended(
        *(
            (a.sum(-1, keepdim=True) + b.sum(-1).unsqueeze(-2)).sub_(ab, alpha=2)
            for a, b, ab in zip(left, right, cross, strict=True)
        )
    )


def correlation(name: str, squares: Extended) -> Extended:
    """Return the "gauss", "matern3_2" or "matern5_2" correlation, on the grid."""
    if name == "gauss":
        return _decay(squares.scaled(0.5))
    squares = squares.scaled(5 if name == "matern5_2" else 3)
    distance = _root(squares)
    head, tail = distance.head + 1, distance.tail
    if name == "matern5_2":
        third = _snap(squares.rounded / 3, GRID)
        remainder = squares.head.sub(third, alpha=3).add_(squares.tail)
        head, tail = head + third, tail.add(remainder, alpha=1 / 3)
    return _decay(distance).times(Extended(head, tail)).on_grid()


def _snap(value: Tensor, grid: float | Tensor) -> Tensor:
    """Round to the grid, by way of a number whose last bit is worth one step of it."""
    shift = 1.5 * 2.0**52 * grid
    return (value + shift).sub_(shift)


def _root(square: Extended) -> Extended:
    root = square.rounded.clamp_min_(1e-20).sqrt_()
    head = _snap(root, GRID)
    excess = square.head.addcmul(head, head, value=-1).add_(square.tail)
    return Extended(head, excess.div_(root.add_(head)))


def _decay(y: Extended) -> Extended:
    """Return exp(-y) on the grid: a table's entry, times a short series."""
    steps = y.rounded.div_(_TABLE_STEP).round_().clamp_(0, _TABLE_SIDE**2 - 1)
    near = y.head.clamp_max(_TABLE_END).sub_(steps, alpha=_TABLE_STEP)
    rest = Extended(near, y.tail).on_grid()
    r = rest.rounded
    series = (r * (-1 / 120)).add_(1 / 24)
    for coefficient in (-1 / 6, 1 / 2):
        series.mul_(r).add_(coefficient)
    remainder = Extended(1 - rest.head, series.mul_(r).mul_(r).sub_(rest.tail))
    rows = steps.long()
    entry = _decay_table(r.device).map(lambda part: part.take(rows))
    return entry.times(remainder).on_grid()


@lru_cache
def _decay_table(device: torch.device) -> Extended:
    context = Context(prec=40)

    def tabulate(step: float) -> Extended:
        values = [context.exp(Decimal(-k * step)) for k in range(_TABLE_SIDE)]
        errors = [context.subtract(value, Decimal(float(value))) for value in values]
        parts = [list(map(float, values)), list(map(float, errors))]
        return Extended(*torch.tensor(parts, dtype=torch.double, device=device))

    coarse = tabulate(_TABLE_STEP * _TABLE_SIDE).on_grid()
    fine = tabulate(_TABLE_STEP).on_grid()
    return coarse.map(lambda part: part[:, None]).times(fine).on_grid()
