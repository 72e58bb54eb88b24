"""Minimises a function that has no gradient and may have kinks, within a box."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import compress, count

import numpy as np
from scipy import optimize

from botorch_nested.numerics.solvers.bundle import follow_kinks

# Maps `n x d` points to `n x (1 + c)`: the loss, then quantities to keep at or below 0.
Measure = Callable[[np.ndarray], np.ndarray]

# Rounding would swamp short differences in a small box, but only those resolve a kink.
STEP, _STEP_AT_KINKS = 1e-4, 1e-7
_UNDEFINED = 1e6
_PENALTY = 10.0
_ACTIVE, _STATIONARY = 1e-5, 1e-3
_SLACK_PENALTY = 100.0
_SMOOTH_SHARE = 0.8


class _OutOfCalls(Exception):
    """SLSQP is spending its calls on line searches, as it does at kinks."""


def best_first(measures: np.ndarray) -> np.ndarray:
    """Order the rows of `n x (1 + c)` measures: by their violation, then their loss."""
    violation = measures[:, 1:].clip(min=0).sum(-1)
    undefined = np.isnan(measures).any(-1)
    return np.lexsort((measures[:, 0], violation, undefined))


def descend(
    measure: Measure,
    start: np.ndarray,
    box: np.ndarray,
    iterations: int,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best point seen in a `2 x d` box, and its measures.

    Sequential quadratic programming goes first, since it is quick in smooth valleys and
    exact on constraints. It stalls at kinks, so a bundle method goes on from there.
    `tolerance` is a share of what the measures vary by over the box.
    """
    path = _Path(measure, start, box)
    if np.isnan(path.best_measures).any() or not path.moving.any():
        return path.best_point, path.best_measures
    path.set_scale()
    calls, d = count(), len(path.position)
    # A hair inside, since SLSQP approaches a constraint from outside.
    inset = 1e-9 + tolerance
    # SLSQP's first step is the gradient, which should about reach the box's corners.
    gain = np.sqrt(d) / 2
    # The last unknown is a slack for all constraints, so that they can always be met.
    # Its unit keeps its gradient small, since a large one makes the QP break down.
    slack = (path.values(path.position)[1:] + inset).max(initial=0)
    unit = max(slack, 1 / (gain * _SLACK_PENALTY))

    def loss(z: np.ndarray) -> float:
        if next(calls) > iterations:
            raise _OutOfCalls
        return gain * (path.values(z[:d])[0] + _SLACK_PENALTY * unit * z[d])

    def gradient(z: np.ndarray) -> np.ndarray:
        return gain * np.append(path.slopes(z[:d])[0], _SLACK_PENALTY * unit)

    # Constraints that no linear change within the box would reach are left out.
    (rows,) = np.nonzero(path.values(path.position)[1:] > -np.sqrt(d))
    constraints = {
        "type": "ineq",
        "fun": lambda z: unit * z[d] - path.values(z[:d])[1 + rows] - inset,
        "jac": lambda z: np.pad(
            -path.slopes(z[:d])[1 + rows], [(0, 0), (0, 1)], constant_values=unit
        ),
    }
    with warnings.catch_warnings(), suppress(_OutOfCalls):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        optimize.minimize(
            loss,
            np.append(path.position, slack / unit),
            jac=gradient,
            method="SLSQP",
            bounds=[(0, 1)] * d + [(0, None if len(rows) else 0)],
            constraints=[constraints] if len(rows) else [],
            options={"maxiter": iterations, "ftol": tolerance},
        )
    # If it ran out of calls while its line searches passed at once, it met no kink.
    is_smooth = path.linearisations >= _SMOOTH_SHARE * iterations
    if not (is_smooth or path.is_stationary()):
        follow_kinks(path.tangent, path.best_position, iterations, max(tolerance, 1e-9))
    return path.best_point, path.best_measures


def descend_squares(
    residuals: Measure, start: np.ndarray, box: np.ndarray, iterations: int
) -> np.ndarray:
    """Return the point of a `2 x d` box with the least squares of the residuals."""
    path = _Path(residuals, start, box)
    size = np.linalg.norm(path.measures)
    if not 0 < size < np.inf or not path.moving.any():
        return start
    path.scale, path.tracks_best = size * path.scale, False
    position = optimize.least_squares(
        path.values,
        path.position,
        path.slopes,
        (0, 1),
        ftol=1e-6,
        gtol=None,
        max_nfev=iterations,
    ).x
    # The solver stays a hair inside the box.
    position = np.where(position < 1e-8, 0, np.where(position > 1 - 1e-8, 1, position))
    return path.points(position[None])[0]


class _Path:
    """The measures on the box's own unit cube, and the best point asked about."""

    def __init__(self, measure: Measure, start: np.ndarray, box: np.ndarray) -> None:
        self.measure, self.box = measure, box
        self.moving = box[1] > box[0]
        low, high = box[:, self.moving]
        self.best_position = ((start[self.moving] - low) / (high - low)).clip(0, 1)
        self.best_measures = self._at(self.best_position[None])[0]
        self.origin = np.zeros_like(self.best_measures)
        self.scale = np.ones_like(self.best_measures)
        self.position, self.measures = self.best_position, self.best_measures
        self.tracks_best, self.rng = True, np.random.default_rng(0)
        self.jacobian: np.ndarray | None = None
        self.linearisations = 0

    @property
    def best_point(self) -> np.ndarray:
        return self.points(self.best_position[None])[0]

    def set_scale(self) -> None:
        """Make the loss start at 0, and every measure vary by about 1 over the box."""
        axes = np.eye(len(self.position)) / 2
        probes = self._at((self.position + np.vstack([axes, -axes])).clip(0, 1))
        changes = np.ma.masked_equal(np.nan_to_num(np.abs(probes - self.measures)), 0)
        # The smaller side of each axis, since a function may blow up on the other.
        by_axis = changes.reshape(2, len(axes), -1).min(0).filled(0)
        size = np.linalg.norm(by_axis, axis=0)
        self.scale = np.where(size > 0, 2 * size, 1.0)
        self.origin[0] = self.measures[0]

    def values(self, position: np.ndarray) -> np.ndarray:
        position = position.clip(0, 1)
        if not np.array_equal(position, self.position):
            self.position, self.jacobian = position, None
            self.measures = self._at(position[None])[0]
            self._note(position, self.measures)
        return np.nan_to_num((self.measures - self.origin) / self.scale, nan=_UNDEFINED)

    def slopes(self, position: np.ndarray) -> np.ndarray:
        self.values(position)
        if self.jacobian is None:
            step = np.where(self.position < 0.5, STEP, -STEP)
            measures = self._at(self.position + np.vstack([0 * step, np.diag(step)]))
            rise = measures[1:] - measures[0]
            self.linearisations += 1
            self.jacobian = np.nan_to_num(rise / self.scale).T / step
        return np.ascontiguousarray(self.jacobian)

    def is_stationary(self) -> bool:
        """Whether the best point meets the Karush-Kuhn-Tucker conditions.

        On a kink it does not, since the gradient of one side is no descent's.
        """
        position = self.best_position
        values, (gradient, *normals) = self.values(position), self.slopes(position)
        axes, is_active = np.eye(len(position)), values[1:] > -_ACTIVE
        active = [
            *compress(normals, is_active),
            *axes[position > 1 - _ACTIVE],
            *-axes[position < _ACTIVE],
            0 * gradient,
        ]
        residual = optimize.nnls(np.transpose(active), -gradient)[1]
        return bool((values[1:] <= 0).all() and residual < _STATIONARY)

    def tangent(self, position: np.ndarray) -> tuple[float, float, np.ndarray]:
        """Return the loss with an exact penalty, and a tangent plane of that."""
        # Differences across a kink mix its two slopes, so they are taken beside it.
        inward = np.where(position < 0.5, _STEP_AT_KINKS, -_STEP_AT_KINKS)
        offset = 30 * inward * self.rng.random(len(position))
        beside = position + offset
        measures = self._at(np.vstack([position, beside, beside + np.diag(inward)]))
        self._note(position, measures[0])
        scaled = (measures - self.origin) / self.scale
        values = scaled[:, 0] + _PENALTY * (scaled[:, 1:] + 1e-8).clip(min=0).sum(-1)
        slope = np.nan_to_num((values[2:] - values[1]) / inward)
        return values[0], values[1] - slope @ offset, slope

    def _note(self, position: np.ndarray, measures: np.ndarray) -> None:
        pair = np.stack([self.best_measures, measures])
        if self.tracks_best and best_first(pair / self.scale)[0] == 1:
            self.best_position, self.best_measures = position, measures

    def _at(self, positions: np.ndarray) -> np.ndarray:
        return self.measure(self.points(positions))

    def points(self, positions: np.ndarray) -> np.ndarray:
        points = np.tile(self.box[0], (len(positions), 1))
        low, high = self.box[:, self.moving]
        points[:, self.moving] = low * (1 - positions) + high * positions
        return points
