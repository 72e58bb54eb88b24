"""Whose turn it is among the labels that the best run does not have.

Each label has an optimum of its own, and the one that led after a few runs need not be
the best. So the others take turns, for as long as they catch up.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData


class Rivalry(NamedTuple):
    """A turn for some `categories` of the choice in a `column`, as unit values."""

    column: int
    categories: tuple[float, ...]


class Contest:
    """The record of the rivals to the labels of one run, the leader.

    Attributes:
        misses: For each column and label, its turns in a row that gained too little.
    """

    def __init__(self, data: StudyData, tuning: Tuning, leader: int) -> None:
        self.data, self.tuning, self.turns = data, tuning, 0
        settings, space = data.settings, data.settings.space
        # Partial runs scout by themselves, and free labels cost nothing to compare.
        is_wanted = tuning.rival_steps and not settings.costs
        columns = np.flatnonzero(is_wanted & space.unordered & ~settings.free_columns)
        self.misses = {
            (column, category): 0
            for column in columns.tolist()
            for category in space.unit_levels(column).tolist()
            if category != data.U[leader, column]
        }

    @property
    def due(self) -> Rivalry | None:
        """The labels of one choice that have missed least, if any have turns left."""
        fewest = min(self.misses.values(), default=self.tuning.rival_patience)
        if fewest >= self.tuning.rival_patience:
            return None
        hopeful = [rival for rival, count in self.misses.items() if count == fewest]
        columns = sorted({column for column, _ in hopeful})
        turn = columns[self.turns % len(columns)]
        return Rivalry(turn, tuple(category for c, category in hopeful if c == turn))

    def enter(self, row: int, leader: int) -> None:
        """Judge the run of a turn by how much of its label's lag it made up."""
        if (rivalry := self.due) is None:
            return
        data, column, self.turns = self.data, rivalry.column, self.turns + 1
        category = float(data.U[row, column])
        if category not in rivalry.categories:
            # Rules left these labels no room, or the run was the user's own.
            for other in rivalry.categories:
                self.misses[column, other] += 1
            return
        rows = data.feasible[data.U[data.feasible, column] == category]
        losses = data.settings.sign * data.objective
        lags = (losses - losses[leader]).clip(min=0)
        before = lags[rows[rows < row]].min(initial=np.inf)
        has_gained = row in rows and lags[row] < (1 - self.tuning.lag_share) * before
        self.misses[column, category] = (
            0 if has_gained else self.misses[column, category] + 1
        )
