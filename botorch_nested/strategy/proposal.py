"""Finds the next run of one study, or of several in one tensor batch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist

from botorch_nested.checks import check_output_count
from botorch_nested.strategy import schedule
from botorch_nested.strategy.draws import predicted_optimum, promising_points
from botorch_nested.strategy.mixed.search import ranked_mixed_points
from botorch_nested.strategy.region import Region
from botorch_nested.strategy.rivals import Rivalry
from botorch_nested.strategy.scoring import Scorer
from botorch_nested.strategy.search import ranked_points
from botorch_nested.strategy.step import Step, global_step, local_step, rival_step
from botorch_nested.strategy.surrogate import Surrogate, likeliest_best
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData


class Proposal(NamedTuple):
    """A `d` point in the user's units, the kind of step, and that step's scorer."""

    x: np.ndarray
    origin: str
    scorer: Scorer | None = None


def propose(
    studies: Sequence[StudyData],
    tuning: Tuning,
    global_only: bool = False,
    margin: float = 0.0,
) -> list[Proposal]:
    """Return each study's next point. Steps of equal shape share a batch.

    Gains below `margin`, in deviations of the objective, count for nothing.
    """
    for study in studies:
        for name, outputs in study.outputs.items():
            check_output_count(name, outputs.shape[-1])
    # The search takes gradients, whatever mode the caller is in.
    with torch.inference_mode(False):
        steps = {
            i: replace(global_step(study, tuning), margin=margin)
            for i, study in enumerate(studies)
            if schedule.model_can_guide(study)
        }
        narrowed = {
            i: _narrowed(step, turn)
            for i, step in steps.items()
            if not global_only and (turn := schedule.next_turn(step.data, tuning))
        }
        found = _take_all(narrowed)
        # A narrowed step that finds nothing new gives way to a global one.
        found |= _take_all({i: step for i, step in steps.items() if i not in found})
    return [found.get(i) or _unguided(study, tuning) for i, study in enumerate(studies)]


def _narrowed(step: Step, turn: Region | Rivalry) -> Step:
    if isinstance(turn, Rivalry):
        return rival_step(step, turn)
    if step.data.is_noisy:
        # The centre is then the model's best run, and not the luckiest.
        turn = turn._replace(centre=likeliest_best(step.data))
    return local_step(step, turn)


def _unguided(data: StudyData, tuning: Tuning) -> Proposal:
    if (x := schedule.design_point(data, tuning)) is not None:
        return Proposal(x, "design")
    return Proposal(schedule.largest_gap(data), "fill")


def _take_all(steps: dict[int, Step]) -> dict[int, Proposal]:
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for i, step in steps.items():
        groups[step.shape if len(steps) > 1 else None].append(i)
    return {
        i: proposal
        for group in groups.values()
        for i, proposal in zip(group, _take([steps[i] for i in group]), strict=True)
        if proposal is not None
    }


def _take(steps: Sequence[Step], widening: int = 1) -> list[Proposal | None]:
    """Fit and search steps of one shape; some may be better served by other data."""
    nested, origin = Surrogate(steps), "local" if steps[0].local else "global"
    found: dict[int, Proposal | None] = {}
    for row in nested.drowned_in_noise():
        step = steps[row]
        if step.region is not None and len(step.shared) < step.data.whole.sum():
            whole = global_step(step.data, step.tuning)
            wider = local_step(whole, step.region, 2 * widening)
            if len(wider.shared) > len(step.shared):
                found[row] = _take([wider], 2 * widening)[0]
    if len(found) < len(steps):
        for row, rival in _better_single_gps(nested, widening).items():
            if row not in found:
                found[row] = _search(rival, f"{origin}, one GP")[0]
    usual = _search(nested, origin) if len(found) < len(steps) else []
    return [found[row] if row in found else usual[row] for row in range(len(steps))]


def _better_single_gps(nested: Surrogate, widening: int) -> dict[int, Surrogate]:
    """Return, by position, the models of f alone that cross-validate far better."""
    steps = nested.steps
    settings, tuning = steps[0].data.settings, steps[0].tuning
    needs_h = (
        settings.costs
        or settings.stages[-1].function is not None
        or any(limit.stage != settings.names[-1] for limit in settings.output_bounds)
    )
    enough_runs = len(steps[0].shared) >= 2 * (settings.dimension + 1)
    is_wanted = tuning.fallback and settings.acquisition == "auto"
    if needs_h or not (is_wanted and enough_runs and len(settings.stages) > 1):
        return {}
    # Noise in h cannot be predicted, so there the network has to earn its place.
    advantage = 1 if steps[0].data.is_noisy else tuning.fallback_advantage
    error, rivals = nested.cross_validation_error(), {}
    for row in (error > tuning.fallback_from).nonzero()[:, 0].tolist():
        step = global_step(steps[row].data, tuning, direct=True)
        if (region := steps[row].region) is not None:
            step = local_step(step, region, widening)
        elif (rivalry := steps[row].rivalry) is not None:
            step = rival_step(step, rivalry)
        rival = Surrogate([step])
        if rival.cross_validation_error() < advantage * error[row]:
            rivals[row] = rival
    return rivals


def _only_returns(step: Step, x: np.ndarray) -> bool:
    """Whether a global step would go back to an optimum that runs already crowd.

    A known stage adds no doubt of its own, so a sure model would do that for ever.
    """
    data, settings = step.data, step.data.settings
    if step.local or step.is_smooth or data.is_noisy or settings.objectives > 1:
        return False
    gaps = np.abs(data.U - settings.space.to_unit(x))[:, ~settings.free_columns]
    return (gaps.max(-1) < step.tuning.crowded).sum() > settings.dimension + 1


def _unexplored_first(step: Step, X: np.ndarray) -> np.ndarray:
    """Put the `n x d` points first that the first stage has not been run near.

    A scout beside an earlier run only repeats it, whatever a later stage may promise.
    """
    settings, runs = step.data.settings, step.data.U
    read = list(settings.stages[0].inputs)
    gaps = cdist(settings.space.to_unit(X)[:, read], runs[:, read], "chebyshev").min(-1)
    return X[np.argsort(gaps < step.tuning.apart, kind="stable")]


@torch.no_grad()
def _search(surrogate: Surrogate, origin: str) -> list[Proposal | None]:
    """Return each step's best new point, or None where its box holds none."""
    steps, scorer = surrogate.steps, Scorer(surrogate)
    first, space = steps[0], scorer.settings.space
    if (candidates := schedule.open_candidates(first.data)) is not None:
        U = space.tensor(space.to_unit(candidates)).unsqueeze(1)
        return [Proposal(candidates[int(scorer.in_chunks(U).argmax())], origin, scorer)]

    def first_new(step: Step, U: np.ndarray) -> Proposal | None:
        X = space.from_unit(U)
        X = X[scorer.settings.input_constraints.allows(X)]
        if not step.data.is_noisy:
            X = X[step.data.is_new(space.to_unit(X))]
        if len(X) and _only_returns(step, X[0]):
            return None  # A gap is filled instead.
        if step.margin:
            X = _unexplored_first(step, X)
        X = step.data.untried_first(X)
        return Proposal(X[0], origin, scorer) if len(X) else None

    if first.is_smooth or scorer.published is not None:
        is_plain = scorer.settings.is_plain
        ranked = ranked_points(scorer) if is_plain else ranked_mixed_points(scorer)
    else:
        # The mean leads while it is right. After a miss, a step that weighs the
        # uncertainty finds out what the model has wrong.
        trusted = first.region is not None and first.region.misses % 2 == 0
        if trusted and not len(first.points("pending")):
            proposal = first_new(first, predicted_optimum(scorer)[None])
            if proposal is not None:
                return [proposal]
        ranked = promising_points(scorer)
    points = ranked.cpu().double().numpy().swapaxes(0, 1)
    # Near a solved optimum, a local step's second choices only repeat it.
    choices = 1 if first.local and not space.discrete.any() else None
    return [first_new(s, U[:choices]) for s, U in zip(steps, points, strict=True)]
