"""Enters results into a study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.study.formulas import stage_job, with_known_stage
from botorch_nested.study.runs import Run, StageJob, StageRun, Study, usable
from botorch_nested.study.settings import Settings
from botorch_nested.study.tables import as_array, as_points, as_rows, as_variances


class Ledger:
    """The changes that results make to a study, which it edits in place."""

    def __init__(self, settings: Settings, study: Study) -> None:
        self.settings, self.study, self.runs = settings, study, study.runs

    def enter(
        self, X: Any, H: Any, Y: Any, reason: str | None = None, noise: Any = None
    ) -> None:
        """Enter runs, each in place of the unfinished one at its point, if any."""
        points = as_points("X", X, self.settings.space)
        tables = self._tables(len(points), H, Y)
        variances = self._variances(noise, tables)
        waiting = [
            i for i, run in enumerate(self.runs) if run.status in ("pending", "paused")
        ]
        for row, x in enumerate(points):
            position = self._claim(x, waiting)
            old = self.runs[position]
            told = {name: tuple(table[row].tolist()) for name, table in tables.items()}
            # A blank must not wipe out what an earlier call has stored.
            kept = {
                n: v
                for n, v in old.outputs.items()
                if n not in told or not usable(told[n])
            }
            known_noise = dict(old.noise) | {
                name: tuple(table[row].tolist())
                for name, table in variances.items()
                if name not in kept and not np.isnan(table[row]).all()
            }
            run = self._settled(
                replace(
                    old, x=tuple(x.tolist()), outputs=told | kept, noise=known_noise
                )
            )
            if reason is not None:
                run = replace(run, status="failed", reason=reason)
            elif (
                Y is not None and run.status != "failed" and not self._is_simulated(run)
            ):
                raise ValueError(
                    f"Row {row} has Y but not the outputs of stage "
                    f"{self._next_stage(run).name!r}. Pass them in H."
                )
            self.runs[position] = run

    def enter_job(
        self, job: StageJob, values: Any, reason: str | None
    ) -> StageJob | None:
        """Enter one stage's result, and return the run's next job if it goes on."""
        position, run = job.run, self.runs[job.run]
        if reason is not None:
            if job.stage not in run.outputs:
                self.runs[position] = replace(run, status="failed", reason=reason)
            return None
        label = f"The result of stage {job.stage!r}"
        row = as_rows(
            label, as_array(label, values).ravel(), 1, self.study.width(job.stage)
        )
        result = tuple(row[0].tolist())
        if job.stage in run.outputs:
            if np.array_equal(result, run.outputs[job.stage], equal_nan=True):
                return None
            # Another process got there first, and both results are worth keeping.
            earlier = tuple(self.settings.names[: self.settings.names.index(job.stage)])
            run = replace(
                run, outputs={n: run.outputs[n] for n in earlier}, reused=earlier
            )
            position = len(self.runs)
            self.runs.append(run)
        status = "paused" if self.settings.costs else "pending"
        outputs = {**run.outputs, job.stage: result}
        self.runs[position] = self._settled(
            replace(run, status=status, outputs=outputs, reason="")
        )
        return self.job(position)

    def enter_stage_runs(self, name: str, inputs: Any, outputs: Any) -> None:
        """Enter runs of one stage alone."""
        if name not in self.settings.names:
            raise ValueError(
                f"There is no stage {name!r}. Use one of {self.settings.names}."
            )
        stage = self.settings.stages[self.settings.names.index(name)]
        widths = [self.study.width(parent) for parent in stage.parents]
        if None in widths:
            raise ValueError(
                f"The parents of stage {name!r} have no runs yet, so its inputs cannot "
                "be checked. Tell a run of them first."
            )
        Z, k = as_array("inputs", inputs), sum(filter(None, widths)) + len(stage.inputs)
        Z = as_rows("inputs", Z, len(Z) if Z.ndim > 1 else max(Z.size // k, 1), k)
        Y = as_rows("outputs", outputs, len(Z), self.study.width(name))
        X = self.settings.space.embed(Z[:, k - len(stage.inputs) :], list(stage.inputs))
        as_points("inputs", X, self.settings.space)
        for row, values in enumerate(np.hstack([Z, Y]).tolist()):
            if not usable(values):
                raise ValueError(f"Row {row} holds NaN, inf or over 1e100. Drop it.")
        rows = zip(Z.tolist(), Y.tolist(), strict=True)
        self.study.stage_runs += [StageRun(name, tuple(z), tuple(y)) for z, y in rows]

    def place(self, position: int, run: Run) -> StageJob | None:
        """Put a run at a position, or at the end, and return its next job."""
        self.runs[position : position + 1] = [self._settled(run)]
        return self.job(position)

    def job(self, position: int) -> StageJob | None:
        """Return the next stage of a run, if the run is pending and it needs one."""
        run = self.runs[position]
        if run.status != "pending" or self._is_simulated(run):
            return None
        return stage_job(position, run, self._next_stage(run))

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
        self.runs[position] = self._settled(run, closing=True)

    def _is_simulated(self, run: Run) -> bool:
        stages = self.settings.stages
        return all(run.has(stage.name) for stage in stages if stage.function is None)

    def _next_stage(self, run: Run) -> Stage:
        return next(s for s in self.settings.stages if s.name not in run.outputs)

    def _settled(self, run: Run, closing: bool = False) -> Run:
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
                run = with_known_stage(self.settings, self.study, run, stage)
                if name not in run.outputs:
                    return run
            if name in run.outputs and not run.has(name):
                given = f"{list(run.outputs[name])!s:.300}"
                reason = f"Stage {name!r} returned NaN, inf or over 1e100: {given}"
                return replace(run, status="failed", reason=reason)
        ended = all(map(run.has, self.settings.names))
        return replace(run, status="done") if ended else run

    def _claim(self, x: np.ndarray, waiting: list[int]) -> int:
        """Return the position of the waiting run at x, or else of a new one."""
        points = np.array([self.runs[i].x for i in waiting]).reshape(-1, len(x))
        if waiting and (row := self.settings.space.match(x, points)) is not None:
            return waiting.pop(row)
        self.runs.append(Run((), "paused"))
        return len(self.runs) - 1

    def _variances(
        self, noise: Any, tables: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        if noise is None:
            return {}
        simulated = [s.name for s in self.settings.stages if s.function is None]
        allowed = [name for name in simulated if name in tables]
        if not isinstance(noise, Mapping) or not set(noise) <= set(allowed):
            raise ValueError(
                f"noise is {noise!r:.200}. Map simulated stages whose outputs are told "
                f"in this call, here {allowed}, to their variances."
            )
        return {
            name: as_variances(f"noise[{name!r}]", values, *tables[name].shape)
            for name, values in noise.items()
        }

    def _tables(self, n: int, H: Any, Y: Any) -> dict[str, np.ndarray]:
        *earlier, last = self.settings.stages
        simulated = [stage.name for stage in earlier if stage.function is None]
        if H is not None and not isinstance(H, Mapping):
            if len(simulated) != 1:
                raise ValueError(
                    f"H must map each of the stages {simulated} to its outputs."
                )
            labelled = {simulated[0]: ("H", H)}
        else:
            labelled = {
                name: (f"H[{name!r}]", values) for name, values in (H or {}).items()
            }
        if unknown := [name for name in labelled if name not in self.settings.names]:
            raise ValueError(
                f"H names no stage {unknown[0]!r}. Use {self.settings.names}."
            )
        if Y is not None:
            labelled[last.name] = "Y", Y
        return {
            name: as_rows(label, values, n, self.study.width(name))
            for name, (label, values) in labelled.items()
        }
