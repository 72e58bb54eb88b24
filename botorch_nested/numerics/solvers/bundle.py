"""Follows kinks downhill, by the proximal bundle method of Kiwiel (1990).

On a kink no single gradient points downhill. The tangent planes of nearby points
together show the valley, and each step goes to the bottom of those planes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

# Maps a `d` point to its value, and the height and `d` slope of a tangent plane there.
Tangent = Callable[[np.ndarray], tuple[float, float, np.ndarray]]


def shortest_solution(A: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """Return the shortest w with A w >= b, as in Lawson and Hanson (1974), if any."""
    system = np.vstack([A.T, b])
    target = np.eye(len(system))[-1]
    try:
        weights, misfit = nnls(system, target, maxiter=100 * len(A))
    except RuntimeError:
        return None
    residual = system @ weights - target
    # The last residual is minus the squared misfit, which rounding can take to 0.
    is_solved = misfit > 1e-7 and residual[-1] != 0
    return -residual[:-1] / residual[-1] if is_solved else None


def follow_kinks(
    tangent: Tangent, x: np.ndarray, iterations: int, tolerance: float
) -> None:
    """Descend in the unit cube on a function that varies by about 1 there.

    The caller keeps the best of the points that `tangent` is asked about.
    """
    value, height, slope = tangent(x)
    points, heights, slopes = x[None], np.array([height]), slope[None]
    if not np.isfinite(height):
        return
    stiffness, most = 3.0, 3 * len(x) + 6
    for _ in range(iterations):
        # A plane that passes above the centre comes from a concave part; lower it.
        errors = np.abs(value - heights - (slopes * (x - points)).sum(-1))
        step = _step(x, slopes, errors, stiffness)
        promised = 0 if step is None else -(slopes @ step - errors).max()
        if step is None or promised <= tolerance:
            return
        trial = (x + step).clip(0, 1)
        trial_value, height, slope = tangent(trial)
        ratio = (value - trial_value) / promised
        is_far = abs(value - height + slope @ step) > 3 * promised
        if ratio > 0.05:
            x, value = trial, trial_value
            stiffness /= 2.5 if ratio > 0.5 else 1
        elif is_far or not np.isfinite(ratio):
            stiffness *= 2.5
        if np.isfinite(height):
            kept = np.sort(errors.argsort()[:most])
            points = np.vstack([points[kept], trial])
            slopes = np.vstack([slopes[kept], slope])
            heights = np.append(heights[kept], height)


def _step(
    x: np.ndarray, slopes: np.ndarray, errors: np.ndarray, stiffness: float
) -> np.ndarray | None:
    """Minimise (1 + t)^2 + stiffness |step|^2, where t lies above every plane."""
    d, root = len(x), stiffness**0.5
    axes = np.eye(d, d + 1)
    planes = np.column_stack([-slopes / root, np.ones(len(slopes))])
    b = np.concatenate([1 - errors, -root * x, root * (x - 1)])
    solution = shortest_solution(np.vstack([planes, axes, -axes]), b)
    return None if solution is None else solution[:-1] / root
