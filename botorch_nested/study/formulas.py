"""Computes the known stages of a run: its PyTorch, `Cheap` and `Misfit` functions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.known import Cheap, Misfit
from botorch_nested.study.runs import Run, StageJob, Study
from botorch_nested.study.settings import Settings
from botorch_nested.study.tables import as_array, as_rows


def stage_job(position: int, run: Run, stage: Stage) -> StageJob:
    """Return what a stage of a run is to be called with."""
    parents = [run.outputs[parent] for parent in stage.parents]
    h = np.concatenate(parents) if parents else None
    return StageJob(position, stage.name, np.array(run.x)[list(stage.inputs)], h)


def with_known_stage(settings: Settings, study: Study, run: Run, stage: Stage) -> Run:
    """Return the run with one more stage's outputs, or failed with the reason."""
    try:
        result = _call(settings, stage, stage_job(0, run, stage).arguments)
        values = as_array("Its result", result).ravel()
        row = as_rows("Its result", values, 1, study.width(stage.name))[0]
    except Exception as error:
        reason = f"Stage {stage.name!r}: {type(error).__name__}: {error}"
        return replace(run, status="failed", reason=reason)
    return replace(run, outputs={**run.outputs, stage.name: tuple(row.tolist())})


def check_misfits(settings: Settings, study: Study) -> None:
    """Stop a study whose measurements do not match the outputs, as soon as it shows."""
    for stage in settings.stages:
        widths = [study.width(parent) or 0 for parent in stage.parents]
        if isinstance(stage.function, Misfit) and all(widths):
            stage.function.check_width(sum(widths))


def on_plain_arrays(settings: Settings, study: Study, stage: Stage) -> Stage:
    """Return a known stage as models call it, on predicted outputs of its parents."""
    return stage


def _call(settings: Settings, stage: Stage, arguments: tuple[np.ndarray, ...]) -> Any:
    function = stage.function
    if not isinstance(function, Cheap):
        return function(settings.space.tensor([np.concatenate(arguments)]))  # type: ignore[misc]
    if function.vectorized:
        return function(*(argument[None] for argument in arguments))
    return function(*arguments)
