"""Finds points that the input constraints allow: a few, all, or an even sample."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.stats import qmc

from botorch_nested.study.constraints.inputs import InputConstraints, probes
from botorch_nested.study.constraints.repair import nearest_allowed, project
from botorch_nested.study.variables.levels import Listed, Steps

# Up to this many combinations of discrete values are simply listed.
MOST_LISTED = 20_000
_REJECTION_ROUNDS, _WALK_STEPS, _EXACT_SEARCHES = 8, 120, 16
# A limit on nodes, since one on time would make the answer depend on the machine.
_MILP_OPTIONS = {"node_limit": 20_000, "mip_rel_gap": 0.5}


def check_allows_something(constraints: InputConstraints) -> None:
    """Refuse input constraints that no point within the bounds meets."""
    if not constraints or len(some_points(constraints)):
        return
    # To name those in conflict, drop each without which the rest still allow nothing.
    needed = constraints
    for text in dict.fromkeys(constraints.texts):
        rest = needed.subset(set(needed.texts) - {text})
        if rest and not len(some_points(rest)):
            needed = rest
    conflict = " and ".join(dict.fromkeys(c.text for c in needed.items))
    raise ValueError(
        f"No point was found that the variables can take and that meets {conflict}. "
        "Relax a constraint, or widen the bounds."
    )


def some_points(constraints: InputConstraints) -> np.ndarray:
    """Return a few allowed points, or none if a thorough search finds none."""
    if (listed := every_point(constraints)) is not None:
        return listed
    for count in (16, 1024):
        X = probes(constraints.space, count)
        if not len(found := _repaired(constraints, X)):
            found = _exactly_nearest(constraints, X[:1])
        if len(found) or not constraints.nonlinear:
            break
    return found


def every_point(constraints: InputConstraints) -> np.ndarray | None:
    """Return all the allowed points, if they are few enough to list."""
    levels = constraints.space.levels
    count = math.prod(level.count for level in levels.values())
    if len(levels) < constraints.space.dim or count > MOST_LISTED:
        return None
    X = np.array(list(itertools.product(*(level.all() for level in levels.values()))))
    return X[constraints.allows(X)]


def even_sample(
    constraints: InputConstraints, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return from one to `count` points that cover what is allowed, as `n x d`.

    Args:
        constraints: The input constraints.
        count: A power of 2.
        rng: The source of randomness.
    """
    space = constraints.space
    if (listed := every_point(constraints)) is not None:
        return rng.permutation(listed)[:count]
    sobol = qmc.Sobol(space.dim, rng=rng)
    X = space.evenly(sobol.random(count * (_REJECTION_ROUNDS if constraints else 1)))
    found = X[constraints.allows(X)][:count]
    if len(found) < count // 2:
        walked = _walked(constraints, X[:count], rng)
        found = np.vstack([found, _repaired(constraints, walked)])
    if len(np.unique(found, axis=0)) < _EXACT_SEARCHES:
        nearest = _exactly_nearest(constraints, X[:_EXACT_SEARCHES])
        found = np.vstack([found, nearest, some_points(constraints)])
    return found[:count]


def _repaired(constraints: InputConstraints, X: np.ndarray) -> np.ndarray:
    space = constraints.space
    found = nearest_allowed(constraints, X, space.low, space.high)
    return found[~np.isnan(found[:, 0])]


def _walked(
    constraints: InputConstraints, X: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Spread points evenly through a region that is too thin to hit by chance.

    Projected onto it they crowd its edges. So each takes a random walk, along the
    differences between them, which suit its shape and preserve its equalities.
    """
    space = constraints.space
    low, high = (np.where(space.unordered, X, side) for side in (space.low, space.high))
    X = project(constraints, X, low, high)
    if len(X := X[~np.isnan(X[:, 0])]) < 2:
        return X
    logged = space.log & ~constraints.equalities.any(0)
    anchors = np.where(logged, np.log(np.where(logged, X, 1)), X)

    # A log variable in an equality stays, since a walk would forget its low decades.
    along = np.eye(space.dim)
    if (stays := space.log & ~logged).any():
        walks = ~(stays | space.unordered | space.fixed)
        basis = constraints.directions(walks) / space.ranges[:, None]
        along = basis @ np.linalg.pinv(basis) * space.ranges / space.ranges[:, None]

    def moved(moves: np.ndarray) -> np.ndarray:
        moves = (moves * ~(space.unordered | space.fixed)) @ along
        trial = np.where(logged, X * np.exp(moves * logged), X + moves)
        is_kept = ((trial >= space.low) & (trial <= space.high)).all(-1)
        is_kept[is_kept] = constraints.allows(trial[is_kept])
        return np.where(is_kept[:, None], trial, X)

    # In a corner nearly every move fails, so the walks begin further in.
    X = moved(rng.uniform(0.3, 1, (len(X), 1)) * (anchors.mean(0) - anchors))
    for _ in range(_WALK_STEPS):
        first, second = anchors[rng.integers(len(X), size=(2, len(X)))]
        X = moved(10 ** rng.uniform(-1.3, 0, (len(X), 1)) * (first - second))
    return X


def _exactly_nearest(constraints: InputConstraints, targets: np.ndarray) -> np.ndarray:
    """Return allowed points near `n x d` targets, by integer programming.

    It knows only the linear constraints. Rounding can miss the few solutions of one
    such as 7 a + 11 b == 100.
    """
    space, count = constraints.space, len(constraints.weights)
    origin, moves, upper, is_whole, one_of = _as_unknowns(constraints)
    scale = np.abs(constraints.weights @ moves).max(-1) + 1e-300
    room = (constraints.bounds - constraints.weights @ origin) / scale
    room -= 1e-5 * np.array([sense == "<" for sense in constraints.senses[:count]])
    # The unknowns are followed by each variable's distance from the target.
    unit_moves, distances = moves / space.ranges[:, None], np.eye(space.dim)
    padding = (0, 0), (0, space.dim)
    weights = np.pad(constraints.weights @ moves / scale[:, None], padding)
    least = np.where(constraints.is_equality[:count], room, -np.inf)
    found = []
    for target in (targets - origin) / space.ranges:
        solution = milp(
            np.r_[0 * upper, np.ones(space.dim)],
            integrality=np.r_[is_whole, np.zeros(space.dim)],
            bounds=Bounds(0, np.r_[upper, np.full(space.dim, np.inf)]),
            constraints=[
                LinearConstraint(weights, least, room),
                LinearConstraint(np.pad(one_of, padding), 1, 1),
                LinearConstraint(np.hstack([unit_moves, -distances]), ub=target),
                LinearConstraint(np.hstack([unit_moves, distances]), lb=target),
            ],
            options=dict(_MILP_OPTIONS),
        ).x
        if solution is None:
            break
        found.append(space.nearest(origin + moves @ solution[: len(upper)]))
    return _repaired(constraints, np.reshape(found, (-1, space.dim)))


def _as_unknowns(constraints: InputConstraints) -> tuple[np.ndarray, ...]:
    """Write x as origin + moves z, for unknowns z from 0.

    Also returns their upper bounds, a mask of the integer ones, and the rows that must
    add up to 1 since they pick one of a variable's listed values.
    """
    space, moves, upper, is_whole, picks = constraints.space, [], [], [], []
    for column in range(space.dim):
        levels = space.levels.get(column)
        if isinstance(levels, Listed):
            sizes, most = levels.values - space.low[column], 1
        elif isinstance(levels, Steps):
            sizes, most = np.array([levels.step]), levels.count - 1
        else:
            sizes, most = space.ranges[column, None], 1
        moves.append(sizes)
        upper += [most] * len(sizes)
        is_whole += [levels is not None] * len(sizes)
        picks.append(np.full(len(sizes), isinstance(levels, Listed), float))
    one_of = block_diag(*picks)
    tables = block_diag(*moves), np.array(upper, float), np.array(is_whole)
    return space.low, *tables, one_of[one_of.any(-1)]
