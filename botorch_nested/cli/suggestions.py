"""Does the work of `botorch-nested suggest`."""

from __future__ import annotations

import argparse
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_nested.checks import ConflictingRunsWarning
from botorch_nested.cli.flags import parse_constraints, parse_variables
from botorch_nested.cli.spreadsheets import print_table
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.replay import Record, replay
from botorch_nested.options import StudyOptions, declared
from botorch_nested.programs.reading.cells import name_key
from botorch_nested.programs.reading.files import DataFile
from botorch_nested.programs.reading.tables import FAILED, Table, TableReader
from botorch_nested.programs.reading.workbooks import original_text
from botorch_nested.study.constraints.sampling import every_point
from botorch_nested.study.space import Space
from botorch_nested.study.tables import as_points
from botorch_nested.study.variables.kinds import Choice, Variable

_CONFLICT = "Runs with equal inputs differ. Pass --noisy, or correct them."


def print_suggestions(options: argparse.Namespace) -> None:
    """Print the next runs as CSV.

    Args:
        options: The flags of `suggest`.
    """
    inputs = list(dict.fromkeys([*options.inputs, *options.outer_inputs]))
    results = [*options.intermediates, *options.objective]
    keys = list(map(name_key, inputs + results))
    if twice := [name for name in inputs + results if keys.count(name_key(name)) > 1]:
        raise ValueError(f"The column {twice[0]!r} is named twice. Give it one role.")
    if not options.runs.exists():
        raise ValueError(
            f"There is no file {options.runs}. Check the name; to start with no runs, "
            "give an empty file."
        )
    stated = parse_variables(options, inputs)
    runs = read_sheet(options.runs, inputs, results, stated, options)[1].values
    pool = []
    if options.candidates:
        file, table = read_sheet(options.candidates, inputs, [], stated, options)
        if not (pool := list(table.values.values())):
            raise ValueError(f"{options.candidates} has no rows. Add the candidates.")
    spanned = pool and [*pool, *runs.values()]
    bounds = {name: stated.get(name) or _spanning(name, spanned) for name in inputs}
    space = Space(bounds)
    records = [_record(line, row, space, options) for line, row in runs.items()]
    candidates = np.array([_point(row, space) for row in pool])
    optimizer = NestedOptimizer(
        bounds,
        options.inputs,
        options.outer_inputs,
        maximize=_directions(options),
        candidates=candidates if pool else None,
        constraints=parse_constraints(options, space),
        noise="learn" if options.noisy else None,
        **_study_options(options),
    )
    X = _ask(optimizer, records, options.q)
    output = pd.DataFrame(space.named(X.numpy() + 0.0))
    if pool:
        chosen = [np.abs(candidates - x).sum(-1).argmin() for x in X.numpy()]
        output = output.join(_other_columns(file, table, chosen, keys))
    output = output.assign(**_predictions(optimizer, X, options.objective))
    print_table(output, "%.15g")


def read_sheet(
    path: Path,
    inputs: list[str],
    results: list[str],
    variables: Mapping[str, Variable | Choice],
    options: argparse.Namespace,
) -> tuple[DataFile, Table]:
    """Read a table of runs or candidates.

    Args:
        path: The file.
        inputs: The columns in which every row needs a value.
        results: The other columns to read.
        variables: The variables that the flags state.
        options: The flags.
    """
    columns = inputs + results
    reader = TableReader(columns, variables, (), options.decimal, is_strict=True)
    file = DataFile(path, options.sheet, options.encoding)
    with file.text(reader.required, reader.words) as text:
        table = reader.read(text)
        for line, row in table.values.items():
            if empty := [name for name in inputs if not _is_known(row[name])]:
                raise ValueError(
                    f"line {line} has no value under {empty[0]!r}. Every row needs all "
                    "its inputs: fill it in, or delete the row"
                )
    return file, table


def _is_known(value: Any) -> bool:
    return isinstance(value, str) or (value is not None and math.isfinite(value))


def _point(row: Mapping[str, Any], space: Space) -> list[float]:
    return [space.encode(name, row[name]) for name in space.names]


def _record(
    line: int, row: Mapping[str, Any], space: Space, options: argparse.Namespace
) -> Record:
    """Return the run in a row, which may be pending or failed."""
    where, x = f"Line {line} of {options.runs}", _point(row, space)
    as_points(where, x, space, one=True)
    missing = [name for name, value in row.items() if not _is_known(value)]
    failed = any(row[name] is not None for name in missing)
    if missing and not failed and not set(options.objective) <= set(missing):
        raise ValueError(
            f"{where} has an objective but no {missing[0]!r}. Fill it in, or write "
            f"{FAILED} there."
        )
    h = [row[name] for name in options.intermediates]
    y = None if missing else [row[name] for name in options.objective]
    return Record(x, h if all(map(_is_known, h)) else None, y, failed)


def _spanning(name: str, rows: list[dict[str, Any]]) -> Variable:
    """Return bounds for an input that has none, from the candidates and the runs."""
    if not rows:
        raise ValueError(
            f"{name!r} has no bounds. Pass --bounds {name}=LOW:HIGH, or --candidates."
        )
    low, high = min(row[name] for row in rows), max(row[name] for row in rows)
    return Variable(low, high if high > low else high + 1 + abs(high))


def _study_options(options: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that were given and go to the optimizer as they are."""
    return {
        name: getattr(options, name)
        for name, option in declared(StudyOptions).items()
        if isinstance(option.flag, Mapping) and getattr(options, name) is not None
    }


def _directions(options: argparse.Namespace) -> list[bool]:
    keys = list(map(name_key, options.objective))
    if unknown := [name for name in options.larger if name_key(name) not in keys]:
        raise ValueError(
            f"--larger {unknown[0]} is no objective. Use one of {options.objective}."
        )
    return [options.maximize or key in map(name_key, options.larger) for key in keys]


def _ask(optimizer: NestedOptimizer, records: list[Record], q: int | None) -> Tensor:
    """Return `q x d` new points, or none if a stopping rule is met.

    Each of the loop's warnings is passed on once.
    """
    n_init, settings = optimizer._settings.n_init, optimizer._settings
    if q is None and not records:
        allowed = settings.candidates
        if allowed is None:
            allowed = every_point(settings.input_constraints)
        q = n_init if allowed is None else min(n_init, len(np.unique(allowed, axis=0)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        stop = replay(optimizer, records)._due_stop(counts_told=True)
        X = optimizer.pending[:0] if stop else optimizer.ask(1 if q is None else q)
    notes: dict[str, type[Warning]] = {}
    if stop is not None:
        notes[f"{stop.message} Leave out --{stop.reason} to go on."] = UserWarning
    for note in caught or []:
        is_conflict = issubclass(note.category, ConflictingRunsWarning)
        notes[_CONFLICT if is_conflict else str(note.message)] = note.category
    if len(X) and 0 < len(records) < n_init:
        text = f"The initial design goes on until {n_init} runs; see --n-init."
        notes[text] = UserWarning
    for text, category in notes.items():
        warnings.warn(text, category, stacklevel=1)
    return X


def _predictions(
    optimizer: NestedOptimizer, X: Tensor, objectives: list[str]
) -> dict[str, list[float]]:
    """Return each objective's columns of predictions.

    They are NaN until three true runs are done, and one at the point's own level.
    """
    data, space = optimizer._goal().data, optimizer._settings.space
    table = np.full((3, len(X), len(objectives)), np.nan)
    levels = space.level_of(data.X[data.having("done")])
    is_known = np.isin(space.level_of(X.numpy()), levels)
    if is_known.any() and data.done.sum() >= 3:
        predicted = [t.numpy() for t in optimizer.predict(X.numpy()[is_known])]
        table[:, is_known] = np.reshape(predicted, (3, -1, len(objectives)))
    return {
        f"{name}_{suffix}": [float(f"{value:.10g}") for value in table[row, :, column]]
        for column, name in enumerate(objectives)
        for row, suffix in enumerate(["predicted", "low95", "high95"])
    }


def _other_columns(
    file: DataFile, table: Table, rows: list[int], used: list[str]
) -> pd.DataFrame:
    """Return some candidates' text in the columns whose keys are not `used`."""
    skipped = ("", *used)
    kept = [k for k, name in enumerate(table.header) if name_key(name) not in skipped]
    lines = list(table.rows)
    cells = [[original_text(table.cell(lines[row], k)) for k in kept] for row in rows]
    frame = pd.DataFrame(cells, columns=[original_text(table.header[k]) for k in kept])
    text, guess = frame.to_csv(), file.guessed_encoding
    if "\ufffd" in text or (guess and not text.isascii()):
        warnings.warn(
            f"The candidates were read as {guess or file.encoding or 'Unicode'}. Pass "
            "the right --encoding if their letters look wrong.",
            stacklevel=1,
        )
    return frame
