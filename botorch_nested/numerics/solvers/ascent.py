"""Bounded BFGS for many small problems at once, without line searches.

Near an optimum, a line search spends most of its trials on rounding noise, and in a
batch the others wait for it. A trust radius needs one trial for each step.
"""

from __future__ import annotations

import numpy as np

_TINY = 1e-300


class Ascent:
    """The state of `b` maximisations. Points, gradients and limits are `b x d`."""

    def __init__(
        self,
        x: np.ndarray,
        value: np.ndarray,
        gradient: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
    ) -> None:
        self.x, self.value, self.gradient = x, value, gradient
        self.low, self.high = low, high
        self.identity = np.eye(x.shape[-1])
        self.radius = 0.05 * _length(high - low) + 1e-15
        self.curvature = self._round(_length(gradient) / self.radius + 1e-12)
        self.active = np.ones(len(x), bool)
        self.unscaled = np.ones(len(x), bool)

    def propose(self, tolerance: float) -> np.ndarray:
        """Return the next trials; those that promise less than `tolerance` retire."""
        free = np.where(self.gradient > 0, self.x < self.high, self.x > self.low)
        system = np.where(free[:, None] & free[..., None], self.curvature, 0)
        ridge = 1e-12 * np.abs(self.curvature).max((1, 2))[:, None] + ~free + _TINY
        system += ridge[..., None] * self.identity
        step = np.linalg.solve(system, (self.gradient * free)[..., None])[..., 0]
        step *= (self.radius / np.maximum(_length(step), self.radius + _TINY))[:, None]
        self.active &= _dot(step, self.gradient) > tolerance
        return np.clip(self.x + step * self.active[:, None], self.low, self.high)

    def update(
        self, trial: np.ndarray, value: np.ndarray, gradient: np.ndarray
    ) -> None:
        """Move to the trials that are better, and learn from all of them."""
        step, change = trial - self.x, self.gradient - gradient
        better = self.active & (value > self.value)
        length, slope = _length(step), _dot(step, self.gradient)
        # After a miss, go to the top of the parabola through what is known.
        drop = np.fmax(self.value + slope - value, np.abs(slope) + _TINY)
        shrunk = length * np.clip(0.5 * slope / drop, 0.1, 0.5)
        self.radius = np.where(better, np.maximum(self.radius, 3 * length), shrunk)
        bend = _dot(step, change)
        first = self.unscaled & better & (bend > 0)
        self.curvature[first] = self._round(bend[first] / length[first] ** 2)
        self.unscaled &= ~first
        learned = _bfgs(self.curvature[better], step[better], change[better])
        self.curvature[better] = learned
        self.x[better], self.value[better] = trial[better], value[better]
        self.gradient[better] = gradient[better]

    def _round(self, curvatures: np.ndarray) -> np.ndarray:
        return curvatures[:, None, None] * self.identity


def _bfgs(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Update `b x d x d` curvatures, with Powell's damping to keep them positive."""
    expected = (curvature @ step[..., None])[..., 0]
    predicted, found = _dot(step, expected)[:, None], _dot(step, change)[:, None]
    # Rounding can leave no curvature along a step, and then the update is skipped.
    with np.errstate(all="ignore"):
        weight = 0.8 * predicted / np.maximum(predicted - found, 0.8 * predicted)
        change = weight * change + (1 - weight) * expected
        gain = change / np.sqrt(_dot(step, change))[:, None]
        loss = expected / np.sqrt(predicted)
        updated = curvature + gain[:, None] * gain[..., None]
        updated -= loss[:, None] * loss[..., None]
    return np.where(np.isfinite(updated).all((1, 2), keepdims=True), updated, curvature)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(-1)


def _length(a: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(a, a))
