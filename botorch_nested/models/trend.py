"""A kriging model's trend basis, on inputs in the user's units."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn import Module

from botorch_nested.graph import Trend
from botorch_nested.models.scaling import input_scaling
from botorch_nested.numerics.gp.estimation import MAX_FIT_ROWS
from botorch_nested.numerics.gp.trends import (
    TRENDS,
    independent_columns,
    polynomial_basis,
    trend_size,
)

# A trend is tried if the fit has this many runs for each of its coefficients.
RUNS_PER_COEFFICIENT = 1.5
# Up to this size, a trend is always searched for redundant terms.
_FEWEST_TRIED = 90


class TrendBasis(Module):
    """The basis functions of the trends that a model may choose among.

    Args:
        trend: As in `KrigingModel`.
        train_X: `batch x n x d` inputs.
        bounds: `2 x k` ranges of the last k inputs, if known.

    Attributes:
        sizes: Each candidate trend, as its number of leading basis functions.
        centre: The `batch x 1 x d` midpoints of the inputs.
        width: Their ranges, likewise.
        active: `batch x t`, the functions that the training inputs can tell apart.
        level_input: The input that holds a fidelity level, if any. No term reads it, as
            one that did would untie the levels.
    """

    centre: Tensor
    width: Tensor
    active: Tensor
    level_input: int | None = None

    def __init__(self, trend: Trend, train_X: Tensor, bounds: Tensor | None) -> None:
        super().__init__()
        n, d = train_X.shape[-2:]
        centre, width = input_scaling(train_X, bounds)
        self.register_buffer("centre", centre, persistent=False)
        self.register_buffer("width", width, persistent=False)
        self.function = trend if callable(trend) else None
        if trend == "auto":
            self.sizes = [size for size in _sizes(d) if size <= _largest_size(n)]
        else:
            self.sizes = [coefficient_count(trend, train_X)]
        if self.sizes[0] >= max(n, 2):
            raise ValueError(
                f"The trend has {self.sizes[0]} coefficients, which needs more than "
                f"the {n} runs given. Add runs, or use trend='auto'."
            )
        self.identify(train_X)

    def admit_redundant(self, train_X: Tensor) -> None:
        """Also try the trends that fit once their redundant functions are left out.

        Categories and mixture fractions make many of a polynomial's terms redundant.
        """
        n, d = train_X.shape[-2:]
        tried = [size for size in _sizes(d) if size <= max(2 * n, _FEWEST_TRIED)]
        counts = self._independent(train_X, tried[-1]).cumsum(-1)
        most = counts.reshape(-1, tried[-1]).amax(0).tolist()
        self.sizes = [size for size in tried if most[size - 1] <= _largest_size(n)]
        self.identify(train_X)

    def identify(self, train_X: Tensor) -> None:
        """Keep active only the functions that these inputs can tell apart."""
        active = self._independent(train_X, self.sizes[-1])
        self.register_buffer("active", active, persistent=False)

    def _independent(self, X: Tensor, size: int) -> Tensor:
        if (level := self.level_input) is not None:
            X = X.clone()
            X[..., level] = self.centre[..., level]
        return independent_columns(self(X, size))

    def forward(self, X: Tensor, size: int) -> Tensor:
        """Return the first `size` basis functions at `... x q x d` points."""
        if self.function is not None:
            return torch.cat([X.new_ones(*X.shape[:-1], 1), self.function(X)], -1)
        if size == 1:
            return X.new_ones(*X.shape[:-1], 1)
        return polynomial_basis((X - self.centre) / self.width, size)


def _sizes(d: int) -> list[int]:
    """Return those of the trends that a fit can afford, given enough runs."""
    # Cross terms alone do not get more rows than a fit takes anyway.
    most = max(_largest_size(MAX_FIT_ROWS), trend_size("squares", d))
    sizes = {trend_size(name, d) for name in TRENDS}
    return sorted(size for size in sizes if size <= most)


def _largest_size(n: int) -> int:
    return max(1, int(n / RUNS_PER_COEFFICIENT))


def coefficient_count(trend: Trend, X: Tensor) -> int:
    """Return the size of a named or user-given trend on `... x n x d` inputs."""
    if not callable(trend):
        if trend not in TRENDS:
            raise ValueError(
                f"Unknown trend {trend!r}. Use 'auto', one of {TRENDS}, or a function "
                "from `... x d` inputs to a `... x t` basis."
            )
        return trend_size(trend, X.shape[-1])
    basis = trend(X)
    fits = isinstance(basis, Tensor) and basis.shape[:-1] == X.shape[:-1]
    if not (fits and basis.isfinite().all()):
        raise ValueError(
            "The trend function must map `... x d` inputs to a finite `... x t` "
            "tensor, with a column for each basis function."
        )
    return 1 + basis.shape[-1]
