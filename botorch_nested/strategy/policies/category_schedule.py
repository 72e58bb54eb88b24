"""Schedules the exploration of categories other than the incumbent's.

Each category has an optimum of its own, and the one that led after a few runs need not
be the best. So the others are explored in rotation, for as long as they catch up.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.tuning import Tuning


class Categories(NamedTuple):
    """Some unit `values` of the categorical variable in a `column`."""

    column: int
    values: tuple[float, ...]


class CategorySchedule:
    """How the other categories have fared against those of one run, the incumbent.

    Attributes:
        misses: For each column and category, its steps in a row that gained too little.
    """

    def __init__(self, goal: Goal, tuning: Tuning, incumbent: int) -> None:
        self.goal, self.tuning, self.steps = goal, tuning, 0
        settings, space = goal.settings, goal.settings.space
        # Partial runs explore by themselves, and free inputs cost nothing to compare.
        is_wanted = tuning.category_steps and not settings.costs
        columns = np.flatnonzero(is_wanted & space.unordered & ~settings.free_columns)
        self.misses = {
            (column, category): 0
            for column in columns.tolist()
            for category in space.unit_levels(column).tolist()
            if category != goal.data.U[incumbent, column]
        }

    @property
    def due(self) -> Categories | None:
        """The categories of one variable that have missed least, unless all are out."""
        fewest = min(self.misses.values(), default=self.tuning.category_misses)
        if fewest >= self.tuning.category_misses:
            return None
        pairs = [pair for pair, count in self.misses.items() if count == fewest]
        columns = sorted({column for column, _ in pairs})
        column = columns[self.steps % len(columns)]
        return Categories(column, tuple(value for c, value in pairs if c == column))

    def enter(self, row: int, incumbent: int) -> None:
        """Judge the run of a step by how much of its category's lag it made up."""
        if (due := self.due) is None:
            return
        goal, column, self.steps = self.goal, due.column, self.steps + 1
        category = float(goal.data.U[row, column])
        if category not in due.values:
            # Constraints left these categories no room, or the run was the user's own.
            for other in due.values:
                self.misses[column, other] += 1
            return
        rows = goal.feasible[goal.data.U[goal.feasible, column] == category]
        lags = (goal.losses[:, 0] - goal.losses[incumbent, 0]).clip(min=0)
        before = lags[rows[rows < row]].min(initial=np.inf)
        has_gained = row in rows and lags[row] < (1 - self.tuning.lag_share) * before
        key = column, category
        self.misses[key] = 0 if has_gained else self.misses[key] + 1
