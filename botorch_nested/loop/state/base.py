"""What the methods of `NestedOptimizer` are built from."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from botorch_nested.checks import MAX_RUNS
from botorch_nested.loop.outcomes import AllRunsFailedError
from botorch_nested.loop.state.revision import continued
from botorch_nested.loop.state.store import StudyStore
from botorch_nested.loop.stopping import Stop, due_stop
from botorch_nested.options import STOPPING_RULES, OptimizerOptions
from botorch_nested.strategy.free_inputs import best_free_inputs
from botorch_nested.strategy.goals import Goal, goal_class, goal_of
from botorch_nested.strategy.policies import POLICIES
from botorch_nested.strategy.policies.cost_aware import next_stage
from botorch_nested.strategy.proposal import propose
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.outputs import check_compatible, likely_typos
from botorch_nested.study.constraints.sampling import check_allows_something
from botorch_nested.study.costs import spent
from botorch_nested.study.data import StudyData
from botorch_nested.study.formulas import check_misfits
from botorch_nested.study.recording.ledger import Ledger
from botorch_nested.study.recording.refresh import refresh_known_stages
from botorch_nested.study.runs import CHOSEN, StageJob, Study
from botorch_nested.study.settings import Settings

# A small design may fail throughout by chance, where much of the box is good.
_FEWEST_FAILURES = 10


class OptimizerBase(StudyStore):
    """Opens or resumes a study, edits it, and chooses its next runs.

    Args:
        fresh: The settings that the arguments alone state.
        stated: The options among them that were not left out.
        options: All options, for `path`, `revise` and `tuning`.
    """

    # Whether to warn of told runs that break the bounds or the input constraints.
    _warns_of_disallowed_runs = True
    _warned = _warned_of_sentinels = _warned_of_units = False
    _tuning = Tuning()

    def __init__(
        self, fresh: Settings, stated: Mapping[str, Any], options: OptimizerOptions
    ) -> None:
        path, revise = options.path, options.revise
        super().__init__(fresh.describe(), path)
        self._tuning, self._opened = options.tuning or Tuning(), time.monotonic()

        # Merely reading a study takes no lock, so a read-only folder will do.
        draft = self._study.copy()
        self._settings = settings = continued(draft, fresh, stated, revise, path)
        goal_class(settings).check(settings)
        # What is only stored is not checked, so that every study still opens.
        for name in goal_class(settings).refused:
            if name in stated and getattr(settings, name) is not None:
                raise ValueError(
                    f"{name} means nothing to the goal {settings.goal_name!r}. Drop "
                    "it, or change the goal. A risk needs an sd or an Uncertain."
                )
        if "constraints" in stated:
            check_compatible(settings.output_constraints)
        if "n_init" in stated and settings.n_init > MAX_RUNS:
            raise ValueError(
                f"n_init is {settings.n_init}, and the limit of the exact model is "
                f"{MAX_RUNS} runs. Lower it."
            )
        if settings.candidates is None:
            check_allows_something(settings.input_constraints)
        if not draft.layouts:
            constraints, variables = settings.constrained_outputs, settings.space.names
            for message in likely_typos(constraints, variables, settings.names[0]):
                warnings.warn(message, stacklevel=3)
        messages = refresh_known_stages(settings, draft)
        if draft != self._study or not self._is_stored:
            with self._editing() as study:
                self._settings = continued(study, fresh, stated, revise, path)
                messages = messages and refresh_known_stages(self._settings, study)
        for message in messages:
            warnings.warn(message, stacklevel=3)
        self._earlier_failures = sum(run.status == "failed" for run in self._study.runs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_opened": time.monotonic()})

    def _goal(self) -> Goal:
        return goal_of(StudyData(self._settings, self._current()))

    def _due_stop(self, counts_told: bool = False) -> Stop | None:
        if all(getattr(self._settings, rule) is None for rule in STOPPING_RULES):
            return None
        return due_stop(self._goal(), time.monotonic() - self._opened, counts_told)

    @contextmanager
    def _ledger(self) -> Iterator[Ledger]:
        """Edit the study. Warnings wait until it is saved, since they may raise."""
        with self._editing() as study:
            ledger = Ledger(self._settings, study)
            yield ledger
        # Failures may have been forgotten, or be due to be repeated.
        failures = sum(run.status == "failed" for run in study.runs)
        self._earlier_failures = min(self._earlier_failures, failures)
        disallowed = ledger.disallowed if self._warns_of_disallowed_runs else []
        for message in ledger.warnings + disallowed:
            warnings.warn(message, stacklevel=4)

    def _close_runs(self) -> None:
        """Finish the runs whose simulators have all ended, and are safely stored."""
        settings = self._settings
        if settings.closing_stages and Ledger(settings, self._current()).unclosed():
            with self._editing() as study:
                self._close_runs_in(study)

    def _close_runs_in(self, study: Study) -> None:
        """Choose the free inputs of such runs, and compute their known stages."""
        ledger = Ledger(self._settings, study)
        for position in ledger.unclosed():
            x = np.array(study.runs[position].x)
            check_misfits(self._settings, study)
            is_chosen = study.runs[position].origin == CHOSEN
            if self._settings.free_columns.any() and not is_chosen:
                ledger.learn_names(position)
                data = StudyData(self._settings, study)
                data.check_constraints()
                x = best_free_inputs(goal_of(data), self._tuning, position)
            ledger.close(position, x)

    def _next_job(self, study: Study, budget: float) -> StageJob | None:
        """Enter the next stage to simulate into a study, if the budget allows one."""
        ledger = Ledger(self._settings, study)
        while (allowance := budget - spent(self._settings, study.runs)) > 0:
            goal = self._checked_goal(study)
            goal.allowance = allowance * (1 + 1e-9)
            if goal.settings.space.fidelity and goal.allowance < goal.settings.run_cost:
                break  # No run at a lower level could change the answer any more.
            if not self._settings.costs:
                x, origin, _ = propose([goal], self._tuning, POLICIES)[0]
                job = ledger.start(x, origin)
            elif decision := next_stage(goal, self._tuning):
                job = ledger.place(*decision)
            else:
                break
            if job is not None:
                return job
            self._close_runs_in(study)
        return None

    def _checked_goal(self, study: Study) -> Goal:
        """Return the goal for a proposal, and raise or warn if the runs are suspect."""
        data = StudyData(self._settings, study)
        data.check_size()
        data.check_constraints()
        failed = [run for run in study.runs if run.status == "failed"]
        # A run that reports a broken constraint shows that the simulator works.
        # A failure at a lower fidelity says nothing of the true one.
        excused = data.is_explained | data.is_lower
        points = {data.runs[row].x for row in excused.nonzero()[0]}
        failures = [r for r in failed[self._earlier_failures :] if r.x not in points]
        enough = max(data.true_design_size, _FEWEST_FAILURES)
        if len(failures) >= enough and not data.done.any():
            # Raised once, so that the study can go on after a fix to the simulator.
            self._earlier_failures = len(failed)
            raise AllRunsFailedError.of(failures)
        if not self._warned and (conflict := data.conflict()):
            self._warned = True
            warnings.warn(conflict, stacklevel=4)
        if not self._warned_of_sentinels and (message := data.sentinels.warning()):
            self._warned_of_sentinels = True
            warnings.warn(message, stacklevel=4)
        if not self._warned_of_units and (message := data.unknown_units()):
            self._warned_of_units = True
            warnings.warn(message, stacklevel=4)
        return goal_of(data)
