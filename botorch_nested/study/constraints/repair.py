"""Moves points to nearby ones that the input constraints and the variables allow.

Points are `n x d` in the user's units, where linear constraints are linear, and each
has bounds of its own. Distances are those of the unit cube. A point that cannot be
repaired becomes NaN.
"""

from __future__ import annotations

import numpy as np

from botorch_nested.numerics.solvers.bundle import shortest_solution
from botorch_nested.study.constraints.inputs import InputConstraints

# Points aim this far inside an inequality, as a share of the size of its terms, so that
# no way of adding them up finds it broken.
MARGIN = 1e-10
_NEWTON_STEPS = 25
_EPSILON = 1e-15
_ROUNDING = 5e-14


def nearest_allowed(
    constraints: InputConstraints, X: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return allowed points near X, with every discrete variable on one of its values.

    Where rounding them all at once fails, they are rounded one at a time, and the other
    variables compensate for each.

    Args:
        constraints: The input constraints.
        X: `n x d` points.
        low: Their lower bounds, `n x d` or `d`.
        high: Their upper bounds.
    """
    space = constraints.space
    X = X.clip(low, high)
    low, high = (np.where(space.unordered, X, side) for side in (low, high))
    is_open = space.discrete & (low < high)
    rounded = np.where(is_open, space.nearest(X), X)
    held = np.where(is_open, rounded, low), np.where(is_open, rounded, high)
    found = project(constraints, rounded, *held)
    coupled = is_open.any(0) & constraints.columns
    if coupled.any() and (failed := np.isnan(found[:, 0])).any():
        low, high = np.where(coupled, [low, high], held)[:, failed]
        found[failed] = _dive(constraints, X[failed], low, high, coupled)
    return found


def project(
    constraints: InputConstraints, X: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return the nearest allowed points, as if every variable were continuous.

    Args:
        constraints: The input constraints.
        X: `n x d` points.
        low: Their `n x d` lower bounds.
        high: Their upper bounds.
    """
    X = X.clip(low, high)
    if not constraints:
        return X
    found = np.full_like(X, np.nan)
    rows = np.flatnonzero(~np.isnan(X[:, 0]))
    # There may be no room for a margin, as when two inequalities make an equality.
    for margin in (MARGIN, 0.0):
        moved = _newton(constraints, X[rows], low[rows], high[rows], margin)
        # An amount that is switched off is to be exactly 0, and not 1e-14.
        for side in (low[rows], high[rows]):
            rounding = _ROUNDING * constraints.space.unit_lengths(side)
            moved = np.where(np.abs(moved - side) <= rounding, side, moved)
        allowed = constraints.allows(moved)
        found[rows[allowed]] = moved[allowed]
        if not len(rows := rows[~allowed]):
            break
    return found


def shortest_steps(
    rows: np.ndarray, room: np.ndarray, is_equality: np.ndarray
) -> np.ndarray:
    """Return the `n x d` shortest s with `rows @ s <= room`, or NaN if there is none.

    Args:
        rows: `n x m x d` gradients of the constraints.
        room: Their `n x m` right-hand sides.
        is_equality: The `m` mask of the rows that hold with equality.
    """
    lengths = np.linalg.norm(rows, axis=-1)
    # A row that no step can change is left for the caller to check.
    scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    rows, room = rows * scale[..., None], room * scale
    steps, G, g = 0 * rows[:, 0], rows[:, ~is_equality], room[:, ~is_equality]
    if is_equality.any():
        E = rows[:, is_equality]
        inverse = np.linalg.pinv(E, rcond=1e-11)
        steps = (inverse @ room[:, is_equality, None])[..., 0]
        g = g - (G @ steps[..., None])[..., 0]
        G = G - G @ inverse @ E
    g = g + _EPSILON
    for k in np.flatnonzero((g < 0).any(-1)):
        size, kept = -g[k].min(), np.abs(G[k]).max(-1) > 1e-11
        # Constraints that are far off, for a step of this size, only cost precision.
        kept &= g[k] < 1e6 * size
        extra = shortest_solution(-G[k, kept], -g[k, kept] / size) if kept.any() else 0
        steps[k] += np.nan if extra is None else size * extra
    return steps


def with_box(
    jacobian: np.ndarray,
    room: np.ndarray,
    is_equality: np.ndarray,
    below: np.ndarray,
    above: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the arguments of `shortest_steps`, with rows added for a box.

    Args:
        jacobian: `n x m x d` gradients of the constraints.
        room: Their `n x m` right-hand sides.
        is_equality: The `m` mask of equalities.
        below: The `n x d` distances by which the coordinates may fall.
        above: Those by which they may rise.
    """
    axes = np.eye(jacobian.shape[-1]) * (below + above > 0)[:, None]
    return (
        np.concatenate([jacobian, axes, -axes], 1),
        np.hstack([room, above, below]),
        np.pad(is_equality, (0, 2 * jacobian.shape[-1])),
    )


def _newton(
    constraints: InputConstraints,
    X: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    margin: float,
) -> np.ndarray:
    """Project onto the linearised constraints until they hold, or progress ends."""
    X, moving = X.copy(), low < high
    can_change = moving @ constraints.reads.T
    rows = np.flatnonzero(can_change.any(-1))
    for _ in range(_NEWTON_STEPS):
        excess, size = constraints.measure(X[rows])
        inset = np.where(constraints.is_equality, 0, margin * size)
        gap = np.where(constraints.is_equality, np.abs(excess), excess + inset / 2)
        is_off = ((gap > 4 * _EPSILON * size) & can_change[rows]).any(-1)
        is_off &= ~np.isnan(excess).any(-1)
        if not len(rows := rows[is_off]):
            break
        x, lengths = X[rows], constraints.space.unit_lengths(X[rows])
        problem = with_box(
            constraints.jacobian(x, moving[rows]) * lengths[:, None],
            -(excess + inset)[is_off],
            constraints.is_equality,
            below=(x - low[rows]) / lengths,
            above=(high[rows] - x) / lengths,
        )
        steps = np.nan_to_num(shortest_steps(*problem))
        X[rows] = (x + steps * lengths).clip(low[rows], high[rows])
        rows = rows[np.abs((X[rows] - x) / lengths).max(-1) > _EPSILON]
    return X


def _dive(
    constraints: InputConstraints,
    X: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """Round and fix a mask's variables one by one, the coarsest first (diving)."""
    levels, X = constraints.space.levels, project(constraints, X, low, high)
    order = sorted(np.flatnonzero(columns).tolist(), key=lambda c: levels[c].count)
    for column in order:
        rows = np.flatnonzero(~np.isnan(X[:, 0]) & (low < high)[:, column])
        before = X.copy()
        for is_retry in (False, True):
            x = before[rows, column]
            side = np.where(x < levels[column].nearest(x), -1, 1) * is_retry
            low[rows, column] = high[rows, column] = levels[column].moved(x, side)
            X[rows] = project(constraints, before[rows], low[rows], high[rows])
            rows = rows[np.isnan(X[rows, 0])]
    return X
