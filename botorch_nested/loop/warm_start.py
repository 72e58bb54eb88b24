"""Enters what `initial=` holds: earlier runs, or points to run first."""

from __future__ import annotations

import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.result import OptimizationResult
from botorch_nested.study.costs import cost_of
from botorch_nested.study.outputs import Table
from botorch_nested.study.recording.ledger import Ledger
from botorch_nested.study.recording.refresh import refresh_known_stages
from botorch_nested.study.recording.told import read_told
from botorch_nested.study.runs import Run, StageJob
from botorch_nested.study.space import Space, text_choices
from botorch_nested.study.tables import as_array, as_coordinates, as_points, labels_of


def warm_start(
    optimizer: NestedOptimizer, initial: Any, budget: float
) -> list[StageJob]:
    """Enter what a resumed study does not hold yet, and return the jobs to run.

    Args:
        optimizer: The study.
        initial: A result, `(X, H, Y)`, `(X, H)`, or `n x d` points to run.
        budget: The budget, which has to pay for those points.
    """
    with optimizer._ledger() as ledger:
        if isinstance(initial, OptimizationResult):
            _enter_result(ledger, initial)
        elif _has_outputs(initial, ledger.settings.space):
            _enter_tables(ledger, *initial)
        else:
            return _enter_points(ledger, initial, budget)
        messages = refresh_known_stages(ledger.settings, ledger.study)
    for message in messages:
        warnings.warn(message, stacklevel=3)
    return []


def _has_outputs(initial: Any, space: Space) -> bool:
    """Tell `(X, H, Y)` and `(X, H)` from three points or two."""
    if not isinstance(initial, list | tuple) or len(initial) not in (2, 3):
        return False
    if (labels := labels_of(initial)) is not None:
        return not set(labels) & set(space.names)
    if not all(_is_one_point(item, space) for item in initial):
        return True
    if isinstance(initial, tuple) and labels_of(initial[-1]) is None:
        raise ValueError(
            f"initial is {initial!r:.200}, which could be {len(initial)} points or one "
            "run with its outputs. Put points in a list, or write the run as "
            "([x], [h], [y])."
        )
    return False


def _is_one_point(item: Any, space: Space) -> bool:
    if (labels := labels_of(item)) is not None:
        return set(space.names) <= set(labels)
    try:
        values = as_coordinates("initial", item, space)
    except ValueError:
        return False
    return item is not None and values.ndim < 2 and values.size == space.dim


def _enter_points(ledger: Ledger, X: Any, budget: float) -> list[StageJob]:
    settings, space = ledger.settings, ledger.settings.space
    labels = [str(label) for label in labels_of(X) or ()]
    others = [label for label in labels if label not in space.names]
    if others and len(others) < len(labels):
        raise ValueError(
            f"initial has {others!s:.200} beside the variables. Pass (X, H, Y) if "
            "these are results, or the variables alone to have the points run."
        )
    points = as_points("initial", X, space)
    for row, x in enumerate(points):
        if fault := settings.input_constraints.why_disallowed(x):
            raise ValueError(
                f"Row {row} of initial {fault}, so it cannot be run. Correct the "
                "row, drop it, or change the problem to allow it."
            )
    if cost_of(settings, points) > budget * (1 + 1e-9):
        raise ValueError(
            f"initial has {len(points)} points to run, which a budget of {budget} "
            "cannot pay for. Raise it, or give fewer."
        )
    jobs = map(ledger.start, points[_not_yet_held(ledger, points)])
    return [job for job in jobs if job is not None]


def _enter_tables(ledger: Ledger, X: Any, H: Any, Y: Any = None) -> None:
    if H is None and Y is None:
        raise ValueError("initial has neither H nor Y. To run points, pass X alone.")
    told = read_told(ledger.settings, ledger.study, X, H, Y)
    fresh = _not_yet_held(ledger, told.points)
    tables = {name: Table(table[fresh]) for name, table in told.outputs.items()}
    last = tables.pop(ledger.settings.names[-1]) if Y is not None else None
    ledger.enter(told.points[fresh], tables, last)


def _enter_result(ledger: Ledger, result: OptimizationResult) -> None:
    settings = ledger.settings
    points = _points_of(result, settings.space)
    # Only the last stage may go by another name, since nothing reads it.
    stages = dict(zip(result.outputs, result.outputs, strict=True))
    stages[list(stages)[-1]] = settings.names[-1]
    for name, parts in (result._study.fingerprints if result._study else {}).items():
        ledger.study.fingerprints.setdefault(stages[name], parts)
    for row in _not_yet_held(ledger, points):
        run = result.runs[row]
        if run.status == "paused":
            continue
        H = {
            stages[name]: Table(np.array([values]), result._layouts.get(name))
            for name, values in run.outputs.items()
        }
        noise = {stages[name]: [values] for name, values in run.noise.items()}
        told = read_told(settings, ledger.study, points[row, None], H, None, noise)
        marks = {stages[name]: parts for name, parts in run.outdated.items()}
        blank = Run((), "paused", outdated=marks)
        if run.status == "failed":
            blank = replace(blank, status="failed", reason=run.reason)
        ledger.add(blank, told, 0)


def _points_of(result: OptimizationResult, space: Space) -> np.ndarray:
    X = as_array("initial", result.X).astype(object)
    # The categories may be listed in another order now.
    for name, categories in text_choices(result._choices).items():
        column = result.names.index(name)
        X[:, column] = [categories[position] for position in X[:, column]]
    has_names = result.names != [f"x{column}" for column in range(X.shape[1])]
    if not (has_names and space.is_named):
        return as_points("initial", X, space)
    if set(result.names) != set(space.names):
        raise ValueError(
            f"initial has the variables {result.names}, not {space.names}. Pass "
            "(X, H, Y), with a column of X for each of the new variables."
        )
    return as_points("initial", dict(zip(result.names, X.T, strict=True)), space)


def _not_yet_held(ledger: Ledger, points: np.ndarray) -> list[int]:
    """Return the rows of `n x d` points that an earlier call has not entered."""
    # Free inputs have been moved since.
    fixed = ~ledger.settings.free_columns
    held = Counter(tuple(np.array(run.x)[fixed]) for run in ledger.runs)
    rows = []
    for row, x in enumerate(map(tuple, points[:, fixed])):
        held[x] -= 1
        if held[x] < 0:
            rows.append(row)
    return rows
