"""Finds the stored run that a user's point, or a finished job, belongs to."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from botorch_nested.study.runs import Run, StageJob
from botorch_nested.study.settings import Settings

# A told run this close to a pending one, in the unit cube, was probably meant as it.
NEAR = 0.05


class ForgottenRunError(ValueError):
    """A job has ended whose run is no longer in the study."""


class Matcher:
    """Looks runs up by their points. Positions are those in `runs`."""

    def __init__(self, settings: Settings, runs: Sequence[Run]) -> None:
        self.settings, self.space, self.runs = settings, settings.space, runs
        self.X = np.array([run.x for run in runs]).reshape(-1, self.space.dim)

    def having(self, *statuses: str) -> list[int]:
        """Return the positions of the runs with one of these statuses."""
        return [i for i, run in enumerate(self.runs) if run.status in statuses]

    def find(self, x: np.ndarray, among: list[int], coarse: bool = False) -> int | None:
        """Return the position of the run at a point, up to rounding.

        Args:
            x: The `d` point.
            among: The positions to look at.
            coarse: Whether x may have been rounded to fewer than six digits.
        """
        row = self.space.match(x, self.X[among], coarse) if among else None
        return None if row is None else among[row]

    def claim(self, points: np.ndarray, told: Collection[str]) -> list[int | None]:
        """Return the unfinished run, if any, that each told point completes.

        Args:
            points: `n x d` points.
            told: The stages whose outputs come with them.
        """
        waiting = self.having("pending", "paused")
        claimed: list[int | None] = [None] * len(points)
        for coarse in (False, True):
            for row, x in enumerate(points):
                if claimed[row] is None:
                    claimed[row] = position = self.find(x, waiting, coarse)
                    if position is not None:
                        waiting.remove(position)
            # A guess at the rounding must never overwrite a stored result.
            waiting = [i for i in waiting if not any(map(self.runs[i].has, told))]
        return claimed

    def pending_near(self, x: np.ndarray) -> int | None:
        """Return the position of a pending run that lies suspiciously close to x."""
        pending = self.having("pending")
        offsets = self.space.to_unit(self.X[pending]) - self.space.to_unit(x)
        distances = np.abs(offsets).max(-1)
        return pending[distances.argmin()] if (distances <= NEAR).any() else None

    def named_by(self, points: np.ndarray, pending_first: bool) -> list[int]:
        """Return a different run for each point, or raise if there is none.

        Repeats of one point cannot be told apart, so all of them must be listed.

        Args:
            points: `n x d` points.
            pending_first: Whether to prefer pending runs to those that have ended.
        """
        matches = [self._runs_at(row, x) for row, x in enumerate(points)]
        positions = []
        for row, found in enumerate(matches):
            named = matches.count(found)
            pending = [i for i in found if self.runs[i].status == "pending"]
            ended = [i for i in found if i not in pending]
            preferred = pending[-named:] if pending_first else ended
            meant = preferred if len(preferred) == named else found
            if len(meant) != named:
                raise ValueError(
                    f"The study has {len(found)} runs at row {row} of X, which lists "
                    f"that point {named} times. List it once for each, in their order."
                )
            positions.append(meant[matches[:row].count(found)])
        return positions

    def run_of(self, job: StageJob) -> int:
        """Return the position of a job's run, which `forget` may have moved."""
        stays = job.run < len(self.runs) and job.point in (None, self.runs[job.run].x)
        if stays:
            return job.run
        # Variables that only later stages read may have been chosen anew since.
        reached = self.settings.up_to(job.stage)
        read = [c for s in reached if s.function is None for c in s.inputs]
        if job.point is not None:
            offsets = np.abs(self.X - job.point)
            same = (offsets <= self.space.rounding(self.X))[:, read].all(-1)
            is_open = [job.stage not in run.outputs for run in self.runs]
            unmoved = ~offsets.any(-1)
            for rows in (unmoved & is_open, unmoved, same & ~np.array(is_open, bool)):
                if rows.any():
                    return int(rows.argmax())
            if same[job.run : job.run + 1].any():
                return job.run
        raise ForgottenRunError(
            f"The run of this job, at x = {job.point}, has been forgotten. To keep its "
            "result all the same, pass it to tell."
        )

    def _runs_at(self, row: int, x: np.ndarray) -> list[int]:
        # Free inputs have been moved since the user saw them.
        blind = np.where(self.settings.free_columns, x, self.X)
        for X in (self.X, blind) if len(self.X) else ():
            if (position := self.space.match(x, X)) is not None:
                return np.flatnonzero((X == X[position]).all(-1)).tolist()
        if (position := self.find(x, self.having("pending"), coarse=True)) is not None:
            return [position]
        raise ValueError(
            f"The study has no run at row {row} of X, {x.tolist()}. Take the point "
            "from `runs` or `to_dataframe()`; a new run goes to tell."
        )
