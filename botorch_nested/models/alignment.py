"""Maps the runs of a lower fidelity to what the target fidelity would have given.

Each output takes the likeliest of a few regressions on its lower-fidelity value, from
an offset to a quadratic whose coefficients vary with the inputs. All outputs share one
shift of the inputs, as in space mapping (Bandler et al., 1994).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.scaling import is_constant
from botorch_nested.models.trend import RUNS_PER_COEFFICIENT
from botorch_nested.numerics.gp.kernels import KERNELS, Correlation
from botorch_nested.numerics.linalg import identity_like, jittered_cholesky, solve_lower
from botorch_nested.numerics.warps import Warp

# That of the regressions' residuals, over the root of the number of inputs.
_LENGTHSCALE = 1.0
_SHIFT_ITERATIONS, _LONGEST_SHIFT_STEP = 4, 0.05
_STEP, _RIDGE = 1e-4, 1e-12
# With fewer runs at the target, nothing can show that a level is of no use.
FEWEST_TARGET_RUNS = 3


class _Regression(NamedTuple):
    """`m x t` coefficients, `m x n` whitened residuals, and `m` penalised losses."""

    coefficients: Tensor
    residuals: Tensor
    losses: Tensor


class Alignment(Module):
    """The map from one fidelity level to the target.

    Args:
        model: The model of that level's runs alone, on k inputs, with m outputs.

    Attributes:
        shift: The `k` offsets at which this level behaves as the target does.
        coefficients: The `m x 3 (k + 1)` weights of the powers 0 to 2 of each
            standardised output, each times 1 and the scaled inputs.
        is_informative: Whether this level helps to predict the target.
    """

    shift: Tensor
    coefficients: Tensor
    is_informative: Tensor

    def __init__(self, model: KrigingModel) -> None:
        super().__init__()
        self.model, (X, m) = model, (model.train_X, model.num_outputs)
        self.register_buffer("shift", X.new_zeros(X.shape[-1]))
        self.register_buffer("coefficients", X.new_zeros(m, 3 * (X.shape[-1] + 1)))
        self.register_buffer("is_informative", X.new_ones((), dtype=torch.bool))

    def forward(self, X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Map `... x n x k` inputs and `... x n x m` outputs to the target's."""
        X = X - self.shift
        change = (self._basis(X, Y) * self.coefficients).sum(-1)
        return X, Y + self.model.Y_spread * change

    @torch.no_grad()
    def fit(self, X: Tensor, Y: Tensor) -> None:
        """Fit to the `n x k` inputs and `n x m` outputs of the target's runs."""
        self.model.fit()
        n, k, shift = len(X), int(self._varies.sum()), torch.zeros_like(self.shift)
        best = self._best_regression(X, Y, shift)
        if n >= k + 3:
            moved = self._fitted_shift(X, Y)
            shifted = self._best_regression(X, Y, moved)
            # Outputs err together, so many of them are hardly more evidence than one.
            shifted = shifted._replace(losses=shifted.losses + _penalty(k + 2, n))
            if shifted.losses.mean() < best.losses.mean():
                best, shift = shifted, moved
        self.shift.copy_(shift)
        self.coefficients.copy_(best.coefficients)
        gain = (self._losses_without(X, Y) - best.losses).mean()
        self.is_informative.fill_(n < FEWEST_TARGET_RUNS or gain > 0)

    @property
    def _varies(self) -> Tensor:
        """The `k` mask of the inputs that this level's runs differ in."""
        return ~is_constant(self.model.train_X)[0]

    @property
    def _linear_terms(self) -> list[int]:
        return [0, *(1 + self._varies.nonzero()[:, 0]).tolist()]

    def _basis(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return the `... x n x m x 3 (k + 1)` terms of the regressions."""
        model, scaling = self.model, self.model.trend_basis
        U = (X - scaling.centre) / scaling.width
        linear = torch.cat([torch.ones_like(U[..., :1]), U], -1).unsqueeze(-2)
        value = ((Y - model.Y_centre) / model.Y_spread).unsqueeze(-1)
        return torch.cat([linear * value**power for power in range(3)], -1)

    def _whitened(self, X: Tensor, Y: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `... x m x n x t` terms and `... x m x n x 1` discrepancies.

        Both are decorrelated between runs, for each of `... x 1 x k` shifts.
        """
        model, k = self.model, X.shape[-1]
        lower = model.medians(X + shifts)
        discrepancy = ((Y - lower) / model.Y_spread).unsqueeze(-1)
        table = torch.cat([self._basis(X, lower), discrepancy], -1)
        # An output on a logarithmic scale errs in proportion.
        scale = Warp.over(model.train_Y, model.warps.log_skew)
        table = table * scale.derivative(model.medians(X)).unsqueeze(-1)
        points = (X / model.trend_basis.width / (_LENGTHSCALE * math.sqrt(k)))[None]
        matern = Correlation([KERNELS.index("matern5_2")], X.new_ones(1))
        is_noisy = model.learns_noise or model.known_noise is not None
        root = jittered_cholesky(matern(points, points)[0], 1.0 if is_noisy else 1e-8)
        table = solve_lower(root, identity_like(root)) @ table.transpose(-3, -2)
        return table[..., :-1], table[..., -1:]

    def _best_regression(self, X: Tensor, Y: Tensor, shift: Tensor) -> _Regression:
        linear, size = self._linear_terms, X.shape[-1] + 1
        ones, values, squares = ([t + p * size for t in linear] for p in range(3))
        candidates = [[0], [0, values[0]], [0, values[0], squares[0]]]
        candidates += [[*ones, values[0]], ones + values, ones + values + squares]
        return _likeliest(*self._whitened(X, Y, shift), candidates)

    def _losses_without(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return the `m` losses of regressions on the inputs alone."""
        basis, discrepancy = self._whitened(X, Y, torch.zeros_like(self.shift))
        target = discrepancy + basis[..., X.shape[-1] + 1, None]
        return _likeliest(basis, target, [[0], self._linear_terms]).losses

    def _fitted_shift(self, X: Tensor, Y: Tensor) -> Tensor:
        """Take Gauss-Newton steps on the affine regressions of all outputs."""
        width, k = self.model.trend_basis.width, X.shape[-1]
        shift = torch.zeros_like(width)
        offsets = pad(torch.diag(width[0] * self._varies), (0, 0, 1, 0))
        for _ in range(_SHIFT_ITERATIONS):
            tables = self._whitened(X, Y, shift + _STEP * offsets.unsqueeze(-2))
            residuals = _regression(*tables, [0, k + 1]).residuals
            sizes = residuals[0].norm(dim=-1, keepdim=True) + 1e-6
            residuals = (residuals / sizes).flatten(1)
            jacobian = (residuals[1:] - residuals[0]).T / _STEP
            step = -_least_squares(jacobian, residuals[:1].T).T
            step = step * (_LONGEST_SHIFT_STEP / step.abs().max()).clamp(max=1)
            shift = shift + step.nan_to_num() * width
        return shift[0]


def _likeliest(
    basis: Tensor, values: Tensor, candidates: list[list[int]]
) -> _Regression:
    """Return, for each of m outputs, the best regression that the runs allow."""
    most = max(basis.shape[-2] / RUNS_PER_COEFFICIENT, 1)
    fits = [_regression(basis, values, t) for t in candidates if len(t) <= most]
    tables = [torch.stack(field) for field in zip(*fits, strict=True)]
    best = tables[-1].argmin(0), torch.arange(len(basis), device=basis.device)
    return _Regression(*(table[best] for table in tables))


def _regression(basis: Tensor, discrepancy: Tensor, terms: list[int]) -> _Regression:
    """Regress `... x n x 1` discrepancies on some of `... x n x t` terms."""
    n, used = basis.shape[-2], basis[..., terms]
    weights = _least_squares(used, discrepancy)
    residuals = (discrepancy - used @ weights)[..., 0]
    coefficients = torch.zeros_like(basis[..., 0, :])
    coefficients[..., terms] = weights[..., 0]
    misfit = (n - 1) / 2 * (residuals.square().mean(-1) + _RIDGE).log()
    return _Regression(coefficients, residuals, misfit + _penalty(len(terms), n))


def _penalty(count: int, n: int) -> float:
    """Return the log likelihood that a regression's terms must gain, as for trends."""
    return (count - 1) * (math.log(n) + count / max(n - count, 1))


def _least_squares(A: Tensor, b: Tensor) -> Tensor:
    """Solve `... x n x t` systems, with a ridge for the terms that are redundant."""
    gram = A.mT @ A
    size = gram.diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None]
    ridge = _RIDGE * (size + 1) * identity_like(gram)
    return torch.linalg.solve_ex(gram + ridge, A.mT @ b).result
