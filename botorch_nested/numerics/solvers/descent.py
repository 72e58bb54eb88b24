"""Minimises a function that has no gradient and may have kinks, within a box."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import optimize

from botorch_nested.numerics.solvers.bundle import follow_kinks

# Maps `n x d` points to `n x (1 + c)`: the loss, then quantities to keep at or below 0.
Measure = Callable[[np.ndarray], np.ndarray]

_STEP = 1e-7
_UNDEFINED = 1e6
_PENALTY = 10.0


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
    exact on limits. It stalls at kinks, so a bundle method goes on from its result.
    `tolerance` is a share of what the measures vary by over the box.
    """
    path = _Path(measure, start, box)
    if np.isnan(path.best_measures).any() or not path.moving.any():
        return path.best_point, path.best_measures
    path.set_scale()
    limits = {
        "type": "ineq",
        # A hair inside, since SLSQP approaches a limit from outside.
        "fun": lambda t: -path.values(t)[1:] - 1e-9 - tolerance,
        "jac": lambda t: -path.slopes(t)[1:],
    }
    calls = itertools.count()

    def loss(position: np.ndarray) -> float:
        if next(calls) > iterations:
            raise _OutOfCalls
        return path.values(position)[0]

    with warnings.catch_warnings(), suppress(_OutOfCalls):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        optimize.minimize(
            loss,
            path.best_position,
            jac=lambda t: path.slopes(t)[0],
            method="SLSQP",
            bounds=[(0, 1)] * len(path.best_position),
            constraints=[limits] if len(path.scale) > 1 else [],
            options={"maxiter": iterations, "ftol": tolerance},
        )
    follow_kinks(path.tangent, path.best_position, iterations, tolerance)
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

    @property
    def best_point(self) -> np.ndarray:
        return self.points(self.best_position[None])[0]

    def set_scale(self) -> None:
        """Make the loss start at 0, and every measure vary by about 1 over the box."""
        axes = np.eye(len(self.position)) / 2
        probes = self._at((self.position + np.vstack([axes, -axes])).clip(0, 1))
        changes = np.ma.masked_equal(np.nan_to_num(np.abs(probes - self.measures)), 0)
        self.scale = 4 * np.ma.filled(np.ma.median(changes, 0), 1.0)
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
            step = np.where(self.position < 0.5, _STEP, -_STEP)
            rise = self._at(self.position + np.diag(step)) - self.measures
            self.jacobian = np.nan_to_num(rise / self.scale).T / step
        return np.ascontiguousarray(self.jacobian)

    def tangent(self, position: np.ndarray) -> tuple[float, float, np.ndarray]:
        """Return the loss with an exact penalty, and a tangent plane of that."""
        # Differences across a kink mix its two slopes, so they are taken beside it.
        inward = np.where(position < 0.5, _STEP, -_STEP)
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
        if self.tracks_best and best_first(pair)[0] == 1:
            self.best_position, self.best_measures = position, measures

    def _at(self, positions: np.ndarray) -> np.ndarray:
        return self.measure(self.points(positions))

    def points(self, positions: np.ndarray) -> np.ndarray:
        points = np.tile(self.box[0], (len(positions), 1))
        low, high = self.box[:, self.moving]
        points[:, self.moving] = low * (1 - positions) + high * positions
        return points
