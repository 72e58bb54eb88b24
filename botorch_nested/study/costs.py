"""What runs have cost, and what the rest of a run would."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from botorch_nested.study.runs import Run
from botorch_nested.study.settings import Settings


def stage_costs(settings: Settings, start: int = 0) -> list[float]:
    """Return the costs of the stages from position `start` on."""
    return [(settings.costs or {})[name] for name in settings.names[start:]]


def next_and_later(settings: Settings, start: int) -> tuple[float, float]:
    """Return the cost of the next simulator, and of all that follow it."""
    costs = stage_costs(settings, start)
    first = next(cost for cost in costs if cost > 0)
    return first, sum(costs) - first


def cost_of(settings: Settings, X: np.ndarray) -> float:
    """Return what whole runs at `n x d` points take from the budget."""
    space = settings.space
    if space.fidelity is None or not len(X):
        return len(X) * settings.run_cost
    return math.fsum(np.take(space.fidelity.costs, space.level_of(X)))


def spent(settings: Settings, runs: Sequence[Run]) -> float:
    """Return the cost of the stages run or running; without any, count the runs.

    Args:
        settings: The study's.
        runs: Its runs. A failed or pending stage is charged, and a reused one is not.
    """
    if settings.space.fidelity is not None:
        return cost_of(settings, np.array([run.x for run in runs]))
    if not settings.costs:
        return len(runs)
    total = 0.0
    for run in runs:
        charged = [name for name in run.outputs if name not in run.reused]
        gave_nothing = run.status == "failed" and all(map(run.has, run.outputs))
        if run.status == "pending" or gave_nothing:
            charged += [name for name in settings.names if name not in run.outputs][:1]
        total += sum(settings.costs[name] for name in charged)
    return total
