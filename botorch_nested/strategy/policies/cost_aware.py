"""Spends a cost budget stage by stage: start a run, go on with one, or reuse one.

Every option is priced by its expected improvement per unit of cost, given that the run
can be dropped after its next stage. The option with the best rate is taken.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from botorch_nested.models.encoding import encoded
from botorch_nested.strategy import policies
from botorch_nested.strategy.design import farthest
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.goals.learning import Learning
from botorch_nested.strategy.policies.continuation import (
    Prefix,
    best_continuation,
    rate_of_new_run,
)
from botorch_nested.strategy.policies.variance_reduction import most_informative_stage
from botorch_nested.strategy.proposal import propose
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.costs import next_and_later, stage_costs
from botorch_nested.study.data import StudyData
from botorch_nested.study.runs import Run


@torch.inference_mode(False)
def next_stage(goal: Goal, tuning: Tuning) -> tuple[int, Run] | None:
    """Return the position and new state of the run to advance, if one is affordable."""
    data, settings, runs = goal.data, goal.settings, goal.data.runs

    def can_finish(start: int) -> bool:
        return sum(stage_costs(settings, start)) <= goal.allowance

    can_start = can_finish(0)
    prefixes = [prefix for prefix in _prefixes(data) if can_finish(prefix.length)]
    if not (can_start or prefixes):
        return None
    design_is_out = len(runs) >= settings.n_init or not can_start
    if design_is_out and (row := _design_run_to_finish(data, prefixes)) is not None:
        return row, replace(runs[row], status="pending")

    if isinstance(goal, Learning) and goal.can_guide:
        return most_informative_stage(goal, prefixes, can_start)

    if nearly_done := [p for p in prefixes if _is_nearly_done(data, tuning, p)]:
        prefix = nearly_done[0]
        if prefix.fixed.all() or not goal.can_guide:
            return prefix.run, replace(runs[prefix.run], status="pending")
        prefixes = [prefix]

    explores = can_start and not nearly_done and _should_explore(goal, tuning)
    margin = tuning.exploration_margin if explores else 0.0
    asked = policies.POLICIES
    if explores or not can_start:
        anywhere = partial(policies.search_globally, margin=margin)
        asked = [policies.next_design_point, anywhere, policies.fill_largest_gap]
    x, origin, acquisition = propose([goal], tuning, asked)[0]
    start = (len(runs), Run(tuple(x.tolist()), origin=origin)) if can_start else None
    if nearly_done:
        row = nearly_done[0].run
        can_start, start = False, (row, replace(runs[row], status="pending"))
        origin = runs[row].origin
    if acquisition is None:
        return start
    found = best_continuation(acquisition, prefixes, hint=x)
    if found is None or (can_start and found.rate < rate_of_new_run(acquisition, x)):
        return start
    gain = math.exp(found.rate) * sum(stage_costs(settings, found.prefix.length))
    if explores and gain < margin * acquisition.spread.item():
        return start
    return found.prefix.continued(data, found.x, origin)


def _should_explore(goal: Goal, tuning: Tuning) -> bool:
    """Whether to look for another basin with cheap stages, before polishing this one.

    That is so when the last whole run changed next to nothing. Exploring may come to
    nothing too, so it only gets as much as the later stages of one run cost.
    """
    data, settings = goal.data, goal.settings
    finished = np.flatnonzero(data.done)
    if len(finished) < 3 or finished[-1] < settings.n_init or not goal.is_scalar:
        return False
    first, later = next_and_later(settings, 0)
    losses = goal.losses[finished, 0]
    change = abs(losses[-1] - losses[:-1].min())
    is_polish = change < tuning.exploration_margin * losses.std()
    return is_polish and (len(data.runs) - finished[-1]) * first <= later


def _is_nearly_done(data: StudyData, tuning: Tuning, prefix: Prefix) -> bool:
    """Whether dropping a run would save too little to go without its result."""
    costs = stage_costs(data.settings)
    paid, rest = sum(costs[: prefix.length]), sum(costs[prefix.length :])
    is_guided = prefix.run >= data.settings.n_init
    return prefix.paused and is_guided and rest <= tuning.finishing_share * paid


def _prefixes(data: StudyData) -> Iterator[Prefix]:
    """Yield the paused runs, and the finished stages that new inputs could follow."""
    settings = data.settings
    for length, stage in enumerate(settings.stages):
        if length == 0 or stage.function is not None:
            continue
        read = [column for s in settings.stages[:length] for column in s.inputs]
        fixed = np.isin(range(settings.space.dim), read) | settings.space.fixed
        names = settings.names[:length]
        for row, run in enumerate(data.runs):
            paused = run.status == "paused" and len(run.outputs) == length
            reusable = not fixed.all() and names[-1] not in run.reused
            if data.allowed[row] and all(map(run.has, names)) and (paused or reusable):
                yield Prefix(row, length, paused, fixed)


def _design_run_to_finish(data: StudyData, prefixes: Sequence[Prefix]) -> int | None:
    """Finish just enough of the design to fit each stage, spread over its inputs."""
    settings = data.settings
    first_spend = settings.n_init * next_and_later(settings, 0)[0]
    for length in sorted({prefix.length for prefix in prefixes if prefix.paused}):
        stage = settings.stages[length]
        inputs = torch.from_numpy(data.stage_inputs(stage))
        Z = encoded(data.as_modelled(stage), inputs).numpy()
        # A cheap stage gets as many runs as the first stage's spend would buy it.
        wanted = max(2 * Z.shape[1] + 2, first_spend / stage_costs(settings)[length])
        taken = [
            row
            for row, run in enumerate(data.runs)
            if run.has(stage.name)
            or (run.status, len(run.outputs)) == ("pending", length)
        ]
        if len(taken) < min(wanted, settings.n_init):
            waiting = [p.run for p in prefixes if p.length == length and p.paused]
            Z = (Z - np.nanmean(Z, 0)) / (np.nanstd(Z, 0) + 1e-300)
            centre = np.zeros_like(Z[:1])
            return waiting[farthest(Z[waiting], Z[taken] if taken else centre)]
    return None
