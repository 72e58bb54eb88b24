"""Kriging predictions as single nodes of the autograd graph.

A search evaluates a few points at a time, so it pays for each operation and hardly at
all for arithmetic. Hand-written backward passes take far fewer operations.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_nested.numerics.gp.kernels import Correlation
from botorch_nested.numerics.gp.precision import VARIANCE_FLOOR, ExtendedPrecision


class Solver(Protocol):
    """What this module reads of a `KrigingSolver`."""

    correlation: Correlation
    precision: ExtendedPrecision
    points: Tensor
    from_kernel: Tensor
    from_basis: Tensor
    signs: Tensor

    def project(self, k: Tensor, basis: Tensor) -> Tensor: ...

    def read_variance(self, projection: Tensor) -> Tensor: ...


class MomentGradients(NamedTuple):
    """`P x N` moments, and the partial derivatives of the mean and then the variance.

    `in_points` is `P x N x 2 x d`, and `in_basis` is `P x N x 2 x t`.
    """

    mean: Tensor
    variance: Tensor
    in_points: Tensor
    in_basis: Tensor


class FusedMoments(torch.autograd.Function):
    """Maps points and their basis to means and variances."""

    @staticmethod
    def forward(
        ctx: Any, points: Tensor, basis: Tensor, solver: Solver, precise: bool
    ) -> tuple[Tensor, Tensor]:
        k, dk = solver.correlation.evaluate(points, solver.points, order=1)
        projection, variance = _predict(solver, points, basis, k, precise)
        ctx.solver = solver
        ctx.save_for_backward(points, basis, dk, projection, variance)
        return projection[..., -1].clone(), variance

    @staticmethod
    def backward(
        ctx: Any, d_mean: Tensor, d_variance: Tensor
    ) -> tuple[Tensor, Tensor | None, None, None]:
        points, basis, dk, projection, variance = ctx.saved_tensors
        solver, n = ctx.solver, dk.shape[-1]
        if torch.is_grad_enabled():
            # A second derivative needs to know how these two depend on the points.
            k, dk = solver.correlation.evaluate(points, solver.points, order=1)
            projection = solver.project(k, basis)
        d_variance = 2 * d_variance * (variance > VARIANCE_FLOOR)
        d_projection = (projection * solver.signs).mul_(d_variance.unsqueeze(-1))
        d_projection[..., -1] = d_mean
        d_squares = torch.bmm(d_projection, solver.from_kernel.mT).mul_(dk)
        d_basis = None
        if ctx.needs_input_grad[1]:
            d_basis = torch.bmm(d_projection[..., n:], solver.from_basis.mT)
        return _through_distances(d_squares, points, solver.points), d_basis, None, None


class FusedGradients(torch.autograd.Function):
    """Maps points and their basis to the fields of `MomentGradients`."""

    @staticmethod
    def forward(
        ctx: Any, points: Tensor, basis: Tensor, solver: Solver, precise: bool
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        k, dk, d2k = solver.correlation.evaluate(points, solver.points, order=2)
        projection, variance = _predict(solver, points, basis, k, precise)
        curve = 2 * solver.signs * (variance > VARIANCE_FLOOR).unsqueeze(-1)
        # The derivatives of the mean and of the variance in the projection.
        jacobian = torch.stack([torch.zeros_like(projection), curve * projection], -2)
        jacobian[..., 0, -1] = 1
        in_k = _each(jacobian, solver.from_kernel.mT)
        in_basis = _each(jacobian[..., k.shape[-1] :], solver.from_basis.mT)
        in_squares = in_k * dk.unsqueeze(-2)
        totals = in_squares.sum(-1, keepdim=True)
        in_points = 2 * (
            points.unsqueeze(-2) * totals - _each(in_squares, solver.points)
        )
        ctx.solver = solver
        ctx.save_for_backward(points, dk, d2k, curve, jacobian, in_k, totals)
        return projection[..., -1].clone(), variance, in_points, in_basis

    @staticmethod
    @once_differentiable
    def backward(
        ctx: Any,
        d_mean: Tensor,
        d_variance: Tensor,
        d_in_points: Tensor,
        d_in_basis: Tensor,
    ) -> tuple[Tensor, Tensor, None, None]:
        points, dk, d2k, curve, jacobian, in_k, totals = ctx.saved_tensors
        solver, n = ctx.solver, dk.shape[-1]
        along = (d_in_points * points.unsqueeze(-2)).sum(-1, keepdim=True)
        d_in_squares = 2 * (along - _each(d_in_points, solver.points.mT))
        # Only the variance's row of the Jacobian depends on the projection.
        d_jacobian = solver.project(d_in_squares[..., 1, :] * dk, d_in_basis[..., 1, :])
        d_projection = (d_jacobian * curve).addcmul_(
            jacobian[..., 1, :], d_variance[..., None]
        )
        d_projection[..., -1] = d_mean
        d_squares = torch.bmm(d_projection, solver.from_kernel.mT).mul_(dk)
        d_squares.addcmul_((d_in_squares * in_k).sum(-2), d2k)
        d_points = _through_distances(d_squares, points, solver.points)
        d_points.add_((d_in_points * totals).sum(-2), alpha=2)
        d_basis = torch.bmm(d_projection[..., n:], solver.from_basis.mT)
        return d_points, d_basis, None, None


def _predict(
    solver: Solver, points: Tensor, basis: Tensor, k: Tensor, precise: bool
) -> tuple[Tensor, Tensor]:
    projection = solver.project(k, basis)
    variance = solver.read_variance(projection)
    if precise and solver.precision.applies:
        return solver.precision.moments(points, basis, projection, variance)
    return projection, variance


def _through_distances(d_squares: Tensor, points: Tensor, runs: Tensor) -> Tensor:
    """Carry a gradient in the `P x N x n` squared distances back to the points."""
    weighted = points * d_squares.sum(-1, keepdim=True)
    return torch.baddbmm(weighted, d_squares, runs, beta=2, alpha=-2)


def _each(pairs: Tensor, matrices: Tensor) -> Tensor:
    """Multiply `P x N x 2 x a` rows by `P x a x b` matrices, without copying those."""
    return torch.bmm(pairs.flatten(1, 2), matrices).unflatten(1, pairs.shape[1:3])
