"""Recomputes, in extended precision, the predictions that rounding makes noisy.

Between clustered runs, a variance of 1e-12 is 1 less a sum of squares, and so keeps
three or four digits. A mean loses as many where its weights are huge and cancel, as on
a kink. That is plenty for a decision. But a line search compares values that differ in
the ninth digit, and fails on the noise. Extended precision gives the same function of
the same factorisation, and it is smooth.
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
_EXTEND_BELOW = 1e-4
# The rounding error that a mean may have, in posterior standard deviations.
_MEAN_ERROR = 2e-10

_is_wanted = ContextVar("extended_precision", default=True)


@contextmanager
def plain_precision() -> Iterator[None]:
    """Save the cost of the extra digits, for an optimiser without a line search."""
    token = _is_wanted.set(False)
    try:
        yield
    finally:
        _is_wanted.reset(token)


class ExtendedPrecision:
    """Extended-precision predictions of a `KrigingSolver`, whose tables it takes.

    Args:
        correlation: The correlation functions of P processes.
        points: `P x n x d` runs, in lengthscales.
        from_kernel: `P x n x w`, from correlations to a projection.
        from_basis: `P x t x w`, from the trend's basis to a projection.
        signs: The `w` signs of a projection's squares in the variance.
        variance: The `P x 1` process variances.

    Attributes:
        threshold: The `P x 1` relative variances below which a point is recomputed.
    """

    def __init__(
        self,
        correlation: Correlation,
        points: Tensor,
        from_kernel: Tensor,
        from_basis: Tensor,
        signs: Tensor,
        variance: Tensor,
    ) -> None:
        self.correlation, self.points, self.signs = correlation, points, signs
        self.from_kernel, self.from_basis = from_kernel, from_basis
        alpha = from_kernel.detach()[..., -1]
        weights = alpha.square().sum(-1, keepdim=True) / variance
        scale = torch.finfo(points.dtype).eps / _MEAN_ERROR
        self.threshold = (scale**2 * weights).clamp_min(_EXTEND_BELOW)
        # A kernel with a cusp has a variance that rises too fast to cancel.
        self._can_help = points.dtype == torch.float64 and not correlation.exact

    @property
    def applies(self) -> bool:
        return self._can_help and _is_wanted.get()

    def moments(
        self, points: Tensor, basis: Tensor, projection: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Improve the `P x N x w` projection and `P x N` variances of some points."""
        rows = self._imprecise(variance)
        if not len(rows):
            return projection, variance
        with torch.inference_mode():
            better = self._project(*(t.index_select(1, rows) for t in (points, basis)))
            head, tail = better.square().map(lambda part: part @ self.signs)
        projection = _with_rows(projection, rows, better.rounded)
        # The variance's gradient gains digits from the better projection too.
        variance = 1 + projection.square() @ self.signs
        return projection, _with_rows(variance, rows, (head + 1) + tail)

    def joint(
        self, points: Tensor, basis: Tensor, mean: Tensor, covariance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Improve the `P x E x q` means and `P x E x q x q` covariances likewise."""
        rows = self._imprecise(covariance.diagonal(dim1=-2, dim2=-1).amin(-1))
        if not len(rows):
            return mean, covariance
        with torch.no_grad():
            points, basis = points.index_select(1, rows), basis.index_select(1, rows)
            flat = self._project(points.flatten(1, 2), basis.flatten(1, 2))
            better = flat.map(lambda part: part.unflatten(1, points.shape[1:3]))
            update = better.scaled(self.signs).matmul(better.map(lambda part: part.mT))
            own = extend(points, self.grid.unsqueeze(-1))
            prior = self._correlate(own, own)
        precise = (prior.head + update.head) + (prior.tail + update.tail)
        mean = _with_rows(mean, rows, better.rounded[..., -1])
        return mean, _with_rows(covariance, rows, precise)

    def _imprecise(self, variance: Tensor) -> Tensor:
        return (variance < self.threshold).any(0).nonzero()[:, 0]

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


def _with_rows(table: Tensor, rows: Tensor, better: Tensor) -> Tensor:
    """Put more exact values in some rows of `P x N x ...`, and keep the gradient."""
    fixed = table.detach()
    return fixed.index_copy(1, rows, better) + (table - fixed)
