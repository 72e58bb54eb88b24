"""Descends within a domain on a function that has no gradient and may have kinks."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr

from botorch_nested.numerics.solvers.descent import (
    Measure,
    best_first,
    descend,
    descend_squares,
)
from botorch_nested.study.constraints.domain import Domain

_MOST_MOVES = 12


def descend_mixed(
    domain: Domain,
    measure: Measure,
    start: np.ndarray,
    iterations: int,
    tolerance: float,
    residuals: Measure | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best allowed `d` point found from an allowed start, and its measures.

    `residuals` has the loss as a sum of squares, if it is one and nothing is limited.
    """
    space, rng = domain.space, np.random.default_rng(0)

    def improved(point: np.ndarray, held: np.ndarray) -> np.ndarray:
        chart = _Chart(domain, point, held)
        found = chart.descend(measure, residuals, iterations, tolerance)
        settled = domain.settle(found[None])[0]
        return point if np.isnan(settled).any() else settled

    def better(*points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        measures = measure(np.array(points))
        best = best_first(measures)[0]
        return points[best], measures[best]

    point = improved(start, space.unordered)
    if (space.discrete & ~space.unordered & domain.is_open).any():
        point = improved(point, space.discrete)
    point, value = better(start, point)
    for _ in range(_MOST_MOVES):
        if not len(neighbours := domain.neighbours(point, rng)):
            break
        nearest, _ = better(*neighbours)
        moved, value = better(point, nearest, improved(nearest, space.discrete))
        if moved is point:
            break
        point = moved
    return point, value


class _Chart:
    """Turns a descent under rules into one in a box, with limits.

    Each equality is solved for one variable, whose own bounds become limits.
    """

    def __init__(self, domain: Domain, start: np.ndarray, held: np.ndarray) -> None:
        self.domain, self.start = domain, start
        self.limits = domain.tightened(domain.holding(start, held))
        moving = self.limits[0] < self.limits[1]
        self.constraints = domain.constraints.reading(moving)
        self.solved = self._pivots(moving)
        self.inverse = np.linalg.pinv(self.constraints.equalities[:, self.solved])
        self.box = self.limits.copy()
        self.box[:, self.solved] = start[self.solved]

    def descend(
        self,
        measure: Measure,
        residuals: Measure | None,
        iterations: int,
        tolerance: float,
    ) -> np.ndarray:
        """Return the best point, which may still be a hair outside the rules."""
        if residuals is not None:
            # Least squares is far quicker, and right unless a rule stands in its way.
            point = descend_squares(
                lambda U: residuals(self._completed(U)[0]),
                self.start,
                self.box,
                iterations,
            )
            whole, excess = self._completed(point[None])
            if (excess <= 0).all():
                return whole[0]

        def limited(U: np.ndarray) -> np.ndarray:
            whole, excess = self._completed(U)
            return np.hstack([measure(whole), excess])

        point, _ = descend(limited, self.start, self.box, iterations, tolerance)
        return self._completed(point[None])[0][0]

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

    def _completed(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
