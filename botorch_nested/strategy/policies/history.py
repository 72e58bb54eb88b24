"""The state of the trust region, and whether the next step stays in it.

Nothing is stored: the state comes from going through the runs in order. So a resumed
study, a spreadsheet and Ax's or Optuna's trials all find the same region.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.policies.distances import (
    distances,
    has_other_category,
    kth_smallest,
    separations,
)
from botorch_nested.strategy.policies.merit import merits
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData
from botorch_nested.study.runs import CHECK

# A step to the very edge of the box is inside it, even if it was told rounded.
_SLACK = 1.05


class TrustRegion(NamedTuple):
    """A box around the best run of the current local search.

    Attributes:
        centre: That run.
        radius: Half the box's width, in the unit cube.
        misses: The local steps since one gained anything.
    """

    centre: int
    radius: float
    misses: int


def history_of(goal: Goal, tuning: Tuning) -> History | None:
    """Return the history of the local searches, if the study is to have any now."""
    settings = goal.settings
    is_wanted = settings.acquisition == "auto" and tuning.local_steps and goal.is_scalar
    is_possible = settings.candidates is None and len(goal.ranking) and goal.can_guide
    return History(goal, tuning) if is_wanted and is_possible else None


def _most_stage_inputs(data: StudyData) -> int:
    """Return the most inputs that one learned stage has, and so runs have to cover."""
    settings = data.settings
    learned = (stage for stage in settings.stages if stage.function is None)
    counts = (
        data.stage_inputs(stage).shape[-1]
        - settings.space.fixed[list(stage.inputs)].sum()
        for stage in learned
    )
    return int(max(counts, default=settings.dimension))


class History:
    """Follows the local searches of a study, run by run.

    Attributes:
        region: That of the current search, or None between two searches.
        solved: The centres at which earlier searches ended.
    """

    def __init__(self, goal: Goal, tuning: Tuning) -> None:
        self.goal, self.tuning = goal, tuning
        self.data = data = goal.data
        self.region: TrustRegion | None = None
        self.solved: list[int] = []
        # The distances of the runs from the centre.
        self.reach: np.ndarray = np.empty(0)
        # By how much each step's loss differed from the centre's, and its length.
        self.changes: list[float] = []
        self.lengths: list[float] = []
        self.d = data.settings.dimension
        self.loss = np.where(data.is_lower, np.nan, merits(goal, tuning))
        self.rank = np.full(len(data.runs), np.inf)
        order = self.loss[goal.ranking].argsort(kind="stable")
        self.rank[goal.ranking[order]] = range(len(order))
        self.rank[data.is_rejected] = np.inf
        self.pending = data.having("pending")
        widest = min(_most_stage_inputs(data), self.d)
        self.longest_wait = max(int(tuning.longest_wait * (widest - 2)), 1)
        self.first_wait = min(tuning.first_wait, max(widest - 1, 1), self.longest_wait)
        self.since_global, self.wait = 0, self.first_wait
        if not len(goal.ranking):
            return
        start = max(data.design_size, np.isfinite(self.rank).argmax() + 1)
        if start >= tuning.neighbours * (self.d + 1):
            # A design this large has more to say than where to begin.
            self.since_global = self.wait
        design = self.loss[:start][np.isfinite(self.loss[:start])]
        self.typical = np.median(design)
        self._begin(int(self.rank[:start].argmin()), known=start)
        for row in range(start, len(data.runs)):
            if data.is_lower[row]:
                self._enter_lower(row)
            elif data.runs[row].origin != CHECK:
                self._enter(row)

    @property
    def global_is_due(self) -> bool:
        is_due = self.tuning.global_steps and self.since_global >= self.wait
        return self.region is None or is_due

    def _enter(self, row: int) -> None:
        if self.region is None:
            self._restart(row)
            return
        was_global = self.global_is_due
        self.since_global = 0 if was_global else self.since_global + 1
        gained = self.rank[row] < self.rank[self.region.centre]
        inside = self.reach[row] <= _SLACK * self.region.radius
        if was_global:
            paid = gained and not inside
            self.wait = (
                self.first_wait if paid else min(2 * self.wait, self.longest_wait)
            )
        # Another category has another optimum.
        if gained and (
            not inside or has_other_category(self.data, self.region.centre)[row]
        ):
            self._begin(row, known=row + 1)
        elif inside and not self.pending[row] and (gained or not was_global):
            self._resize(self.region, row, gained)
            if self._is_over(self.region):
                self.solved.append(self.region.centre)
                self.region = None
            else:
                self._escape_roughness(self.region)

    def _enter_lower(self, row: int) -> None:
        """End a global step at a lower fidelity, unless the run is its level's best."""
        level, losses = self.data.settings.space.level_of(self.data.X), self.goal.losses
        earlier = losses[:row, 0][level[:row] == level[row]]
        is_record = losses[row, 0] < np.fmin.reduce(earlier, initial=np.inf)
        # One that only matches a true run is no step.
        is_step = distances(self.data, row)[:row].min(initial=1) > 0
        if self.region is not None and self.global_is_due and is_step and not is_record:
            self.since_global = 0

    def _resize(self, region: TrustRegion, row: int, gained: bool) -> None:
        """Grow with the steps that gain, and shrink with those that miss."""
        tuning, length = self.tuning, self.reach[row]
        if gained:
            radius = max(tuning.growth * length, region.radius / 2)
            self.region = TrustRegion(row, min(radius, tuning.largest_radius), misses=0)
            self.reach = distances(self.data, row)
        else:
            weight = 1 if np.isfinite(self.loss[row]) else tuning.weak_miss
            shrink = 0.5 ** (weight / (1 + tuning.misses_per_variable * self.d))
            radius = shrink * region.radius
            self.region = TrustRegion(region.centre, radius, region.misses + 1)
        self.changes.append(abs(self.loss[row] - self.loss[region.centre]))
        self.lengths.append(length)

    def _escape_roughness(self, region: TrustRegion) -> None:
        """Grow the region back if its misses are only the simulator's roughness.

        That shows in short steps that change the loss as much as longer ones did.
        """
        tuning = self.tuning
        count, factor = tuning.rough_misses, tuning.rough_factor
        if region.misses < count or region.radius > tuning.rough_radius:
            return
        lengths, changes = np.array([self.lengths, self.changes])
        longer = np.flatnonzero(lengths >= factor * lengths[-count:].max())[-count:]
        roughness, loss = np.median(changes[-count:]), self.loss[region.centre]
        is_real = tuning.rough_share * abs(self.typical - loss) < roughness < np.inf
        if (
            len(longer) == count
            and is_real
            and 2 * roughness > np.median(changes[longer])
        ):
            radius = min(factor * lengths[longer].min(), tuning.first_radius)
            self.region = TrustRegion(region.centre, radius, misses=0)

    def _is_over(self, region: TrustRegion) -> bool:
        """Whether the search has converged, or has slid back to an earlier optimum."""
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
        recent = self.changes[-(self.d + 1) :]
        negligible = tuning.stall_share * abs(self.typical - self.loss[region.centre])
        return len(recent) > self.d and all(change < negligible for change in recent)

    def _restart(self, row: int) -> None:
        """Begin a search at a global step, if that looks good and is in a new place."""
        is_best = self.rank[row] < self.rank[self.solved].min()
        gap = separations(self.data, row)[self.solved].min()
        is_apart = gap > self.tuning.apart
        is_usable = np.isfinite(self.rank[row])
        if is_best or (is_apart and is_usable and self.loss[row] < self.typical):
            self._begin(row, known=row + 1)

    def _begin(self, centre: int, known: int) -> None:
        """Start at a run, with a box that reaches its neighbours at the time."""
        tuning, self.reach = self.tuning, distances(self.data, centre)
        nearest = kth_smallest(separations(self.data, centre)[:known], self.d + 1)
        radius = np.clip(nearest, 10 * tuning.smallest_radius, tuning.first_radius)
        self.region = TrustRegion(centre, float(radius), misses=0)
        self.changes, self.lengths = [], []
