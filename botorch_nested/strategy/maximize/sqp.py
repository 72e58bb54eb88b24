"""The batched BFGS ascent, with every trial kept within the input constraints."""

from __future__ import annotations

import numpy as np

from botorch_nested.numerics.solvers.ascent import Ascent
from botorch_nested.study.constraints.domain import Domain
from botorch_nested.study.constraints.repair import shortest_steps, with_box

# Curvatures are raised until Newton's step is at most this many radii long.
_LONGEST_NEWTON_STEP = 1e3


class ConstrainedAscent(Ascent):
    """Takes the best step of the quadratic model under the linearised constraints.

    That is sequential quadratic programming, as in SciPy's SLSQP, which would score
    one point of one start at a time.
    """

    def __init__(self, domain: Domain, *state: np.ndarray) -> None:
        super().__init__(*state)
        self.domain = domain

    def propose(self, tolerance: float) -> np.ndarray:
        self.active &= self.radius > 1e-14
        self.active &= (self.gradient * (self.low < self.high)).any(-1)
        trial, rows = self.x.copy(), np.flatnonzero(self.active)
        if len(rows):
            steps, limits = self._steps(rows), np.array([self.low, self.high])[:, rows]
            moved = self.domain.project_relaxed(self.x[rows] + steps, limits)
            is_promising = (steps * self.gradient[rows]).sum(-1) > tolerance
            self.active[rows] = is_promising & ~np.isnan(moved[:, 0])
            trial[rows] = np.where(self.active[rows, None], moved, self.x[rows])
        return trial

    def _steps(self, rows: np.ndarray) -> np.ndarray:
        u, low, high = self.x[rows], self.low[rows], self.high[rows]
        constraints, moving = self.domain.constraints, low < high
        gradient = self.gradient[rows] * moving
        reach = (self.radius[rows] / np.sqrt(moving.sum(-1)))[:, None]
        X = self.domain.own_units(u)
        jacobian = (
            constraints.jacobian(X, moving) * self.domain.space.unit_lengths(X)[:, None]
        )
        room = (
            np.nan_to_num(-constraints.measure(X)[0]).clip(min=0)
            * ~constraints.is_equality
        )
        below, above = (np.clip(gap, 0, reach) for gap in (u - low, high - u))
        G, room, is_equality = with_box(
            jacobian, room, constraints.is_equality, below, above
        )

        # In coordinates where the curvature is 1, the best step is a projection.
        curvature = self.curvature[rows] * (moving[:, None] & moving[..., None])
        sizes, axes = np.linalg.eigh(curvature)
        least = (
            np.linalg.norm(gradient, axis=-1)[:, None] / _LONGEST_NEWTON_STEP / reach
        )
        sizes = np.maximum(sizes, np.maximum(least, 1e-8 * sizes[:, -1:]))
        root = moving[..., None] * axes / np.sqrt(sizes)[:, None]
        newton = root @ root.swapaxes(1, 2) @ gradient[..., None]
        back = shortest_steps(G @ root, room - (G @ newton)[..., 0], is_equality)
        return np.nan_to_num((newton + root @ back[..., None])[..., 0])
