"""Explores categories other than the incumbent's, in place of a global step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.policies.category_schedule import Categories
from botorch_nested.strategy.policies.distances import discrete_steps
from botorch_nested.strategy.policies.history import history_of
from botorch_nested.strategy.step import Step
from botorch_nested.strategy.tuning import Tuning


def search_other_categories(goal: Goal, tuning: Tuning) -> Step | None:
    """Return a step among the categories that are due, if any are."""
    history = history_of(goal, tuning) if goal.settings.space.unordered.any() else None
    if history is None or history.region is None or not history.global_is_due:
        return None
    due = history.categories.due
    return None if due is None else category_step(goal.step(tuning), due)


def category_step(step: Step, categories: Categories) -> Step:
    """Narrow a global step to some categories, near their best run.

    That run is also the one to improve on. Measured against a polished optimum, a
    category that was only tried at poor points would never get a second chance.
    """
    data, space, (column, values) = step.data, step.data.settings.space, categories
    is_theirs = data.is_feasible & np.isin(data.U[:, column], values)
    ranking = step.ranking[is_theirs[step.ranking]] if is_theirs.any() else step.ranking
    half_width = step.tuning.category_radius + discrete_steps(data, ranking[0])
    half_width[space.unordered | data.settings.free_columns] = 1
    centre = data.U[ranking[0]]
    return replace(
        step,
        box=np.clip([centre - half_width, centre + half_width], *space.cube),
        ranking=ranking,
        categories=step.categories | {column: np.array(values)},
        deviation_scale=step.tuning.category_deviation,
        restricted=lambda other, _: category_step(other, categories),
    )
