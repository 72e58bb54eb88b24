"""The initial design: a maximin Latin hypercube, moved to allowed points."""

from __future__ import annotations

from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy.cluster.vq import kmeans
from scipy.spatial.distance import cdist

from botorch_nested.strategy.design import maximin_latin_hypercube
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.proposal import Proposal
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.inputs import InputConstraints
from botorch_nested.study.constraints.sampling import even_sample
from botorch_nested.study.settings import Settings

_SAMPLES_A_RUN, _FEWEST_SAMPLES = 16, 512
# In picking a sample, a wrong category outweighs any distance.
_WRONG_CATEGORY = 1e3

# Sampling within constraints is slow, and each run of a design asks for all of it.
_designs: WeakKeyDictionary[InputConstraints, dict[bytes, np.ndarray]] = (
    WeakKeyDictionary()
)


_hypercube = lru_cache(maxsize=64)(maximin_latin_hypercube)


def next_design_point(goal: Goal, tuning: Tuning) -> Proposal | None:
    """Return the next point of the initial design, if it has one left."""
    return design_point(goal, tuning, len(goal.data.runs), goal.settings.n_init)


def design_point(
    goal: Goal, tuning: Tuning, n: int, size: int, level: int = -1
) -> Proposal | None:
    """Return the point after the first n of a design of `size` runs, at a level."""
    data, settings, space = goal.data, goal.settings, goal.settings.space
    if n >= size:
        return None
    design = _hypercube(size, space.dim, settings.seed)
    searched = settings.linear_terms + settings.free_columns.sum()
    is_smallest = size <= searched + 1
    # So few runs can only show a gradient, and those near the faces mislead most.
    is_narrow = settings.acquisition == "auto" and is_smallest
    X = _allowed_design(settings, design, tuning.design_width if is_narrow else 1.0)
    if (candidates := data.open_candidates) is not None:
        U = space.to_unit(np.vstack([X[n], candidates]))
        places = space.features(U, np.ones(space.dim, bool))
        distances = cdist(places[:1], places[1:])
        X = candidates[distances[0].argsort(kind="stable")]
    else:
        X = space.at_level(data.untried_first(np.roll(X, -n, 0)), level)
        X = X[data.is_new(space.to_unit(X))]
    return Proposal(X[0], "design") if len(X) else None


def _allowed_design(settings: Settings, cube: np.ndarray, width: float) -> np.ndarray:
    """Turn an `n x d` Latin hypercube into allowed points, in the user's units.

    Ranges are narrowed to their middle `width`, and every category gets an equal share
    of the runs. If that breaks a constraint, the constrained variables go to the
    centres of n equal parts of what is allowed.
    """
    made, key = (
        _designs.setdefault(settings.input_constraints, {}),
        np.append(cube, width).tobytes(),
    )
    if key not in made:
        made[key] = _design(settings, cube, width)
    return made[key]


def _design(settings: Settings, cube: np.ndarray, width: float) -> np.ndarray:
    space, constraints = settings.space, settings.input_constraints
    rng = np.random.default_rng(settings.seed)
    is_choice = np.isin(space.names, list(space.choices))
    X = space.evenly(np.where(is_choice, cube, 0.5 + width * (cube - 0.5)))
    for column in np.flatnonzero(space.unordered).tolist():
        values = rng.permutation(space.levels[column].all())
        X[:, column] = np.resize(values, len(X))[cube[:, column].argsort().argsort()]
    if constraints.allows(X).all():
        return X
    count = max(_SAMPLES_A_RUN * len(X), _FEWEST_SAMPLES)
    pool = even_sample(constraints, 2 ** (count - 1).bit_length(), rng)
    places = space.to_unit(pool)[:, constraints.columns & ~space.unordered]
    is_categorical = constraints.columns & space.unordered
    costs = cdist(_centres(places, len(X), rng), places)
    costs += _WRONG_CATEGORY * (
        X[:, None, is_categorical] != pool[:, is_categorical]
    ).sum(-1)
    for x, cost in zip(X, costs, strict=True):
        pick = pool[cost.argmin(), constraints.columns]
        x[constraints.columns] = pick
        # A sample serves twice only once all have served.
        costs[:, (pool[:, constraints.columns] == pick).all(-1)] += _WRONG_CATEGORY / 2
    return X


def _centres(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` centres of clusters, some of them twice if there are fewer."""
    distinct = np.unique(points, axis=0)
    if len(distinct) > count:
        distinct, _ = kmeans(points, count, iter=4, rng=rng)
    return rng.permutation(distinct)[np.arange(count) % len(distinct)]
