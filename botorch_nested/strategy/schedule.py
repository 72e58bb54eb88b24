"""Which kind of step comes next: the design, a gap to fill, local or global."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from botorch_nested.strategy.design import farthest, maximin_latin_hypercube
from botorch_nested.strategy.mixed.design import mixed_design
from botorch_nested.strategy.region import Region, due_turn
from botorch_nested.strategy.rivals import Rivalry
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.sampling import even_sample, every_point
from botorch_nested.study.data import SAME_POINT, StudyData

_design = lru_cache(maxsize=64)(maximin_latin_hypercube)


class SearchExhaustedError(RuntimeError):
    """Every candidate, or every allowed point of a discrete space, has been run."""


def design_point(data: StudyData, tuning: Tuning) -> np.ndarray | None:
    """Return the next point of the initial design, if it has one left."""
    settings, space, n = data.settings, data.settings.space, len(data.runs)
    if n >= settings.n_init:
        return None
    design = _design(settings.n_init, space.dim, settings.seed)
    searched = settings.linear_terms + settings.free_columns.sum()
    is_smallest = settings.n_init <= searched + 1
    # So few runs can only show slopes, and those near the faces mislead most.
    is_narrow = settings.acquisition == "auto" and is_smallest
    if not settings.is_plain:
        X = mixed_design(settings, design, tuning.design_width if is_narrow else 1.0)
        design = space.to_unit(X)
    else:
        design = 0.5 + tuning.design_width * (design - 0.5) if is_narrow else design
        X = space.from_unit(design)
    if (candidates := data.open_candidates) is not None:
        U = np.vstack([design[n], space.to_unit(candidates)])
        places = space.features(U, np.ones(space.dim, bool))
        distances = cdist(places[:1], places[1:])
        return candidates[distances.argmin()] if len(candidates) else None
    X = data.untried_first(np.roll(X, -n, 0))
    return next(iter(X[data.is_new(space.to_unit(X))]), None)


def model_can_guide(data: StudyData) -> bool:
    """Whether enough is known for a model to say more than "spread out"."""
    losses, candidates = data.losses[data.done], open_candidates(data)
    if len(data.runs) < data.settings.n_init or len(losses) < 2:
        return False
    is_constant = np.ptp(losses, 0) <= 1e-14 * np.abs(losses).max(0)
    flat = is_constant.all() and len(data.feasible)
    mostly_pending = data.having("pending").sum() > 3 * len(losses)
    exhausted = candidates is not None and not len(candidates)
    return not (flat or mostly_pending or exhausted) and data.trends_fit()


def largest_gap(data: StudyData) -> np.ndarray:
    """Return a point far from every run, or with noise one that was run least."""
    settings, space = data.settings, data.settings.space
    if (X := open_candidates(data)) is None:
        X = _spread_points(data)
    elif not len(X):
        raise SearchExhaustedError("Every candidate has been run. Add more to go on.")
    U, fixed = space.to_unit(X), ~settings.free_columns
    row = farthest(space.features(U, fixed), space.features(data.U, fixed))
    if data.is_new(U[row, None])[0]:
        return X[row]
    if not data.is_noisy:
        raise SearchExhaustedError("Every point has been run. Widen the bounds.")
    repeats = cdist(U[:, fixed], data.U[:, fixed], "chebyshev") <= SAME_POINT
    return X[repeats.sum(-1).argmin()]


def _spread_points(data: StudyData) -> np.ndarray:
    """Return allowed points all over the space, and other ones after each run."""
    settings, space, n = data.settings, data.settings.space, len(data.runs)
    rng, power = np.random.default_rng([settings.seed, n]), int(np.log2(512 + 16 * n))
    if settings.is_plain:
        return space.from_unit(qmc.Sobol(space.dim, rng=rng).random_base2(power))
    listed = every_point(settings.input_constraints)
    if listed is None:
        return even_sample(settings.input_constraints, 2**power, rng)
    return rng.permutation(listed)


def next_turn(data: StudyData, tuning: Tuning) -> Region | Rivalry | None:
    """Return where the next step searches, or None for the whole space."""
    settings = data.settings
    is_wanted = settings.acquisition == "auto" and tuning.local_steps
    if not (is_wanted and settings.candidates is None and len(data.feasible)):
        return None
    if settings.objectives > 1:
        return None  # A front has no centre.
    return due_turn(data, tuning)


def local_region(data: StudyData, tuning: Tuning) -> Region | None:
    """Return the trust region if the next step is local."""
    turn = next_turn(data, tuning)
    return turn if isinstance(turn, Region) else None


def open_candidates(data: StudyData) -> np.ndarray | None:
    """Return the candidates to choose among; with noise, all once each has run."""
    candidates = data.open_candidates
    is_repeating = candidates is not None and not len(candidates) and data.is_noisy
    return data.settings.candidates if is_repeating else candidates
