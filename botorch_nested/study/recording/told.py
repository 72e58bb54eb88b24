"""Sorts the arguments of `tell` and its relatives by stage, and checks them."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.known import Cheap, Misfit
from botorch_nested.study.constraints.outputs import ANY_STAGE
from botorch_nested.study.names import Layout
from botorch_nested.study.outputs import (
    aligned,
    matches_by_position_only,
    read_run,
    read_runs,
    read_variances,
)
from botorch_nested.study.runs import StageRun, Study, usable
from botorch_nested.study.settings import Settings
from botorch_nested.study.tables import as_points, in_order_of, is_records


class Told(NamedTuple):
    """`n x d` points, with their `n x m` outputs and known variances by stage."""

    points: np.ndarray
    outputs: dict[str, np.ndarray]
    variances: dict[str, np.ndarray]

    def only(self, stages: Collection[str]) -> Told:
        """Return what was told of some stages."""
        return Told(self.points, {name: self.outputs[name] for name in stages}, {})


def needs_names(settings: Settings, stage: str) -> bool:
    """Whether a constraint or a known stage counts on which output is which."""
    named = {c.stage for c in settings.constrained_outputs if isinstance(c.index, str)}
    return bool(named & {stage, ANY_STAGE}) or any(
        stage in child.parents and isinstance(child.function, Cheap | Misfit)
        for child in settings.stages
    )


def read_told(
    settings: Settings, study: Study, X: Any, H: Any, Y: Any, noise: Any = None
) -> Told:
    """Read runs for a study, which takes on any new names of outputs.

    Args:
        settings: The study's settings.
        study: Its records.
        X: `n x d` points.
        H: Their intermediate outputs, as in `tell`, or None.
        Y: Their last stage's outputs, or None.
        noise: The outputs' variances, by stage.
    """
    points = as_points("X", X, settings.space)
    given = _by_stage(settings, study, H)
    if Y is not None:
        given[settings.names[-1]] = "Y", Y
    may_be_noisy = [name for name in settings.simulated if name in given]
    noise = {} if noise is None else noise
    if not isinstance(noise, Mapping) or not set(noise) <= set(may_be_noisy):
        raise ValueError(
            f"noise is {noise!r:.200}. Map simulated stages whose outputs are told in "
            f"this call, here {may_be_noisy}, to their variances."
        )
    told = Told(points, {}, {})
    for stage, (name, values) in given.items():
        table = read_runs(name, in_order_of(X, name, values), len(points))
        is_strict = needs_names(settings, stage)
        told.outputs[stage] = study.admit(stage, name, table, is_strict)
        if stage in noise:
            name = f"noise[{stage!r}]"
            variances = in_order_of(X, name, noise[stage])
            layout = study.layouts.get(stage, table.layout)
            told.variances[stage] = read_variances(name, variances, table, layout)
    return told


def read_stage_runs(
    settings: Settings, study: Study, name: str, inputs: Any, outputs: Any
) -> list[StageRun]:
    """Read runs of one stage alone.

    Args:
        settings: The study's settings.
        study: Its records.
        name: The stage's name.
        inputs: `n x k` inputs: its parents' outputs, then its variables.
        outputs: Their `n x m` outputs.
    """
    if name not in settings.names:
        raise ValueError(f"There is no stage {name!r}. Use one of {settings.names}.")
    stage = settings.stages[settings.names.index(name)]
    if None in map(study.width, stage.parents):
        raise ValueError(
            f"The parents of stage {name!r} have no runs yet, so its inputs cannot be "
            "checked. Tell a run of them first."
        )
    Z = _stage_inputs(settings, study, stage, inputs)
    table = read_runs("outputs", in_order_of(inputs, "outputs", outputs), len(Z))
    Y = study.admit(name, "outputs", table, needs_names(settings, name))
    own = Z[:, Z.shape[1] - len(stage.inputs) :]
    as_points("inputs", settings.space.embed(own, list(stage.inputs)), settings.space)
    for row, values in enumerate(np.hstack([Z, Y])):
        if not usable(values):
            raise ValueError(f"Row {row} holds NaN, inf or over 1e100. Drop it.")
    rows = zip(Z.tolist(), Y.tolist(), strict=True)
    return [StageRun(name, tuple(z), tuple(y)) for z, y in rows]


def _stage_inputs(
    settings: Settings, study: Study, stage: Stage, inputs: Any
) -> np.ndarray:
    """Return `n x k` inputs of a stage: its parents' outputs, then its variables."""
    variables = tuple(settings.space.names[column] for column in stage.inputs)
    parents = Layout.joined({name: study.layout(name) for name in stage.parents})
    shapes = (*parents.shapes, *[()] * len(variables))
    layout = Layout((*parents.names, *variables), shapes)
    if is_records(inputs) or np.ndim(inputs) > 1:
        n = len(inputs)
    else:
        n = max(read_run("inputs", inputs).values.size // layout.width, 1)
    table = read_runs("inputs", inputs, n)
    if table.layout is None or set(table.layout.labels) == set(layout.labels):
        return aligned("inputs", table, layout, layout.width)
    if study.inherited(stage.parents) is not None:
        is_strict = any(needs_names(settings, parent) for parent in stage.parents)
        is_strict |= parents.is_mapping
        if is_strict or not matches_by_position_only(table, layout):
            return aligned("inputs", table, layout, layout.width)
        warnings.warn(
            f"inputs has the labels {table.layout.labels!s:.200}, so the outputs "
            f"{parents.labels!s:.200} are read from it by position. Rename them, or "
            "pass plain numbers.",
            stacklevel=5,
        )
    # The parents' outputs have no names to go by, but the variables may.
    own = [column for name in variables for column in table.layout.columns(name)]
    values = aligned("inputs", table, None, layout.width)
    if len(own) < len(variables):
        return values
    return np.hstack([np.delete(values, own, 1), values[:, own]])


def _by_stage(settings: Settings, study: Study, H: Any) -> dict[str, tuple[str, Any]]:
    """Split H into each stage's part, with what to call that in an error."""
    if H is None:
        return {}
    simulated = [s.name for s in settings.stages[:-1] if s.function is None]
    if isinstance(H, Mapping):
        unknown = [key for key in H if key not in settings.names]
        layout = study.layouts.get(simulated[0]) if simulated else None
        has_its_names = layout is not None and set(H) == set(layout.names)
        if layout is not None and not layout.is_mapping and list(H) == simulated:
            has_its_names = False  # A table's one column may have its stage's name.
        names_no_stage = bool(H) and len(unknown) == len(H)
        is_by_stage = len(simulated) != 1 or not (has_its_names or names_no_stage)
        if is_by_stage and unknown:
            raise ValueError(f"H names no stage {unknown[0]!r}. Use {settings.names}.")
        if is_by_stage:
            return {name: (f"H[{name!r}]", values) for name, values in H.items()}
    if len(simulated) != 1:
        raise ValueError(f"H must map each of the stages {simulated} to its outputs.")
    return {simulated[0]: ("H", H)}
