"""What runs have cost, and what the rest of a run would."""

from __future__ import annotations

from collections.abc import Sequence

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


def spent(settings: Settings, runs: Sequence[Run]) -> float:
    """Return the cost of the stages run or running; without costs, count the runs.

    Args:
        settings: The study's.
        runs: Its runs. A failed or pending stage is charged, and a reused one is not.
    """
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
