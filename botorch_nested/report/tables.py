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


class Row(NamedTuple):
    """A run: its number, a word for how it stands, and its values."""

    run: int
    state: str
    cells: list[str]


class Table(NamedTuple):
    headers: list[str]
    rows: list[Row]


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
    count, parts = subject.settings.objectives, _single_outputs(subject)

    def column_of(part: Part) -> tuple[str, list[str]]:
        values = data.outputs[part.stage][list(rows), part.start]
        return part.label, [labels.output(part.stage, part.start, v) for v in values]

    objectives = labels.parts[subject.settings.names[-1]][:count]
    columns = [column_of(part) for part in objectives]
    for column, name in enumerate(subject.settings.space.names):
        columns.append((name, [labels.value(column, data.X[r, column]) for r in rows]))
    if not brief:
        columns += [column_of(part) for part in parts if part not in objectives]
    states = run_states(subject)
    size = math.ceil(len(columns) / math.ceil(len(columns) / PAGE_COLUMNS))
    tables = []
    for start in range(0, len(columns), size):
        headers, values = zip(*columns[start : start + size], strict=True)
        lines = zip(rows, *values, strict=True)
        body = [Row(row, states[row], cells) for row, *cells in lines]
        tables.append(Table(list(map(labels.heading, headers)), body))
    return tables


def unlisted_outputs(subject: Subject) -> int:
    """Count the outputs that the tables leave out."""
    parts = [part for parts in subject.labels.parts.values() for part in parts]
    return sum(part.stop - part.start for part in parts) - len(_single_outputs(subject))


def run_states(subject: Subject) -> list[str]:
    """Return a word for each run: "best", "front", "infeasible", or its status."""
    goal = subject.goal
    states = np.array([run.status for run in subject.data.runs], object)
    states[subject.data.done] = "infeasible"
    states[goal.feasible] = "finished"
    if not goal.is_scalar:
        states[goal.best_rows] = "front"
    if len(goal.feasible) and subject.settings.seeks_best_run:
        states[goal.incumbent] = "best"
    runs = subject.data.runs
    return [
        f"{s}, outdated" if r.outdated else s for s, r in zip(states, runs, strict=True)
    ]


def _single_outputs(subject: Subject) -> list[Part]:
    *early, last = subject.settings.names
    parts = [part for name in (last, *early) for part in subject.labels.parts[name]]
    return [part for part in parts if part.is_single][:MOST_OUTPUTS]
