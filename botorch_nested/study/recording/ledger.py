"""Enters results into a study."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.study.constraints.outputs import stages_with
from botorch_nested.study.formulas import stage_job, with_known_stage
from botorch_nested.study.outputs import read_run
from botorch_nested.study.recording.matching import Matcher
from botorch_nested.study.recording.told import Told, needs_names, read_told
from botorch_nested.study.runs import CHECK, CHOSEN, Run, StageJob, Study, usable
from botorch_nested.study.settings import Settings
from botorch_nested.study.tables import as_points

# The origins of runs that go through every stage, whatever those cost.
_WHOLE = (CHECK, CHOSEN)


class Ledger:
    """Records results in a study, which it edits in place.

    Runs are referred to by their positions in `study.runs`.

    Args:
        settings: The study's settings.
        study: Its records.

    Attributes:
        disallowed: Warnings of told runs outside the bounds or the input constraints.
    """

    def __init__(self, settings: Settings, study: Study) -> None:
        self.settings, self.study, self.runs = settings, study, study.runs
        self._warnings: list[str] = []
        self.disallowed: list[str] = []
        self._earlier_layouts = dict(study.layouts)

    @property
    def warnings(self) -> list[str]:
        """What the user is to be warned of, once the changes are safely stored."""
        earlier = {s for s, old in self._earlier_layouts.items() if old.is_positional}
        return self._warnings + [
            f"The labels of stage {stage!r} vary between runs, so from now on its "
            f"outputs are read by position, as {layout.labels!s:.200}. Earlier runs "
            "with these labels in another order were matched by name. Give the same "
            "labels every time, or plain numbers to have every run read by position."
            for stage, layout in self.study.layouts.items()
            if layout.is_positional and stage not in earlier
        ]

    def enter(
        self, X: Any, H: Any, Y: Any, reason: str | None = None, noise: Any = None
    ) -> None:
        """Enter runs, each in place of the unfinished one at its point, if any.

        Args:
            X: `n x d` points.
            H: Their intermediate outputs, as in `tell`, or None.
            Y: Their last stage's outputs, or None.
            reason: Why they failed, if they did.
            noise: The outputs' variances, as in `tell`.
        """
        told = read_told(self.settings, self.study, X, H, Y, noise)
        matcher = Matcher(self.settings, list(self.runs))
        positions = matcher.claim(told.points, told.outputs)
        unasked = told.points[[position is None for position in positions]]
        for x in unasked if reason is not None else ():
            if matcher.find(x, matcher.having("done")) is not None:
                raise ValueError(
                    f"The run at {x.tolist()} has already succeeded. Use correct to "
                    "fix its outputs or to make them NaN, or forget to withdraw it."
                )
        for row, position in enumerate(positions):
            old = Run((), "paused") if position is None else self.runs[position]
            if old.x != tuple(told.points[row].tolist()):
                old = self._without_known_stages(old)
            run = self._advanced(_with_told(old, told, row, overwrite=False))
            if reason is not None:
                run = replace(run, status="failed", reason=reason)
            elif Y is not None:
                self._require_h(run, row)
            if position is None:
                self.runs.append(run)
            else:
                self.runs[position] = run
        self._note_near_misses(unasked)
        self._note_disallowed(told.points)

    def add(self, run: Run, told: Told, row: int) -> None:
        """Add a run that ended elsewhere, with one row of outputs."""
        advanced = self._advanced(_with_told(run, told, row, overwrite=True))
        self.runs.append(replace(advanced, reason=run.reason or advanced.reason))

    def correct(self, X: Any, H: Any, Y: Any, noise: Any = None) -> None:
        """Replace outputs of stored runs, and recompute the rest. See `enter`."""
        told = read_told(self.settings, self.study, X, H, Y, noise)
        matcher = Matcher(self.settings, self.runs)
        positions = matcher.named_by(told.points, pending_first=False)
        for row, position in enumerate(positions):
            old = self.runs[position]
            self.runs[position] = self._corrected(old, told, row)
            if Y is not None:
                self._require_h(self.runs[position], row)
            for other, run in enumerate(self.runs):
                copied = [n for n in told.outputs if self._is_copy(run, old, n)]
                if copied and other != position:
                    self.runs[other] = self._corrected(run, told.only(copied), row)

    def forget(self, X: Any) -> None:
        """Take runs out of the study."""
        points = as_points("X", X, self.settings.space)
        matcher = Matcher(self.settings, self.runs)
        self.remove(matcher.named_by(points, pending_first=True))

    def remove(self, positions: Collection[int]) -> None:
        """Take the runs at some positions out of the study."""
        removed = [self.runs[position] for position in positions]
        self.runs[:] = [run for k, run in enumerate(self.runs) if k not in positions]
        for source in removed:
            self._pass_on_stages(source)
        if revised_after := self.settings.revised_after:
            revised_after -= sum(position < revised_after for position in positions)
            self.settings.revised_after = revised_after
            self.study.set_revised_after(revised_after)
        for stage in list(self.study.layouts):
            if self.study.width(stage) is None:
                del self.study.layouts[stage]

    def reopen(self, position: int) -> StageJob | None:
        """Make a failed run pending again, with the stages that it did finish."""
        run = self.runs[position].with_stages(self.runs[position].arrays)
        return self.place(position, replace(run, status="pending", reason="", losses=0))

    def enter_job(
        self, job: StageJob, values: Any, reason: str | None
    ) -> StageJob | None:
        """Enter one stage's result, and return the run's next job if it goes on.

        Args:
            job: The job.
            values: Its `m` outputs in any container; ignored if there is a `reason`.
            reason: Why it failed, if it did.
        """
        position = Matcher(self.settings, self.runs).run_of(job)
        run = self.runs[position]
        if reason is not None:
            if job.stage not in run.outputs:
                self.runs[position] = replace(run, status="failed", reason=reason)
            return None
        name = f"The result of stage {job.stage!r}"
        table = read_run(name, values)
        is_strict = needs_names(self.settings, job.stage)
        row = self.study.admit(job.stage, name, table, is_strict)
        result = tuple(row[0].tolist())
        if job.stage in run.outputs:
            if np.array_equal(result, run.outputs[job.stage], equal_nan=True):
                return None
            # Another process got there first, and both results are worth keeping.
            earlier = tuple(s.name for s in self.settings.up_to(job.stage)[:-1])
            run = replace(run.with_stages(earlier), reused=earlier, noise={})
            position = len(self.runs)
            self.runs.append(run)
        may_pause = self.settings.costs and run.origin not in _WHOLE
        status = "paused" if may_pause else "pending"
        outputs = {**run.outputs, job.stage: result}
        run = replace(run, status=status, outputs=outputs, reason="", losses=0)
        self.runs[position] = self._advanced(run)
        layout = self.study.layouts.get(job.stage)
        if layout and layout.is_positional and table.layout:
            # A child that asks for a label must not get another output in its place.
            layouts = self.study.layouts | {job.stage: table.layout}
            view = replace(self.study, layouts=layouts)
            return Ledger(self.settings, view).job(position)
        return self.job(position)

    def count_crashes(self, job: StageJob, count: int) -> int:
        """Add to how often a job's worker or program died, and return the total."""
        position = Matcher(self.settings, self.runs).run_of(job)
        run = self.runs[position]
        self.runs[position] = replace(run, losses=run.losses + count)
        return run.losses + count

    def place(self, position: int, run: Run) -> StageJob | None:
        """Put a run at a position, or at the end, and return its next job."""
        self.runs[position : position + 1] = [self._advanced(run)]
        return self.job(position)

    def start(self, x: np.ndarray, origin: str = "told") -> StageJob | None:
        """Add a pending run at the `d` point x, and return its first job."""
        return self.place(len(self.runs), Run(tuple(x.tolist()), origin=origin))

    def job(self, position: int) -> StageJob | None:
        """Return the next stage of a run, if the run is pending and it needs one."""
        run = self.runs[position]
        if run.status != "pending" or self._is_simulated(run):
            return None
        stage = self._next_stage(run)
        return stage_job(position, run, stage, self.study.inherited(stage.parents))

    def unclosed(self) -> list[int]:
        """Return the positions of the runs that only lack their closing stages."""
        return [
            position
            for position, run in enumerate(self.runs)
            if run.status in ("pending", "paused") and self._is_simulated(run)
        ]

    def close(self, position: int, x: np.ndarray) -> None:
        """Compute a run's closing stages, with the free inputs of the `d` point x."""
        run = self.runs[position]
        if tuple(x.tolist()) != run.x:
            stale = [stage.name for stage in self.settings.closing_stages]
            outputs = {n: v for n, v in run.outputs.items() if n not in stale}
            run = replace(run, x=tuple(x.tolist()), outputs=outputs)
        self.runs[position] = self._advanced(run, closing=True)

    def learn_names(self, position: int) -> None:
        """Try a run's closing stages, if a constraint names an output not yet seen."""
        constraints = self.settings.constrained_outputs
        named = [c for c in constraints if isinstance(c.index, str)]
        if not all(stages_with(c, self.study.layouts) for c in named):
            self._advanced(self.runs[position], closing=True)

    def _is_simulated(self, run: Run) -> bool:
        return all(map(run.has, self.settings.simulated))

    def _next_stage(self, run: Run) -> Stage:
        return next(s for s in self.settings.stages if s.name not in run.outputs)

    def _advanced(self, run: Run, closing: bool = False) -> Run:
        """Compute the known stages that are ready, and see if the run has ended.

        Those after the last simulator wait for `close`, so that its outputs are stored
        before the user's code gets a chance to hang or crash.
        """
        is_told = self.settings.names[-1] in run.outputs
        compute = closing or is_told or not self._is_simulated(run)
        for stage in self.settings.stages:
            name = stage.name
            ready = name not in run.outputs and all(map(run.has, stage.parents))
            if stage.function is not None and ready and compute:
                run = with_known_stage(self.settings, self.study, run, stage, closing)
                if name not in run.outputs:
                    return run
            if name in run.outputs and not run.has(name):
                given = f"{list(run.outputs[name])!s:.300}"
                reason = f"Stage {name!r} returned NaN, inf or over 1e100: {given}"
                return replace(run, status="failed", reason=reason)
        ended = all(map(run.has, self.settings.names))
        return replace(run, status="done") if ended else run

    def _require_h(self, run: Run, row: int) -> None:
        if run.status != "failed" and not self._is_simulated(run):
            raise ValueError(
                f"Row {row} has Y but not the outputs of stage "
                f"{self._next_stage(run).name!r}. Pass them in H."
            )

    def _without_known_stages(self, run: Run) -> Run:
        outputs = {n: v for n, v in run.outputs.items() if n in self.settings.simulated}
        return replace(run, outputs=outputs)

    def _corrected(self, run: Run, told: Told, row: int) -> Run:
        status = "pending" if run.status == "pending" else "paused"
        fresh = replace(self._without_known_stages(run), status=status, reason="")
        fresh = replace(_with_told(fresh, told, row, overwrite=True), x=run.x)
        marks = {s: parts for s, parts in run.outdated.items() if s not in told.outputs}
        fresh = self._advanced(replace(fresh, outdated=marks))
        # A stage that gave nothing has still failed, whatever else was corrected.
        is_incomplete = fresh.status == "paused" and not self._is_simulated(fresh)
        if run.status == "failed" and is_incomplete and all(map(run.has, told.outputs)):
            return replace(fresh, status="failed", reason=run.reason)
        return fresh

    def _is_copy(self, run: Run, source: Run, stage: str) -> bool:
        """Whether two runs share one simulation of a stage."""
        if stage not in (*run.reused, *source.reused):
            return False
        reached = self.settings.up_to(stage)
        same_inputs = all(run.x[c] == source.x[c] for s in reached for c in s.inputs)
        return same_inputs and run.outputs.get(stage) == source.outputs.get(stage)

    def _pass_on_stages(self, source: Run) -> None:
        """Give what a removed run simulated to the first run that reuses it.

        Models skip a reused stage, so they would otherwise lose that simulation.
        """
        for stage in source.outputs.keys() - set(source.reused):
            for position, run in enumerate(self.runs):
                if stage in run.reused and self._is_copy(run, source, stage):
                    reused = tuple(name for name in run.reused if name != stage)
                    self.runs[position] = replace(run, reused=reused)
                    break

    def _note_disallowed(self, points: np.ndarray) -> None:
        constraints = self.settings.input_constraints
        # Beyond a plain range, it is evident that a run cannot be the best.
        is_evident = self.settings.space.is_plain and not constraints
        for x in () if is_evident else points[~constraints.admits(points)][:1]:
            self.disallowed.append(
                f"The run at {x.tolist()} {constraints.why_disallowed(x)}. It informs "
                "the model, but cannot be the best run."
            )

    def _note_near_misses(self, unasked: np.ndarray) -> None:
        matcher = Matcher(self.settings, self.runs)
        for x in unasked:
            if (position := matcher.pending_near(x)) is not None:
                self._warnings.append(
                    f"{x.tolist()} was stored as a new run, and the run that was asked "
                    f"for at {list(self.runs[position].x)} is still pending. If it "
                    "stands for that one, cancel the pending run with forget."
                )
                return


def _with_told(run: Run, told: Told, row: int, overwrite: bool) -> Run:
    """Return the run with one row of what was told."""
    outputs, noise = dict(run.outputs), dict(run.noise)
    for name, table in told.outputs.items():
        # A blank must not wipe out what an earlier call has stored.
        if overwrite or name not in outputs or usable(table[row]):
            outputs[name] = tuple(table[row].tolist())
    for name, table in told.variances.items():
        if usable(told.outputs[name][row]) and not np.isnan(table[row]).all():
            noise[name] = tuple(table[row].tolist())
    x = tuple(told.points[row].tolist())
    return replace(run, x=x, outputs=outputs, noise=noise)
