"""The stopping rules: `target`, `patience`, `accuracy` and `max_seconds`."""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np

from botorch_nested.strategy.goals import Goal


class Stop(NamedTuple):
    """Why a study ends: a word for programs, and a sentence for people."""

    reason: str
    message: str


def due_stop(
    goal: Goal, seconds: float = 0.0, counts_told: bool = False
) -> Stop | None:
    """Return why no more runs are to start, if so.

    Args:
        goal: The study's goal, with its runs.
        seconds: How long the study has been open.
        counts_told: Whether imported runs count towards `patience`. They have to where
            a table, Ax or Optuna tells every run.
    """
    settings = goal.settings
    # A study may have stored a rule under an earlier goal.
    target, patience, accuracy = (
        None if name in goal.refused else getattr(settings, name)
        for name in ("target", "patience", "accuracy")
    )
    if accuracy and goal.is_accurate(accuracy):
        return Stop("accuracy", f"The accuracy of {accuracy:g} is reached.")
    if target is not None and goal.has_reached(target):
        shown = ", ".join(f"{value:g}" for value in target)
        return Stop("target", f"The target of {shown} is reached.")
    if patience and _stalled_runs(goal, counts_told) >= patience:
        return Stop("patience", f"The last {patience} runs gained nothing.")
    if settings.max_seconds is not None and seconds >= settings.max_seconds:
        return Stop("max_seconds", f"The {settings.max_seconds:g} seconds are up.")
    return None


def _stalled_runs(goal: Goal, counts_told: bool) -> int:
    """Count the guided runs at the true level since the last improvement."""
    latest = np.flatnonzero(goal.improvements()).max(initial=-1)
    start = max(goal.data.design_size, goal.settings.revised_after, latest + 1)
    return sum(
        run.status in ("done", "failed") and (counts_told or run.origin != "told")
        for run in compress(goal.data.runs[start:], ~goal.data.is_lower[start:])
    )
