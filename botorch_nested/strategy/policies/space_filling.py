"""Fills the largest gap between the runs, when no model can say more."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from botorch_nested.strategy.design import farthest
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.proposal import Proposal
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.sampling import even_sample, every_point
from botorch_nested.study.data import SAME_POINT, StudyData

_CAUTIOUS_SAMPLES = 8


class SearchExhaustedError(RuntimeError):
    """Every candidate, or every allowed point of a discrete space, has been run."""


def fill_largest_gap(goal: Goal, tuning: Tuning) -> Proposal:
    """Return a point far from every run, or with noise one that was run least."""
    data, settings, space = goal.data, goal.settings, goal.settings.space
    if (X := data.selectable_candidates) is None:
        X = _spread_points(data)
    elif not len(X):
        raise SearchExhaustedError("Every candidate has been run. Add more to go on.")
    U, fixed = space.to_unit(X), ~settings.free_columns
    places, runs = space.features(U, fixed), space.features(data.U, fixed)
    rows, failed = np.arange(len(U)), data.failed
    if failed.any() and data.done.any():
        # The largest gaps are in corners, where runs fail most.
        is_safe = ~failed[cdist(places, runs).argmin(-1)] & data.is_new(U)
        rows = rows[is_safe][:_CAUTIOUS_SAMPLES] if is_safe.any() else rows
    row = rows[farthest(places[rows], runs)]
    if data.is_new(U[row, None])[0]:
        return Proposal(X[row], "fill")
    if not data.is_noisy:
        raise SearchExhaustedError("Every point has been run. Widen the bounds.")
    repeats = cdist(U[:, fixed], data.U[:, fixed], "chebyshev") <= SAME_POINT
    return Proposal(X[repeats.sum(-1).argmin()], "fill")


def _spread_points(data: StudyData) -> np.ndarray:
    """Return allowed points all over the space, and other ones after each run."""
    settings, n = data.settings, len(data.runs)
    rng, power = np.random.default_rng([settings.seed, n]), int(np.log2(512 + 16 * n))
    listed = every_point(settings.input_constraints)
    if listed is None:
        return even_sample(settings.input_constraints, 2**power, rng)
    return rng.permutation(listed)
