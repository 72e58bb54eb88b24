"""Finds the next run: policy, surrogate, the goal's acquisition, and its maximum."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist

from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.maximize.search import ranked_points
from botorch_nested.strategy.step import Step
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.strategy.tuning import Tuning


class Proposal(NamedTuple):
    """A `d` point in the user's units, the kind of step, and its acquisition."""

    x: np.ndarray
    origin: str
    acquisition: Acquisition | None = None


# Gives a point, a step to search for one, or None to leave it to the next policy.
Policy = Callable[[Goal, Tuning], Proposal | Step | None]


def propose(
    goals: Sequence[Goal], tuning: Tuning, policies: Sequence[Policy]
) -> list[Proposal]:
    """Return the next point of each study. Steps of equal shape share a batch.

    Args:
        goals: One for each study, with its runs.
        tuning: The strategy's constants.
        policies: Asked in turn, until one leads to a point that is new.
    """
    found: dict[Goal, Proposal] = {}
    # The search takes gradients, whatever mode the caller is in.
    with torch.inference_mode(False):
        for policy in policies:
            batches: dict[Hashable, dict[Goal, Step]] = defaultdict(dict)
            for goal in (goal for goal in goals if goal not in found):
                if isinstance(answer := policy(goal, tuning), Step):
                    can_stack = goal.can_stack and len(goals) > 1
                    batches[answer.shape if can_stack else goal][goal] = answer
                elif answer is not None:
                    found[goal] = answer
            for batch in batches.values():
                found |= _take(batch)
    return [found[goal] for goal in goals]


def _take(steps: dict[Goal, Step]) -> dict[Goal, Proposal]:
    """Fit and search steps of one shape; some may be better served by other data."""
    goals, nested = list(steps), Surrogate(list(steps.values()))
    origin = "local" if nested.steps[0].is_local else "global"
    found: dict[Goal, Proposal] = {}
    others = set()
    for goal in (goals[row] for row in nested.dominated_by_noise()):
        step = steps[goal]
        wider = step.restricted(goal.step(step.tuning), 2 * step.widening)
        if len(wider.shared) > len(step.shared):
            found |= _take({goal: wider})
            others.add(goal)
    if len(others) < len(goals):
        for goal, single in _better_single_gps(goals, nested).items():
            if goal not in others:
                found |= _search([goal], single, f"{origin}, one GP")
                others.add(goal)
    if len(others) < len(goals):
        usual = _search(goals, nested, origin)
        found |= {goal: usual[goal] for goal in usual if goal not in others}
    return found


def _better_single_gps(goals: list[Goal], nested: Surrogate) -> dict[Goal, Surrogate]:
    """Return the models of f alone that cross-validate far better than the network."""
    steps = nested.steps
    settings, tuning = goals[0].settings, steps[0].tuning
    needs_h = (
        settings.costs
        or settings.stages[-1].function is not None
        or any(side.stage != settings.names[-1] for side in settings.output_bounds)
    )
    enough_runs = len(steps[0].shared) >= 2 * (settings.dimension + 1)
    is_wanted = tuning.fallback and settings.acquisition == "auto"
    if needs_h or not (is_wanted and enough_runs and len(settings.stages) > 1):
        return {}
    # Noise in h cannot be predicted, so there the network has to earn its place.
    advantage = 1 if steps[0].data.is_noisy else tuning.fallback_advantage
    error, better = nested.cross_validation_error(), {}
    for row in (error > tuning.fallback_from).nonzero()[:, 0].tolist():
        direct = goals[row].step(tuning, direct=True)
        single = Surrogate([steps[row].restricted(direct, steps[row].widening)])
        if single.cross_validation_error() < advantage * error[row]:
            better[goals[row]] = single
    return better


@torch.no_grad()
def _search(
    goals: list[Goal], surrogate: Surrogate, origin: str
) -> dict[Goal, Proposal]:
    """Return the best new point of each step whose box holds one."""
    steps, acquisition = surrogate.steps, goals[0].acquisition(surrogate)
    space = acquisition.settings.space
    # Near a solved optimum, a local step's second choices only repeat it.
    choices = 1 if steps[0].is_local and not space.discrete.any() else None
    for U in ranked_points(acquisition):
        ranked = U[:choices].reshape(-1, len(steps), space.dim).swapaxes(0, 1)
        if found := {
            goal: Proposal(X[0], origin, acquisition)
            for goal, step, points in zip(goals, steps, ranked, strict=True)
            if len(X := _worth_running(goal, step, points, acquisition.is_smooth))
        }:
            return found
    return {}


def _worth_running(
    goal: Goal, step: Step, U: np.ndarray, is_smooth: bool
) -> np.ndarray:
    """Return those of `N x d` ranked unit points that are new, in the user's units."""
    data, settings = step.data, step.data.settings
    if (listed := data.selectable_candidates) is not None:
        return listed[cdist(U[:1], settings.space.to_unit(listed)).argmin(-1)]
    X = settings.space.from_unit(U)
    X = X[settings.input_constraints.allows(X)]
    if not data.is_noisy:
        X = X[data.is_new(settings.space.to_unit(X))]
        # A known stage adds no variance, so a sure model would return for ever.
        may_return = goal.is_scalar and not (step.is_local or is_smooth)
        if may_return and len(X) and _is_crowded(step, X[0]):
            return X[:0]
    if step.margin:
        X = _unexplored_first(step, X)
    return data.untried_first(X)


def _is_crowded(step: Step, x: np.ndarray) -> bool:
    """Whether a `d` point has more runs right beside it than a gradient takes."""
    settings = step.data.settings
    gaps = np.abs(step.data.U - settings.space.to_unit(x))[:, ~settings.free_columns]
    return (gaps.max(-1) < step.tuning.crowded).sum() > settings.dimension + 1


def _unexplored_first(step: Step, X: np.ndarray) -> np.ndarray:
    """Put the `n x d` points first that the first stage has not been run near.

    A partial run beside an earlier one repeats it, whatever a later stage promises.
    """
    settings, runs = step.data.settings, step.data.U
    read = list(settings.stages[0].inputs)
    gaps = cdist(settings.space.to_unit(X)[:, read], runs[:, read], "chebyshev").min(-1)
    return X[np.argsort(gaps < step.tuning.apart, kind="stable")]
