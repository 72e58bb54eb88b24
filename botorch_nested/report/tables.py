"""Tables of runs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from botorch_nested.report.labels import Part
from botorch_nested.report.subject import Subject

# More columns than this do not fit on paper, and go on in a further table.
PAGE_COLUMNS = 9
MOST_OUTPUTS = 18
# A longer table is folded away, and the best few runs are listed before it.
LONG_TABLE, BEST_RUNS = 60, 10


class Row(NamedTuple):
    """A run: its number, a word for how it stands, and its values."""

    run: int
    state: str
    cells: list[str]


class Table(NamedTuple):
    headers: list[str]
    rows: list[Row]
    is_long: bool


def run_tables(
    subject: Subject, rows: Sequence[int], brief: bool = False
) -> list[Table]:
    """List runs in tables that each fit a page.

    Args:
        subject: The study.
        rows: The runs to list.
        brief: Whether to show only the objectives and the inputs.
    """
    if not rows:
        return []
    data, labels = subject.data, subject.labels

    def column_of(part: Part) -> tuple[str, list[str]]:
        values = data.outputs[part.stage][list(rows), part.start]
        return part.label, [labels.output(part.stage, part.start, v) for v in values]

    objectives = labels.objective_parts
    columns = [column_of(part) for part in objectives]
    for column, name in enumerate(subject.settings.space.names):
        columns.append((name, [labels.value(column, data.X[r, column]) for r in rows]))
    if not brief:
        others = [part for part in _single_outputs(subject) if part not in objectives]
        columns += map(column_of, others)
    states = run_states(subject)
    size = math.ceil(len(columns) / math.ceil(len(columns) / PAGE_COLUMNS))
    tables, is_long = [], len(rows) > LONG_TABLE
    for start in range(0, len(columns), size):
        headers, values = zip(*columns[start : start + size], strict=True)
        lines = zip(rows, *values, strict=True)
        body = [Row(row, states[row], cells) for row, *cells in lines]
        tables.append(Table(list(map(labels.heading, headers)), body, is_long))
    return tables


def best_tables(subject: Subject) -> list[Table]:
    """List the best few runs of a long search for one."""
    goal, is_long = subject.goal, len(subject.data.runs) > LONG_TABLE
    if not (is_long and goal.is_scalar and subject.settings.seeks_best_run):
        return []
    return run_tables(subject, goal.judged_ranking[:BEST_RUNS].tolist())


def unlisted_outputs(subject: Subject) -> int:
    """Count the outputs that the tables leave out."""
    width = sum(part.stop - part.start for part in subject.labels.all_parts)
    return width - len(_single_outputs(subject))


def run_states(subject: Subject) -> list[str]:
    """Return a word for each run: "best", "front", "infeasible", or its status."""
    goal, runs = subject.goal, subject.data.runs
    states = np.array([run.status for run in runs], object)
    states[subject.data.done] = "infeasible"
    states[goal.feasible] = states[states == "done"] = "finished"
    if not goal.is_scalar:
        states[goal.best_rows] = "front"
    if len(goal.feasible) and subject.settings.seeks_best_run:
        states[goal.incumbent] = "best"
    states[[bool(run.outdated) for run in runs]] += ", outdated"
    return states.tolist()


def _single_outputs(subject: Subject) -> list[Part]:
    return [part for part in subject.labels.all_parts if part.is_single][:MOST_OUTPUTS]
