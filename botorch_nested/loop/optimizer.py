"""The ask-and-tell loop."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.known import Cheap, Misfit

# Pickles of earlier releases look for it here.
from botorch_nested.loop.outcomes import AllRunsFailedError  # noqa: F401
from botorch_nested.loop.prediction import predict, public_model
from botorch_nested.loop.result import OptimizationResult, summarise
from botorch_nested.loop.state.base import OptimizerBase
from botorch_nested.models.network import NetworkModel
from botorch_nested.options import (
    OptimizerOptions,
    StudyOptions,
    check_option_names,
    declared,
    given,
    whole_number,
    with_keywords,
)
from botorch_nested.strategy.policies import POLICIES
from botorch_nested.strategy.proposal import propose
from botorch_nested.study.constraints.reading import as_list
from botorch_nested.study.costs import spent
from botorch_nested.study.data import StudyData
from botorch_nested.study.recording.ledger import Ledger
from botorch_nested.study.recording.told import read_stage_runs
from botorch_nested.study.runs import Run, StageJob
from botorch_nested.study.settings import Settings, directions
from botorch_nested.study.space import Space
from botorch_nested.study.stages import checked_outer, stated_stages
from botorch_nested.study.storage import read_study
from botorch_nested.study.stored import stored_problem
from botorch_nested.study.tables import as_points


@with_keywords(OptimizerOptions)
class NestedOptimizer(OptimizerBase):
    """Proposes runs and takes their results. It minimises by default.

    The next point depends only on the settings and the runs so far, so a study that
    is reopened goes on exactly as it would have.

    Args:
        bounds: A `2 x d` tensor, a list of `(low, high)` pairs, or a mapping from
            names to pairs. A `Variable`, `Choice` or `Fidelity` can stand for a pair,
            and equal ends fix a variable. Models are fitted on the device of a tensor.
        inner_dims: The variables that h reads, by number or name; by default all.
        outer_dims: Those that g reads directly; by default the remaining ones.
        outer: A `Cheap` function or a `Misfit`, if g costs next to nothing. Then
            `tell` needs only H.
        stages: A network of stages, in place of `inner_dims` and `outer_dims`.
        **options: Those in the manual's table of options.

    Example:
        >>> optimizer = NestedOptimizer([(0, 1)] * 2, inner_dims=[0], path="study.json")
        >>> X = optimizer.ask(q=2)
        >>> optimizer.tell(X, H, Y)
    """

    def __init__(
        self,
        bounds: Any,
        inner_dims: Sequence[int | str] | None = None,
        outer_dims: Sequence[int | str] | None = None,
        *,
        outer: Cheap | Misfit | None = None,
        stages: Sequence[Stage] | None = None,
        **options: Any,
    ) -> None:
        check_option_names(options, list(declared(OptimizerOptions)))
        chosen = OptimizerOptions(**options)
        space = Space(bounds)
        stages = stated_stages(space, inner_dims, outer_dims, outer, stages)
        if chosen.revise and chosen.path is None:
            raise ValueError(
                "revise needs the path of a stored study. To go on from a result with "
                "other bounds or constraints, pass it to minimize as initial."
            )
        options = given(options, StudyOptions)
        if "constraints" in options:  # An iterator could be read only once.
            options["constraints"] = as_list(options["constraints"])
        maximize = directions(chosen.maximize, chosen.objectives)
        super().__init__(Settings(space, stages, maximize, **options), options, chosen)

    @classmethod
    def open(cls, path: str | os.PathLike[str], **options: Any) -> Self:
        """Reopen a study from its file alone.

        Args:
            path: The study's file.
            **options: Arguments of the constructor, in place of the stored ones. Known
                functions other than a `Misfit` must be passed again, as `outer` or in
                `stages`.
        """
        problem = stored_problem(read_study(path).settings)
        if (outer := checked_outer(options.pop("outer", None))) is not None:
            problem["stages"][-1] = replace(problem["stages"][-1], function=outer)
        return cls(**(problem | options), path=path)

    @property
    def runs(self) -> tuple[Run, ...]:
        """Every run, in the order in which they were asked for or first told."""
        return tuple(self._current().runs)

    @property
    def pending(self) -> Tensor:
        """The `k x d` points that were asked for and have not ended."""
        return self._points_of([run for run in self.runs if run.status == "pending"])

    @property
    def spent(self) -> float:
        """The cost so far with `costs` or a `Fidelity`, and else the number of runs."""
        return spent(self._settings, self.runs)

    @property
    def stopped_by(self) -> str | None:
        """Which of `target`, `patience` and `max_seconds` says to stop, if any."""
        stop = self._due_stop()
        return None if stop is None else stop.reason

    def ask(self, q: int = 1) -> Tensor:
        """Return `q x d` new points. They stay pending until they are told.

        It still does so, with a warning, once `stopped_by` says to stop.

        Args:
            q: The number of points.
        """
        return ask_together([self], q)[0]

    def tell(self, X: Any, H: Any = None, Y: Any = None, *, noise: Any = None) -> None:
        """Record runs, asked for or not. NaN or inf marks a run as failed.

        Args:
            X: `n x d` points, or one. They may be rounded, by up to 1% of a range.
            H: Their `n x p` intermediate outputs; in a network, a mapping by stage.
                Mappings, DataFrames and records are read by name, here as in X and Y.
            Y: Their `n` objectives, or `n x m` outputs with the objectives first.
                Without it, H is stored and the runs wait for a later `tell`. If the
                last stage is known, it is computed instead, and the variables that only
                it reads are moved to their best values for that h.
            noise: The known variances of these outputs, as a mapping from a stage's
                name to values that broadcast to its `n x m` outputs. NaN is unknown.
        """
        if H is None and Y is None:
            raise ValueError(
                "tell needs H, Y or both. For runs that gave nothing, use fail."
            )
        with self._ledger() as ledger:
            ledger.enter(X, H, Y, noise=noise)
        self._close_runs()

    def correct(
        self, X: Any, H: Any = None, Y: Any = None, *, noise: Any = None
    ) -> None:
        """Replace outputs of stored runs.

        Outputs that are left out stay, and known stages are computed again. Numbers
        revive a failed run, and NaN fails one that had succeeded.

        Args:
            X: The runs' `n x d` points.
            H: Their `n x p` intermediate outputs, as in `tell`.
            Y: Their `n` objectives or `n x m` outputs, as in `tell`.
            noise: The variances of these outputs, as in `tell`.
        """
        if H is None and Y is None:
            raise ValueError("correct needs H, Y or both. To drop a run, use forget.")
        with self._ledger() as ledger:
            ledger.correct(X, H, Y, noise)
        self._close_runs()

    def forget(self, X: Any) -> None:
        """Withdraw runs, or cancel them if they are pending.

        They no longer count towards the budget, and later runs move up in `runs`.

        Args:
            X: The runs' `n x d` points. List a repeated point once for each run.
        """
        with self._ledger() as ledger:
            ledger.forget(X)

    def fail(self, X: Any, reason: str = "Failed", H: Any = None) -> None:
        """Record that runs failed. Later proposals avoid them.

        Args:
            X: `n x d` points, or one.
            reason: Why they failed.
            H: Any `n x p` intermediate outputs that they gave, as in `tell`.
        """
        with self._ledger() as ledger:
            ledger.enter(X, H, None, str(reason))

    def add_pending(self, X: Any) -> None:
        """Record points that are being run but were not asked for here.

        Args:
            X: `n x d` points, or one.
        """
        with self._ledger() as ledger:
            for x in as_points("X", X, self._settings.space):
                ledger.start(x)

    def add_stage_runs(self, stage: str, inputs: Any, outputs: Any) -> None:
        """Add runs of one stage alone.

        Args:
            stage: The stage's name.
            inputs: `n x k` inputs: its parents' outputs, which need not come from any
                run, and then its variables.
            outputs: Their `n x m` outputs.
        """
        with self._ledger() as ledger:
            runs = read_stage_runs(self._settings, ledger.study, stage, inputs, outputs)
            ledger.study.stage_runs += runs

    def ask_stage(self, budget: float = math.inf) -> StageJob | None:
        """Return one stage to simulate, or None at the end of `budget` or `stopped_by`.

        Without `costs` it is the first stage of a new run. With them it may also go on
        with a paused run, or follow a finished stage with new inputs.

        Args:
            budget: The number of runs; with `costs` or a `Fidelity`, their total cost.
        """
        self._close_runs()
        if self._due_stop() is not None:
            return None
        with self._editing() as study:
            return self._next_job(study, budget)

    def tell_stage(self, job: StageJob, outputs: Any) -> StageJob | None:
        """Record a job's outputs. Returns the run's next job, if it is to go on now.

        Args:
            job: From `ask_stage`, `pending_jobs` or an earlier `tell_stage`.
            outputs: The stage's `m` outputs, or a mapping from names to them.
        """
        with self._ledger() as ledger:
            follow_up = ledger.enter_job(job, outputs, None)
        self._close_runs()
        return follow_up

    def fail_stage(self, job: StageJob, reason: str = "Failed") -> None:
        """Record that a job failed. The run's earlier stages are kept.

        Args:
            job: As in `tell_stage`.
            reason: Why it failed.
        """
        with self._ledger() as ledger:
            ledger.enter_job(job, None, str(reason))

    def pending_jobs(self) -> list[StageJob]:
        """Return the next stage of every pending run, as needed after a crash."""
        ledger = Ledger(self._settings, self._current())
        return list(filter(None, map(ledger.job, range(len(ledger.runs)))))

    def result(self) -> OptimizationResult:
        """Return the best run so far, and all that have ended."""
        result = summarise(self._goal())
        if (stop := self._due_stop()) is None:
            return result
        return replace(result, stopped_by=stop.reason, message=stop.message)

    def predict(self, X: Any, level: float = 0.95) -> tuple[Tensor, Tensor, Tensor]:
        """Return the means, lows and highs of the objective that runs would give.

        Each has `n` values, or with several objectives is `n x objectives`.

        Args:
            X: `n x d` points.
            level: The probability between low and high, noise included.
        """
        return predict(self._goal(), X, level)

    def model(self) -> NetworkModel:
        """Fit a model to every run so far, in the user's units."""
        return public_model(StudyData(self._settings, self._current()))

    def to_dataframe(self) -> pd.DataFrame:
        """Return every run as a row, pending ones too."""
        return summarise(self._goal(), with_pending=True).to_dataframe()

    def __repr__(self) -> str:
        return repr(self.result())

    def _points_of(self, runs: Sequence[Run]) -> Tensor:
        space = self._settings.space
        return space.tensor([run.x for run in runs]).view(-1, space.dim)


def ask_together(optimizers: Sequence[NestedOptimizer], q: int = 1) -> list[Tensor]:
    """Ask several separate studies for `q x d` points each, in one tensor batch.

    Small models only pay on a GPU when stacked, as replications of a benchmark can be.

    Args:
        optimizers: The studies.
        q: The number of points for each.
    """
    q = whole_number("q", q, 1)
    if len({optimizer._tuning for optimizer in optimizers}) > 1:
        raise ValueError("The studies differ in `tuning`. Ask them one by one.")
    for optimizer in optimizers:
        optimizer._close_runs()
        if (stop := optimizer._due_stop()) is not None:
            advice = f"Check stopped_by before asking, or pass {stop.reason}=False."
            warnings.warn(f"{stop.message} {advice}", stacklevel=3)
    with ExitStack() as held:
        pairs = [(each, held.enter_context(each._editing())) for each in optimizers]
        for _ in range(q):
            goals = [each._checked_goal(study) for each, study in pairs]
            proposals = propose(goals, optimizers[0]._tuning, POLICIES)
            for (each, study), (x, origin, _) in zip(pairs, proposals, strict=True):
                Ledger(each._settings, study).start(x, origin)
    return [each._points_of(study.runs[-q:]) for each, study in pairs]
