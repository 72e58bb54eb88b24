"""Minimises, within a domain, a function that has no gradient and may have kinks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from botorch_nested.numerics.solvers.descent import (
    Measure,
    best_first,
    descend,
    descend_squares,
)
from botorch_nested.study.constraints.domain import Domain


@dataclass(frozen=True)
class NonsmoothSolver:
    """Least squares where that applies; otherwise SLSQP, and then a bundle method.

    Attributes:
        measure: Maps `n x d` unit points to the loss, then what must not exceed 0.
        domain: The allowed points.
        iterations: The most that each method takes from one start.
        tolerance: A share of what the measures vary by within the limits.
        residuals: The loss as a sum of squares, if it is one and is unconstrained.
    """

    measure: Measure
    domain: Domain
    iterations: int
    tolerance: float
    residuals: Measure | None = None
    neighbour_starts = 1

    def best_first(self, U: np.ndarray, screening: bool = False) -> np.ndarray:
        return U[best_first(self.measure(U))] if len(U) > 1 else U

    def refine(self, U: np.ndarray, limits: np.ndarray) -> np.ndarray:
        pairs = zip(U, limits.swapaxes(0, 1), strict=True)
        return np.array([self._descend(_Chart(self.domain, *pair)) for pair in pairs])

    def _descend(self, chart: _Chart) -> np.ndarray:
        """Return the best point, which may still be a hair outside the constraints."""
        start, box, residuals = chart.start, chart.box, self.residuals
        if residuals is not None:
            # Least squares is far quicker, and right unless a constraint is active.
            point = descend_squares(
                lambda U: residuals(chart.completed(U)[0]), start, box, self.iterations
            )
            whole, excess = chart.completed(point[None])
            if (excess <= 0).all():
                return whole[0]

        def constrained(U: np.ndarray) -> np.ndarray:
            whole, excess = chart.completed(U)
            return np.hstack([self.measure(whole), excess])

        point, _ = descend(constrained, start, box, self.iterations, self.tolerance)
        return chart.completed(point[None])[0][0]


class _Chart:
    """Turns a descent under input constraints into one in a box, with inequalities.

    Each equality is solved for one variable, whose own bounds become inequalities.
    """

    def __init__(self, domain: Domain, start: np.ndarray, limits: np.ndarray) -> None:
        self.domain, self.start, self.limits = domain, start, limits
        moving = self.limits[0] < self.limits[1]
        self.constraints = domain.constraints.reading(moving)
        self.solved = self._pivots(moving)
        self.inverse = np.linalg.pinv(self.constraints.equalities[:, self.solved])
        self.box = self.limits.copy()
        self.box[:, self.solved] = start[self.solved]

    def _pivots(self, moving: np.ndarray) -> np.ndarray:
        """Choose the variables to solve for: those with the most room to move."""
        weights = self.constraints.equalities
        if not len(weights):
            return np.empty(0, int)
        space, (low, high) = self.domain.space, self.limits
        room = np.minimum(self.start - low, high - self.start) + 1e-3 * (high - low)
        rows = weights * space.unit_lengths(space.relaxed(self.start)) * room * moving
        rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
        triangle, order = qr(rows, mode="r", pivoting=True)
        return order[: (np.abs(triangle.diagonal()) > 1e-10).sum()]

    def completed(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `n x d` points that keep the equalities, and their other excesses."""
        space, constraints, solved = self.domain.space, self.constraints, self.solved
        if not constraints:
            return U, U[:, :0]
        X = self.domain.own_units(U)
        if len(solved):
            bounds = constraints.bounds[
                constraints.is_equality[: len(constraints.bounds)]
            ]
            X[:, solved] += (bounds - X @ constraints.equalities.T) @ self.inverse.T
        low, high = self.domain.own_units(self.limits)[:, solved]
        beyond = np.hstack([low - X[:, solved], X[:, solved] - high])
        beyond /= np.tile(space.ranges[solved], 2)
        # Beyond a variable's bounds, a user's function may not be defined.
        X[:, solved] = X[:, solved].clip(space.low[solved], space.high[solved])
        excess, size = constraints.measure(X)
        excess = (excess - 1e-13 * size)[:, ~constraints.is_equality]
        whole = U.copy()
        whole[:, solved] = space.to_unit(X)[:, solved]
        return whole, np.hstack([excess, beyond - 1e-13])
