"""The trust region, and whether the next step stays in it.

Nothing is stored: the state comes from going through the runs in order. So a resumed
study, a spreadsheet and a host's trials all find the same region.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nested.strategy.rivals import Contest, Rivalry
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData

# A step to the very edge of the box is inside it, even if it was told rounded.
_SLACK = 1.05


class Region(NamedTuple):
    """A box around the best run of the current local search.

    Attributes:
        centre: That run.
        radius: Half the box's width, in the unit cube.
        misses: The local steps since one gained anything.
    """

    centre: int
    radius: float
    misses: int


def due_turn(data: StudyData, tuning: Tuning) -> Region | Rivalry | None:
    """Return where the next step searches, or None for the whole space."""
    history = History(data, tuning)
    if history.region is None or not history.global_is_due:
        return history.region
    return history.contest.due


def due_region(data: StudyData, tuning: Tuning) -> Region | None:
    """Return the trust region if the next step is local, or None if it is global."""
    turn = due_turn(data, tuning)
    return turn if isinstance(turn, Region) else None


def other_labels(data: StudyData, row: int) -> np.ndarray:
    """Mark the `n` runs at which a simulator read other labels than at one of them."""
    settings = data.settings
    categories = data.U[:, settings.space.unordered & ~settings.free_columns]
    return (categories != categories[row]).any(-1)


def distances(data: StudyData, row: int) -> np.ndarray:
    """Return the `n` radii at which a box around one run reaches each of them.

    Free inputs and labels do not count, and nor does a discrete variable's first step.
    """
    settings = data.settings
    gaps = np.abs(data.U - data.U[row]) - integer_steps(data, row)
    counted = ~(settings.free_columns | settings.space.unordered)
    return gaps[:, counted].max(-1, initial=0)


def separations(data: StudyData, row: int) -> np.ndarray:
    """`distances`, but a run with another label is as far away as the cube is wide."""
    return np.maximum(distances(data, row), other_labels(data, row))


def integer_steps(data: StudyData, row: int) -> np.ndarray:
    """Return the `d` lengths of a step from a run; 0 for continuous variables."""
    space, x = data.settings.space, data.X[row]
    if not space.is_plain:
        sides = np.tile(x, (2, 1))
        for column in np.flatnonzero(space.discrete).tolist():
            sides[:, column] = space.levels[column].moved(x[column], np.array([-1, 1]))
        return np.abs(space.to_unit(sides) - data.U[row]).max(0)
    neighbour = np.where(x > space.low, x - space.integer, x + space.integer)
    return np.abs(space.to_unit(neighbour) - data.U[row])


def kth_smallest(values: np.ndarray, k: int) -> float:
    """Return the k-th smallest value, or the largest if there are fewer."""
    return float(np.sort(values)[:k][-1])


class History:
    """Follows the local searches of a study, run by run.

    Attributes:
        region: That of the current search, or None between two searches.
        solved: The centres at which earlier searches ended.
        contest: How other labels have fared against those of the current search.
    """

    contest: Contest

    def __init__(self, data: StudyData, tuning: Tuning) -> None:
        self.data, self.tuning = data, tuning
        self.region: Region | None = None
        self.solved: list[int] = []
        # The distances of the runs from the centre, and its loss after each step.
        self.reach: np.ndarray = np.empty(0)
        self.progress: list[float] = []
        # By how much each step's loss differed from the centre's.
        self.changes: list[float] = []
        self.d = data.settings.dimension
        self.loss = data.settings.sign * data.objective
        self.rank = np.full(len(data.runs), np.inf)
        self.rank[data.ranking] = range(len(data.ranking))
        self.pending = data.having("pending")
        self.longest_wait = max(int(tuning.longest_wait * (self.d - 2)), 1)
        self.first_wait = min(tuning.first_wait, max(self.d - 1, 1), self.longest_wait)
        self.since_global, self.wait = 0, self.first_wait
        if not len(data.ranking):
            return
        start = max(data.settings.n_init, data.ranking.min() + 1)
        if start >= tuning.neighbours * (self.d + 1):
            # A design this large has more to say than where to begin.
            self.since_global = self.wait
        design = self.loss[:start][data.done[:start]]
        self.typical = np.median(design)
        self._begin(int(self.rank[:start].argmin()), known=start)
        for row in range(start, len(data.runs)):
            self._enter(row)

    @property
    def global_is_due(self) -> bool:
        wait = 1 if self._has_settled() and self.contest.due else self.wait
        is_turn = self.tuning.global_steps and self.since_global >= wait
        return self.region is None or is_turn

    def _has_settled(self) -> bool:
        """Whether only digits are left to gain, where another label may gain more."""
        if len(self.progress) <= self.d:
            return False
        gain, loss = self.progress[-1 - self.d] - self.progress[-1], self.progress[-1]
        return gain < self.tuning.settled_share * abs(self.typical - loss)

    def _enter(self, row: int) -> None:
        if self.region is None:
            self._restart(row)
            return
        was_global = self.global_is_due
        self.since_global = 0 if was_global else self.since_global + 1
        gained = self.rank[row] < self.rank[self.region.centre]
        inside = self.reach[row] <= _SLACK * self.region.radius
        if was_global:
            self.contest.enter(row, leader=self.region.centre)
            paid = gained and not inside
            self.wait = (
                self.first_wait if paid else min(2 * self.wait, self.longest_wait)
            )
        # Another label has another optimum.
        if gained and (not inside or other_labels(self.data, self.region.centre)[row]):
            self._begin(row, known=row + 1)
        elif inside and not self.pending[row] and (gained or not was_global):
            self._resize(self.region, row, gained)
            if self._is_over(self.region):
                self.solved.append(self.region.centre)
                self.region = None

    def _resize(self, region: Region, row: int, gained: bool) -> None:
        """Grow with the steps that gain, and shrink around those that miss."""
        tuning, length = self.tuning, self.reach[row]
        if gained:
            radius = max(tuning.growth * length, tuning.carry * region.radius)
            self.region = Region(row, min(radius, tuning.largest_radius), misses=0)
            self.reach = distances(self.data, row)
        else:
            weight = 1 if self.data.done[row] else tuning.weak_miss
            shrink = 0.5 ** (weight / (1 + tuning.patience * self.d))
            radius = np.clip(tuning.reach * length, region.radius / 2, region.radius)
            self.region = Region(region.centre, shrink * radius, region.misses + 1)
        self.progress.append(self.loss[self.region.centre])
        self.changes.append(abs(self.loss[row] - self.loss[region.centre]))

    def _is_over(self, region: Region) -> bool:
        """Whether the search has converged, or has no hope against an earlier one."""
        tuning = self.tuning
        ahead = [
            row for row in self.solved if self.rank[row] < self.rank[region.centre]
        ]
        slid_back = (
            ahead
            and separations(self.data, region.centre)[ahead].min() < region.radius / 2
        )
        if slid_back or region.radius < tuning.smallest_radius:
            return True
        window, loss = self.d + 1, self.progress[-1]
        if len(self.changes) < window:
            return False
        if ahead:
            gain = self.progress[-1 - window] - loss
            return gain < tuning.lag_share * (loss - self.loss[ahead].min())
        negligible = tuning.stall_share * abs(self.typical - loss)
        is_flat = all(change < negligible for change in self.changes[-window:])
        patience = tuning.stall_window * window
        has_stalled = (
            len(self.progress) > patience
            and abs(self.progress[-1 - patience] - loss) < negligible
        )
        return is_flat or has_stalled

    def _restart(self, row: int) -> None:
        """Begin a search at a global step, if that looks good and is in a new place."""
        is_best = self.rank[row] < self.rank[self.solved].min()
        gap = separations(self.data, row)[self.solved].min()
        is_apart = gap > self.tuning.apart
        is_usable = np.isfinite(self.rank[row]) and self.data.violation[row] == 0
        if is_best or (is_apart and is_usable and self.loss[row] < self.typical):
            self._begin(row, known=row + 1)

    def _begin(self, centre: int, known: int) -> None:
        """Start at a run, with a box that reaches its neighbours at the time."""
        tuning, self.reach = self.tuning, distances(self.data, centre)
        nearest = kth_smallest(separations(self.data, centre)[:known], self.d + 1)
        radius = np.clip(nearest, 10 * tuning.smallest_radius, tuning.first_radius)
        self.region = Region(centre, float(radius), misses=0)
        self.progress, self.changes = [self.loss[centre]], []
        self.contest = Contest(self.data, tuning, leader=centre)
