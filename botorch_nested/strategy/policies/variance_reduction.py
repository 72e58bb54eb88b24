"""Runs the point, or the stage, that removes most of the error that matters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from botorch_nested.strategy.emulation import Emulation
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.goals.learning import Focus, Learning
from botorch_nested.strategy.policies.continuation import Prefix
from botorch_nested.strategy.policies.space_filling import fill_largest_gap
from botorch_nested.strategy.proposal import Proposal
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.domain import Domain
from botorch_nested.study.costs import stage_costs
from botorch_nested.study.runs import Run

# The best few candidates are varied so often, by this share of the candidates' spread.
_PARENTS, _VARIATIONS, _VARIATION = 8, 128, 0.4
_MOST_CANDIDATES = 512


def reduce_variance(goal: Goal, tuning: Tuning) -> Proposal | None:
    """Return the most informative point, if the goal is one that learns."""
    if not (isinstance(goal, Learning) and goal.can_guide):
        return None
    emulation = Emulation(goal.surrogate, believes=True)
    if (focus := goal.focus(emulation)) is None:
        return None
    X, gains = _new_runs(goal, emulation, focus)
    if not len(X):
        return fill_largest_gap(goal, tuning)
    return Proposal(
        goal.data.untried_first(X[np.argsort(-gains.sum(-1))])[0], "variance"
    )


def most_informative_stage(
    goal: Learning, prefixes: Sequence[Prefix], can_start: bool
) -> tuple[int, Run] | None:
    """Return the run to advance, or None if the goal has no focus.

    Each way to start or go on is worth the most variance per cost that any number of
    its next stages removes.
    """
    data, emulation = goal.data, Emulation(goal.surrogate, believes=True)
    if (focus := goal.focus(emulation)) is None:
        return None
    X, gains = _new_runs(goal, emulation, focus)
    ways: list[Prefix | None] = [None] * len(X)
    if prefixes:
        rng, space = goal.rng(), goal.settings.space
        order = np.resize(rng.permutation(len(prefixes)), _MOST_CANDIDATES)
        picks = [prefixes[k] for k in order.tolist()]
        fixed = np.array([prefix.fixed for prefix in picks])
        later = space.from_unit(rng.choice(focus.candidates, len(picks)))
        points = np.where(fixed, data.X[[prefix.run for prefix in picks]], later)
        is_paused = np.array([prefix.paused for prefix in picks])
        is_open = _may_run(goal, emulation, points, is_paused)
        ways += [prefix for prefix, kept in zip(picks, is_open, strict=True) if kept]
        X = np.vstack([X, points[is_open]])
        gains = np.vstack([gains, _gains(goal, emulation, focus, points[is_open])])
    is_ahead = np.arange(gains.shape[1]) >= np.c_[[w.length if w else 0 for w in ways]]
    costs = (is_ahead * stage_costs(goal.settings)).cumsum(-1)
    rates = ((is_ahead * gains).cumsum(-1) / np.where(costs > 0, costs, np.inf)).max(-1)
    options = [k for k in np.argsort(-rates) if can_start or ways[k]]
    if not options:
        return None
    x, prefix = X[options[0]], ways[options[0]]
    if prefix is None:
        return len(data.runs), Run(tuple(x.tolist()), origin="variance")
    return prefix.continued(data, x, "variance")


def _new_runs(
    goal: Learning, emulation: Emulation, focus: Focus
) -> tuple[np.ndarray, np.ndarray]:
    """Return `N x d` points that may be run, and their `N x stages` gains."""
    settings, space, rng = goal.settings, goal.settings.space, goal.rng()
    if (listed := goal.data.selectable_candidates) is not None:
        X = rng.permutation(listed)[:_MOST_CANDIDATES]
        return X, _gains(goal, emulation, focus, X)
    domain = Domain(space, settings.input_constraints, space.cube)
    X, gains, U = (
        np.empty((0, space.dim)),
        np.empty((0, len(settings.stages))),
        focus.candidates,
    )
    for _ in range(2):
        U = domain.project(U.clip(*space.cube))
        points = space.from_unit(U[~np.isnan(U).any(-1)])
        points = points[_may_run(goal, emulation, points)]
        X = np.vstack([X, points])
        gains = np.vstack([gains, _gains(goal, emulation, focus, points)])
        if not len(X):
            break
        best = space.to_unit(X[np.argsort(-gains.sum(-1))[:_PARENTS]])
        moves = np.subtract(*rng.choice(focus.candidates, (2, _VARIATIONS)))
        U = rng.choice(best, _VARIATIONS) + _VARIATION * moves * ~space.unordered
    return X, gains


def _may_run(
    goal: Learning,
    emulation: Emulation,
    X: np.ndarray,
    may_repeat: np.ndarray | bool = False,
) -> np.ndarray:
    if not len(X):
        return np.zeros(0, bool)
    data, U = goal.data, goal.settings.space.to_unit(X)
    is_new = data.is_new(U) | data.is_noisy | may_repeat
    return is_new & goal.settings.input_constraints.allows(X) & (emulation.room(U) > 0)


def _gains(
    goal: Learning, emulation: Emulation, focus: Focus, X: np.ndarray
) -> np.ndarray:
    U = goal.settings.space.to_unit(X)
    return emulation.variance_reductions(U, focus.references, focus.variances)
