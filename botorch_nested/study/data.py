"""A study's runs as arrays, on the unit cube."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy.spatial.distance import cdist

from botorch_nested.checks import (
    LARGEST_VALUE,
    MAX_RUNS,
    ConflictingRunsWarning,
    check_output_count,
    conflicting_rows,
)
from botorch_nested.graph import Stage, is_default
from botorch_nested.models.encoding import EncodedStage, encoded
from botorch_nested.models.scaling import input_scaling, output_scaling
from botorch_nested.models.trend import coefficient_count
from botorch_nested.study.constraints.combined import COMBINED
from botorch_nested.study.constraints.outputs import ANY_STAGE, check_owner
from botorch_nested.study.runs import StageRun, Study
from botorch_nested.study.sentinels import Sentinels
from botorch_nested.study.settings import Settings
from botorch_nested.study.stages import has_noise
from botorch_nested.study.tables import as_array

# Closer than this, in the unit cube, two points count as the same run.
SAME_POINT = 1e-7

# From so many runs on, an output with at most two values is taken for pass/fail.
_FEWEST_FOR_CLASSES = 4
_DESIGN_RUNS_AT_TRUTH = 2

Rows = tuple[np.ndarray, np.ndarray]


class StudyData:
    """The runs so far as arrays, for models and reports.

    Args:
        settings: The study's settings.
        study: Its records.

    Attributes:
        settings: The study's, with constraints by column and no longer by name.
        runs: The study's runs, but failed where they gave a sentinel such as 1e10.
        X: `n x d` inputs of all runs.
        U: The same in the unit cube.
        outputs: Each stage's `n x m` outputs, with NaN where it has none.
        is_lower: The `n` mask of the runs at a lower fidelity than the true one.
        done: The mask of the other runs that succeeded.
        failed: Likewise, of those that failed.
        whole: Those of `done` that reused nothing, and so have a row in every stage.
    """

    def __init__(self, settings: Settings, study: Study) -> None:
        self._stated_constraints = settings.constrained_outputs
        self.study = study
        self.X = np.array([run.x for run in study.runs]).reshape(-1, settings.space.dim)
        self.settings = settings.resolved(self.X, study)
        self.U = self.settings.space.to_unit(self.X)
        self.outputs = {name: study.table(name) for name in settings.names}
        self.sentinels = Sentinels(settings, self.X, self.outputs)
        self.runs = self.sentinels.with_failures(study.runs)
        for name, rows in self.sentinels.tainted.items():
            self.outputs[name][rows] = np.nan
        self.is_lower = (self.U[:, settings.space.is_fidelity] != 0).any(-1)
        self.done = self.having("done") & ~self.is_lower
        self.failed = self.having("failed") & ~self.is_lower
        self.whole = self.done & np.array([not run.reused for run in self.runs], bool)

    def having(self, status: str) -> np.ndarray:
        """Return the `n` mask of the runs with a status."""
        return np.array([run.status == status for run in self.runs], bool)

    @property
    def design_size(self) -> int:
        """How many of the first runs make up the initial design, at all fidelities."""
        if self.settings.space.fidelity is None:
            return self.settings.n_init
        rows = np.flatnonzero(~self.is_lower)[:_DESIGN_RUNS_AT_TRUTH]
        is_complete = len(rows) == _DESIGN_RUNS_AT_TRUTH
        return int(rows[-1]) + 1 if is_complete else len(self.runs)

    @property
    def true_design_size(self) -> int:
        """How many runs of the initial design are at the true fidelity."""
        return (
            _DESIGN_RUNS_AT_TRUTH
            if self.settings.space.fidelity
            else self.settings.n_init
        )

    def check_constraints(self) -> None:
        """Refuse an objective or a constrained output that turns out not to exist."""
        last, count = self.settings.names[-1], self.settings.objectives
        if (width := self.study.width(last)) is not None and width < count:
            raise ValueError(
                f"There are {count} objectives, but stage {last!r} gave {width} "
                "output(s). Return the objectives as its first outputs."
            )
        for constraint in self._stated_constraints:
            if constraint.stage == ANY_STAGE:
                is_complete = all(map(self.study.width, self.settings.names))
                variables = self.settings.space.names
                check_owner(constraint, self.study.layouts, variables, is_complete)
                continue
            width = self.study.width(constraint.stage)
            layout = self.study.layouts.get(constraint.stage)
            if isinstance(constraint.index, str):
                exists = layout is not None and bool(layout.columns(constraint.index))
            else:
                exists = constraint.index < (width or 0)
            if width is not None and not exists:
                names = f"one of {list(layout.names)!s:.200}, or " if layout else ""
                raise ValueError(
                    f"{constraint} reads an output that its stage does not have. Use "
                    f"{names}an index below {width}."
                )

    @cached_property
    def excess(self) -> np.ndarray:
        """By how much the `n` runs pass each of the `c` sides of the constraints.

        It is NaN where a run has no value. A failed run may have some.
        """
        self.check_constraints()
        sides = self.settings.output_bounds
        table = np.full((len(self.runs), len(sides)), np.nan)
        for column, side in enumerate(sides):
            if side.column < self.reported[side.stage].shape[-1]:
                table[:, column] = side.excess(self.reported[side.stage])
        # A formula that is not defined at a finished run is broken there.
        is_undefined = self.done[:, None] & np.isnan(table)
        worst = np.nan_to_num(np.abs(table)).max(0, initial=0)
        return np.where(is_undefined, np.where(worst > 0, worst, 1), table)

    @cached_property
    def reported(self) -> dict[str, np.ndarray]:
        """`outputs` with what failed runs have given, and the constraints' formulas."""
        tables = {stage: self._reported(stage) for stage in self.settings.names}
        if (formulas := self.settings.combinations) is not None:
            values = formulas.table(tables, self.X)
            tables[COMBINED] = np.where(np.abs(values) <= LARGEST_VALUE, values, np.nan)
        return tables

    @cached_property
    def is_explained(self) -> np.ndarray:
        """The `n` mask of the failed runs that report a violated constraint."""
        return self.failed & (self.excess > 0).any(-1)

    @cached_property
    def is_pass_fail(self) -> np.ndarray:
        """The `c` mask of the sides whose output has one value that passes, or two."""
        if len(excess := self.excess[self.done]) < _FEWEST_FOR_CLASSES:
            return np.zeros(self.excess.shape[-1], bool)
        low, high = excess.min(0), excess.max(0)
        return ((excess == low) | (excess == high)).all(0) & (low <= 0)

    @cached_property
    def is_rejected(self) -> np.ndarray:
        """The `n` mask of the runs that fail a pass/fail output, if any passes all."""
        fails = self.done & (self.excess[:, self.is_pass_fail] > 0).any(-1)
        return fails & (self.done & self.allowed & ~fails).any()

    @cached_property
    def modelled_bounds(self) -> np.ndarray:
        """The `c` bounds for a regression, which cannot place a pass/fail edge.

        It only has to lead to a run that passes them all, with a bound between the two
        values. From then on the failure barrier takes over.
        """
        bounds = np.array([side.bound for side in self.settings.output_bounds])
        if not self.is_pass_fail.any():
            return bounds
        low, high = self.excess[self.done].min(0), self.excess[self.done].max(0)
        is_sought = (high > 0) & ~self.is_rejected.any()
        far = 10 * (high - low) + 1 + np.abs(bounds)
        return bounds + np.where(is_sought, (low + high) / 2, far) * self.is_pass_fail

    @cached_property
    def violation(self) -> np.ndarray:
        """The `n` output constraint violations, in the outputs' standard deviations."""
        spreads = np.ma.masked_invalid(self.excess).std(0).filled(0)
        return (self.excess.clip(min=0) / np.where(spreads > 0, spreads, 1)).sum(-1)

    @property
    def objectives(self) -> np.ndarray:
        """The `n x objectives` values, with NaN where a run has none."""
        count, last = self.settings.objectives, self.outputs[self.settings.names[-1]]
        if last.shape[-1] < count:  # No run has shown the stage's width yet.
            return np.full((len(last), count), np.nan)
        return last[:, :count]

    @cached_property
    def allowed(self) -> np.ndarray:
        """The `n` mask of the runs within the bounds and the input constraints."""
        return self.settings.input_constraints.admits(self.X)

    @cached_property
    def is_feasible(self) -> np.ndarray:
        """The `n` mask of the finished runs that meet every constraint."""
        return self.done & self.allowed & (self.violation == 0)

    def check_size(self) -> None:
        """Refuse a study that is too large for a step."""
        if len(self.runs) > MAX_RUNS:
            raise ValueError(
                f"The study has {len(self.runs)} runs, and the limit of the exact "
                f"model is {MAX_RUNS}. Start a new study from the best of them."
            )
        for name, outputs in self.outputs.items():
            check_output_count(name, outputs.shape[-1])

    @property
    def no_success(self) -> str:
        """What to say while no run is `done`."""
        where = " at the true fidelity" if self.having("done").any() else ""
        return f"No run has succeeded{where} yet."

    def require_success(self) -> None:
        """Refuse to go on to a model if there is nothing to fit it to."""
        if not self.whole.any():
            raise ValueError(f"{self.no_success} Tell some before asking for a model.")

    def stage_inputs(self, stage: Stage, unit: bool = True) -> np.ndarray:
        """Return a stage's `n x k` inputs in every run."""
        parents = [self.outputs[parent] for parent in stage.parents]
        own = (self.U if unit else self.X)[:, list(stage.inputs)]
        return np.concatenate([*parents, own], -1)

    def stage_rows(self, stage: Stage, unit: bool = True) -> Rows:
        """Return a stage's `n x k` training inputs and `n x m` outputs.

        Whole runs come first, then partial ones, then runs of that stage alone.

        Args:
            stage: The stage.
            unit: Whether the variables are in the unit cube, or in the user's units.
        """
        rows = self.runs_of(stage)
        Z, Y = self.stage_inputs(stage, unit)[rows], self.outputs[stage.name][rows]
        if alone := self._alone(stage):
            extra, columns = np.array([run.inputs for run in alone]), list(stage.inputs)
            if unit and columns:
                X = self.settings.space.embed(extra[:, -len(columns) :], columns)
                extra[:, -len(columns) :] = self.settings.space.to_unit(X)[:, columns]
            Z, Y = np.vstack([Z, extra]), np.vstack([Y, [run.outputs for run in alone]])
        return Z, Y

    @cached_property
    def is_noisy(self) -> bool:
        """Whether any stage was declared noisy, or was told with noise."""
        return any(map(self._has_noise, self.settings.stages))

    def is_noisy_output(self, name: str) -> bool:
        """Whether a stage, or one that feeds it, has noise."""
        names = self.settings.names if name == COMBINED else [name]
        upstream = self.settings.upstream(*names) if self.is_noisy else ()
        stages = [stage for stage in self.settings.stages if stage.name in upstream]
        return any(map(self._has_noise, stages))

    def stage_noise(self, stage: Stage) -> np.ndarray | None:
        """Return the `n x m` variances of `stage_rows`, or None if none was told.

        Where a run has none it gets the declared variance, or else the told ones' mean.
        """
        runs = [self.runs[row] for row in self.runs_of(stage)]
        if not any(stage.name in run.noise for run in runs):
            return None
        alone = len(self._alone(stage))
        told = np.full((len(runs) + alone, self.outputs[stage.name].shape[1]), np.nan)
        for row, run in enumerate(runs):
            told[row] = run.noise.get(stage.name, np.nan)
        if stage.noise is None or isinstance(stage.noise, str):
            # The variance of one output says nothing about another's.
            usual = np.ma.masked_invalid(told).mean(0).filled(0.0)
        else:
            usual = as_array("noise", stage.noise)
        return np.where(np.isnan(told), usual, told)

    def trends_fit(self) -> bool:
        """Whether every trend that the user fixed has more runs than coefficients."""
        for stage in self.settings.stages:
            if stage.function is None and stage.trend not in (None, "auto"):
                Z = self.settings.space.tensor(self.stage_rows(stage, unit=False)[0])
                Z = encoded(self.as_modelled(stage, unit=False), Z)
                # A lower fidelity may turn out to be of no use, and be left out.
                lower = self.is_lower[self.runs_of(stage)].sum()
                if coefficient_count(stage.trend, Z) >= len(Z) - lower:
                    return False
        return True

    def as_modelled(
        self, stage: Stage, unit: bool = True, rows: np.ndarray | None = None
    ) -> Stage:
        """Return a learned stage that encodes its categorical and fixed variables.

        Args:
            stage: The stage.
            unit: As in `stage_rows`.
            rows: Some of its `n x k` training inputs. It then knows only the categories
                that those have.
        """
        space, categories = self.settings.space, {}
        if self.settings.acquisition == "paper" and is_default(stage.transform):
            stage = replace(stage, transform=None)
        has_equality = self.settings.input_constraints.is_equality.any()
        is_encoded = has_equality or (space.unordered | space.fixed).any()
        if not is_encoded or callable(stage.trend):
            return stage
        Z = self.stage_rows(stage, unit)[0] if rows is None else rows
        for position, column in enumerate(stage.inputs, -len(stage.inputs)):
            if space.unordered[column] or space.fixed[column]:
                levels = space.levels[column]
                values = space.unit_levels(column) if unit else levels.all()
                others = values if rows is None or space.fixed[column] else ()
                found = list(dict.fromkeys([*Z[:, position], *others]))
                if space.unordered[column] or len(found) == 1:
                    categories[column] = found
        is_needed = categories or has_equality
        return EncodedStage.of(stage, categories) if is_needed else stage

    def conflict(self) -> ConflictingRunsWarning | None:
        """Return a warning if a noiseless stage gave two outputs for one input."""
        for stage in self.settings.stages:
            rows = np.sort(self.runs_of(stage))
            if len(rows) < 2 or self._has_noise(stage):
                continue
            tables = (self.stage_inputs(stage)[rows], self.outputs[stage.name][rows])
            Z, Y = (torch.from_numpy(table[None]) for table in tables)
            Z, Y = Z / input_scaling(Z, None)[1], Y / output_scaling(Y)[1]
            if pairs := conflicting_rows(Z, Y):
                runs = [(rows[first], rows[second]) for first, second in pairs]
                return ConflictingRunsWarning.about(f"Stage {stage.name!r}", runs)
        return None

    def unknown_units(self) -> str:
        """Say which names in `units` stand for nothing, once a run has finished."""
        names = (n for layout in self.study.layouts.values() for n in layout.names)
        return self.settings.unknown_units(names) if self.done.any() else ""

    def is_new(self, U: np.ndarray) -> np.ndarray:
        """Mark the unit points that no run has taken."""
        if not self.runs:
            return np.ones(len(U), bool)
        fixed = ~self.settings.free_columns
        return cdist(U[:, fixed], self.U[:, fixed], "chebyshev").min(-1) > SAME_POINT

    def untried_first(self, X: np.ndarray) -> np.ndarray:
        """Sort `n x d` points by how many of their categories no run has, most first.

        A model can only take such a category for an average one.
        """
        settings, untried = self.settings, np.zeros(len(X))
        for column in np.flatnonzero(settings.space.unordered & ~settings.free_columns):
            untried += ~np.isin(X[:, column], self.X[:, column])
        return X[np.argsort(-untried, kind="stable")]

    @cached_property
    def open_candidates(self) -> np.ndarray | None:
        """The candidates that no run has taken, in the user's units."""
        candidates, space = self.settings.candidates, self.settings.space
        if candidates is None:
            return None
        still_open = self.is_new(space.to_unit(candidates))
        # Runs that were told with rounded inputs take their nearest candidate.
        for x in self.X[cdist(self.X, candidates, "chebyshev").min(-1) > 0]:
            if (row := space.match(x, candidates, coarse=True)) is not None:
                still_open &= (candidates != candidates[row]).any(-1)
        return candidates[still_open]

    @property
    def selectable_candidates(self) -> np.ndarray | None:
        """`open_candidates`; with noise, all of them once each has been run."""
        candidates = self.open_candidates
        is_repeating = candidates is not None and not len(candidates) and self.is_noisy
        return self.settings.candidates if is_repeating else candidates

    def _reported(self, stage: str) -> np.ndarray:
        """Return a stage's outputs, with the finite ones of runs that it failed."""
        partial = {
            row: run.outputs[stage]
            for row, run in enumerate(self.runs)
            if stage in run.outputs and not (run.has(stage) or run.marked)
        }
        width = self.study.width(stage) or max(map(len, partial.values()), default=0)
        table = np.full((len(self.runs), width), np.nan)
        table[:] = self.outputs[stage][:, :width]
        for row, values in partial.items():
            table[row] = values if len(values) == width else np.nan
        return np.where(np.abs(table) <= LARGEST_VALUE, table, np.nan)

    def _alone(self, stage: Stage) -> list[StageRun]:
        sentinels = self.sentinels.values.get(stage.name, np.empty(0))
        runs = (run for run in self.study.stage_runs if run.stage == stage.name)
        return [run for run in runs if not np.isin(run.outputs, sentinels).any()]

    def _has_noise(self, stage: Stage) -> bool:
        told = (run.noise.get(stage.name, ()) for run in self.runs)
        return has_noise(stage) or any(v > 0 for values in told for v in values)

    def runs_of(self, stage: Stage) -> np.ndarray:
        """Return the rows of the runs that a stage trains on, whole ones first."""
        needed = stage.name, *stage.parents
        is_own = np.array([stage.name not in run.reused for run in self.runs], bool)
        is_usable = np.array([all(map(run.has, needed)) for run in self.runs], bool)
        is_partial = is_own & is_usable & ~self.whole
        return np.concatenate([np.flatnonzero(self.whole), np.flatnonzero(is_partial)])
