"""Computes the known stages of a run: its PyTorch, `Cheap` and `Misfit` functions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.known import Cheap, Misfit
from botorch_nested.moved import with_new_names
from botorch_nested.study.data import StudyData
from botorch_nested.study.names import Layout
from botorch_nested.study.outputs import (
    Table,
    UnreadableOutputError,
    aligned,
    read_run,
    read_runs,
)
from botorch_nested.study.runs import Run, StageJob, Study
from botorch_nested.study.sentinels import TOLERANCE
from botorch_nested.study.settings import Settings
from botorch_nested.study.stages import with_matched_misfit
from botorch_nested.study.tables import as_array, labels_of


def stage_job(
    position: int, run: Run, stage: Stage, layout: Layout | None = None
) -> StageJob:
    """Return what a stage of a run is to be called with.

    Args:
        position: The run's position in the study.
        run: The run, with the outputs of the stage's parents.
        stage: The stage.
        layout: The names in h, if it has any.
    """
    parents = [run.outputs[parent] for parent in stage.parents]
    h = np.concatenate(parents) if parents else None
    if h is not None and layout is not None:
        h = layout.for_child(h)
    x = np.array(run.x)[list(stage.inputs)]
    return StageJob(position, stage.name, x, h, run.x)


def with_known_stage(
    settings: Settings, study: Study, run: Run, stage: Stage, may_stop: bool = False
) -> Run:
    """Return the run with one more stage's outputs, or failed with the reason.

    Args:
        settings: The study's settings.
        study: Its records, which take on any new names of outputs.
        run: The run.
        stage: A known stage whose parents have ended.
        may_stop: Whether to raise if the stage's first result cannot be read.
    """
    result = None
    try:
        result = _call(settings, study, run, stage)
        is_batch = isinstance(stage.function, Cheap) and stage.function.vectorized
        table = _read(result, 1 if is_batch else None)
        row = study.admit(stage.name, "Its result", table)[0]
    except Exception as error:
        if may_stop and result is not None and study.width(stage.name) is None:
            raise UnreadableOutputError.of(stage.name, error, result) from None
        reason = f"Stage {stage.name!r}: {type(error).__name__}: {error}"
        return replace(run, status="failed", reason=reason)
    return replace(run, outputs={**run.outputs, stage.name: tuple(row.tolist())})


def check_misfits(settings: Settings, study: Study) -> None:
    """Stop a study whose measurements do not match the outputs, as soon as it shows."""
    for stage in settings.stages:
        widths = [study.width(parent) or 0 for parent in stage.parents]
        if isinstance(stage.function, Misfit) and all(widths):
            matched = with_matched_misfit(stage, study.inherited(stage.parents))
            matched.function.check_width(sum(widths))  # type: ignore[union-attr]


def on_plain_arrays(settings: Settings, study: Study, stage: Stage) -> Stage:
    """Return a known stage in the form that models call: from arrays to arrays.

    Args:
        settings: The study's settings.
        study: Its records, for the names of outputs and the sentinel values.
        stage: The known stage.
    """
    cheap = stage.function
    if not isinstance(cheap, Cheap):
        return stage
    reads, gives = study.inherited(stage.parents), study.layouts.get(stage.name)
    sentinels = tuple(StudyData(settings, study).sentinels.values.get(stage.name, ()))
    if not (reads or gives or sentinels) and study.width(stage.name) is not None:
        return stage
    plain = _Plain(cheap, reads, gives, sentinels)
    return replace(stage, function=Cheap(plain, cheap.vectorized))


@dataclass(frozen=True)
class _Plain:
    """Names the h that a `Cheap` function reads, and flattens what it returns.

    Sentinel values become NaN, so that the search does not take them for optima.
    """

    cheap: Cheap
    reads: Layout | None
    gives: Layout | None
    sentinels: tuple[float, ...]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_new_names(state, markers="sentinels"))

    def __call__(self, first: np.ndarray, *rest: np.ndarray) -> Any:
        named = first if self.reads is None else self.reads.for_child(first)
        result = self.cheap.function(named, *rest)
        if self._is_numbers_in_order(result):
            result = list(result.values())
        elif not isinstance(result, float) and labels_of(result) is not None:
            table = _read(result, len(first) if self.cheap.vectorized else None)
            result = aligned("Its result", table, self.gives, None)
        if self.sentinels:
            result = as_array("Its result", result)
            for sentinel in self.sentinels:
                is_hit = np.abs(result - sentinel) <= 2 * TOLERANCE * abs(sentinel)
                result[is_hit] = np.nan
        return result

    def _is_numbers_in_order(self, result: Any) -> bool:
        """The usual mapping needs no reader, which would cost more than the call."""
        return (
            isinstance(result, dict)
            and self.gives is not None
            and tuple(result) == self.gives.names
            and all(isinstance(value, float) for value in result.values())
        )


def _read(result: Any, n: int | None) -> Table:
    """Read the result of a call on one run, or with `n` of a vectorised call."""
    if n is None:
        return read_run("Its result", result)
    if labels_of(result) is None:
        result = as_array("Its result", result).reshape(n, -1)
    return read_runs("Its result", result, n)


def _call(settings: Settings, study: Study, run: Run, stage: Stage) -> Any:
    layout = study.inherited(stage.parents)
    function = with_matched_misfit(stage, layout).function
    arguments = list(stage_job(0, run, stage).arguments)
    if not isinstance(function, Cheap):
        return function(settings.space.tensor([np.concatenate(arguments)]))  # type: ignore[misc]
    if function.vectorized:
        arguments = [argument[None] for argument in arguments]
    if layout is not None:
        arguments[0] = layout.for_child(arguments[0])
    return function(*arguments)
