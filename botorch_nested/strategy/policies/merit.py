"""The merit function by which a trust region accepts steps: an exact penalty.

Ranked by feasibility first, a run that is better but a hair infeasible would count as a
miss, and the region would collapse along every active constraint.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import lsq_linear

from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.tuning import Tuning

_MOST_MOVES = 4
# Keeps the multipliers of nearly parallel constraints finite.
_RIDGE = 0.01


def merits(goal: Goal, tuning: Tuning) -> np.ndarray:
    """Return the `n` losses plus their weighted violations; NaN for unfinished runs.

    That of a run which fails a pass/fail output is infinite. The weights are
    those that suit the best run by this very measure.
    """
    losses, excess, rows = goal.losses[:, 0], goal.data.excess, goal.ranking
    losses = np.where(goal.data.is_rejected, np.inf, losses)
    if (goal.data.is_feasible | goal.data.is_rejected)[rows].all():
        return losses
    violations = excess.clip(min=0)
    visited, weights = [rows[0]], np.zeros(excess.shape[-1])
    for _ in range(_MOST_MOVES):
        weights = np.maximum(weights, _weights(goal, tuning, visited[-1]))
        merit = losses + violations @ weights
        if (best := rows[merit[rows].argmin()]) in visited:
            break
        visited.append(best)
    return merit


def _weights(goal: Goal, tuning: Tuning, row: int) -> np.ndarray:
    """Return `c` weights that exceed the Lagrange multipliers near a run.

    Near a solution the Lagrangian is flat. So the multipliers are those that best
    explain the loss's secants by the constraints', and need no gradients.
    """
    data, space, rows = goal.data, goal.settings.space, goal.ranking
    places = space.features(data.U, np.ones(space.dim, bool))
    distance = np.linalg.norm(places[rows] - places[row], axis=-1)
    order = distance.argsort()[np.sort(distance) > 0][: 2 * (space.dim + 1)]
    if not len(order):
        return np.ones(data.excess.shape[-1])
    near, lengths = rows[order], distance[order, None]
    of_loss = (goal.losses[near, :1] - goal.losses[row, 0]) / lengths
    of_excess = (data.excess[near] - data.excess[row]) / lengths
    size, sizes = _size(of_loss)[0] or 1.0, _size(of_excess)
    tiny = 1e-9 * np.nanmax(np.abs(data.excess), 0) + 1e-300
    sizes = np.where(sizes > 0, sizes, tiny)
    # How far the run is from each constraint, and how far the others reach.
    room = -data.excess[row] / sizes * np.sqrt(len(near) / space.dim)
    closest = room.argsort()[: space.dim]
    active = closest[room[closest] < np.median(lengths)]
    inward = 1.0 * (places[row] >= 1) - (places[row] <= 0)
    of_bounds = ((places[near] - places[row]) * inward / lengths)[:, inward != 0]
    terms = np.hstack([of_excess[:, active] / sizes[active], of_bounds])
    ridge = _RIDGE * np.eye(terms.shape[-1])
    multipliers = np.zeros(len(sizes))
    if len(active):
        target = np.append(-of_loss / size, 0 * ridge[0])
        fitted = lsq_linear(np.vstack([terms, ridge]), target, (0, np.inf), "bvls").x
        multipliers[active] = fitted[: len(active)]
    return (tuning.penalty_factor * multipliers + tuning.penalty_floor) * size / sizes


def _size(secants: np.ndarray) -> np.ndarray:
    """Return the norms of the columns, without letting a few steep rows decide."""
    sizes = np.abs(secants)
    most = 4 * np.median(sizes, 0)
    return np.linalg.norm(np.minimum(sizes, np.where(most > 0, most, np.inf)), axis=0)
