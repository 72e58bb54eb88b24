"""Searches the whole space."""

from __future__ import annotations

from dataclasses import replace

from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.step import Step
from botorch_nested.strategy.tuning import Tuning


def search_globally(goal: Goal, tuning: Tuning, margin: float = 0.0) -> Step | None:
    """Return a global step, once a model can guide one. `margin` is as in `Step`."""
    return replace(goal.step(tuning), margin=margin) if goal.can_guide else None
