"""Recomputes, with more digits, the predictions that rounding would make jagged.

Between clustered runs, a variance of 1e-12 is 1 less a sum of squares, and so keeps
three or four digits. That is plenty for a decision. But a line search compares values
that differ in the ninth digit, and fails on the noise. Extended precision gives the
same function of the same factorisation, and it is smooth.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property

import torch
from torch import Tensor

from botorch_nested.numerics import extended
from botorch_nested.numerics.extended import Extended, Matrix, extend, grid_for
from botorch_nested.numerics.gp.kernels import Correlation

# Below this, a variance is the factorisation's rounding error.
VARIANCE_FLOOR = 1e-15
# Above this, a variance keeps enough digits by itself.
EXTEND_BELOW = 1e-4

_is_wanted = ContextVar("polish", default=True)


@contextmanager
def plain_precision() -> Iterator[None]:
    """Save the cost of the extra digits, for an optimiser without a line search."""
    token = _is_wanted.set(False)
    try:
        yield
    finally:
        _is_wanted.reset(token)


class ExtendedPrecision:
    """Extended-precision predictions of a `KrigingSolver`, whose tables it takes."""

    def __init__(
        self,
        correlation: Correlation,
        points: Tensor,
        from_kernel: Tensor,
        from_basis: Tensor,
        signs: Tensor,
    ) -> None:
        self.correlation, self.points, self.signs = correlation, points, signs
        self.from_kernel, self.from_basis = from_kernel, from_basis
        # A kernel with a cusp has a variance that rises too fast to cancel.
        self._can_help = points.dtype == torch.float64 and not correlation.exact

    @property
    def applies(self) -> bool:
        return self._can_help and _is_wanted.get()

    @torch.no_grad()
    def moments(
        self, points: Tensor, basis: Tensor, projection: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Improve the `P x N x w` projection and `P x N` variances of some points."""
        rows = _cancelling(variance.amin(0))
        if not len(rows):
            return projection, variance
        with torch.inference_mode():
            better = self._project(*(t.index_select(1, rows) for t in (points, basis)))
            head, tail = better.square().map(lambda part: part @ self.signs)
            polished = (head + 1).add_(tail).clamp_min_(VARIANCE_FLOOR)
        return (
            projection.index_copy(1, rows, better.rounded),
            variance.index_copy(1, rows, polished),
        )

    @torch.no_grad()
    def joint(
        self, points: Tensor, basis: Tensor, mean: Tensor, covariance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Improve the `P x E x q` means and `P x E x q x q` covariances likewise."""
        rows = _cancelling(covariance.diagonal(dim1=-2, dim2=-1).amin((0, 2)))
        if not len(rows):
            return mean, covariance
        points, basis = points.index_select(1, rows), basis.index_select(1, rows)
        flat = self._project(points.flatten(1, 2), basis.flatten(1, 2))
        better = flat.map(lambda part: part.unflatten(1, points.shape[1:3]))
        update = better.scaled(self.signs).matmul(better.map(lambda part: part.mT))
        own = extend(points, self.grid.unsqueeze(-1))
        prior = self._correlate(own, own)
        polished = (prior.head + update.head) + (prior.tail + update.tail)
        return (
            mean.index_copy(1, rows, better.rounded[..., -1]),
            covariance.index_copy(1, rows, polished),
        )

    def _project(self, points: Tensor, basis: Tensor) -> Extended:
        k = self._correlate(extend(points, self.grid), self.runs)
        pairs = zip(k, extend(basis), strict=True)
        features = Extended(*(torch.cat(pair, -1) for pair in pairs))
        return self.from_features.applied_to(features)

    def _correlate(self, A: Extended, B: Extended) -> Extended:
        def profile(name: str, head: Tensor, tail: Tensor) -> Extended:
            return extended.correlation(name, Extended(head, tail))

        squares = extended.squared_distances(A, B)
        return Extended(*self.correlation.by_family(profile, *squares))

    @cached_property
    def grid(self) -> Tensor:
        """The `P x 1 x 1` grids on which squared distances, times 5, are exact."""
        radius = self.points.norm(dim=-1, keepdim=True).amax(-2, keepdim=True)
        return grid_for((radius / 4).clamp_min(1))

    @cached_property
    def runs(self) -> Extended:
        """The `P x n x d` runs, on that grid."""
        return extend(self.points, self.grid)

    @cached_property
    def from_features(self) -> Matrix:
        """The `P x (n + t) x w` matrix from correlations and basis to a projection."""
        n = self.points.shape[-2]
        below = torch.nn.functional.pad(self.from_basis, (n, 0))
        return Matrix.of(torch.cat([self.from_kernel, below], -2))


def _cancelling(variance: Tensor) -> Tensor:
    return (variance < EXTEND_BELOW).nonzero()[:, 0]


def with_value_of(value: Tensor, better: Tensor) -> Tensor:
    """Return a more exact evaluation of a value, with that value's gradient."""
    return value if better is value else better + (value - value.detach())
