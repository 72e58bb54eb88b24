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
from botorch_nested.strategy.maximize.draws import predicted_optimum, promising_points
from botorch_nested.strategy.maximize.mixed import ranked_mixed_points
from botorch_nested.strategy.maximize.plain import ranked_points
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
    first, space = steps[0], acquisition.settings.space
    if (candidates := first.data.selectable_candidates) is not None:
        U = space.tensor(space.to_unit(candidates)).unsqueeze(1)
        x = candidates[int(acquisition.in_chunks(U).argmax())]
        return {goals[0]: Proposal(x, origin, acquisition)}

    def first_new(ranked: np.ndarray) -> dict[Goal, Proposal]:
        # Near a solved optimum, a local step's second choices only repeat it.
        ranked = ranked[: 1 if first.is_local and not space.discrete.any() else None]
        return {
            goal: Proposal(X[0], origin, acquisition)
            for goal, step, U in zip(goals, steps, ranked.swapaxes(0, 1), strict=True)
            if len(X := _worth_running(goal, step, U, acquisition.is_smooth))
        }

    if acquisition.is_smooth:
        is_plain = acquisition.settings.is_plain
        ranked = (ranked_points if is_plain else ranked_mixed_points)(acquisition)
    else:
        is_trusted = first.trusts_mean and not acquisition.pending.numel()
        if is_trusted and (
            found := first_new(predicted_optimum(acquisition)[None, None])
        ):
            return found
        ranked = promising_points(acquisition)
    return first_new(ranked.cpu().double().numpy())


def _worth_running(
    goal: Goal, step: Step, U: np.ndarray, is_smooth: bool
) -> np.ndarray:
    """Return those of `N x d` ranked unit points that are new, in the user's units."""
    data, settings = step.data, step.data.settings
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
