"""What counts as good. A new goal is a subclass of `Goal`, and a row in `GOALS`."""

from __future__ import annotations

from botorch_nested.strategy.goals.base import Goal
from botorch_nested.strategy.goals.learning import Exploration
from botorch_nested.strategy.goals.optimum import Optimum
from botorch_nested.strategy.goals.pareto import ParetoFront
from botorch_nested.strategy.goals.posterior import Posterior
from botorch_nested.strategy.goals.robust import RobustOptimum
from botorch_nested.study.data import StudyData
from botorch_nested.study.settings import Settings

GOALS: dict[str, type[Goal]] = {
    "optimum": Optimum,
    "pareto": ParetoFront,
    "risk": RobustOptimum,
    "explore": Exploration,
    "posterior": Posterior,
}


def goal_class(settings: Settings) -> type[Goal]:
    """Return the goal that a study names, or else the one that its problem implies."""
    if (name := settings.goal_name) not in GOALS:
        raise ValueError(f"Unknown goal {name!r}. Use one of {list(GOALS)}.")
    return GOALS[name]


def goal_of(data: StudyData) -> Goal:
    """Return a study's goal, applied to its runs so far."""
    return goal_class(data.settings)(data)
