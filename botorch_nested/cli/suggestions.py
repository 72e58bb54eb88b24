"""Does the work of `botorch-nested suggest`."""

from __future__ import annotations

import argparse
import io
import sys
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from botorch_nested.checks import ConflictingRunsWarning
from botorch_nested.cli.cells import FAILED, as_text, read_numbers
from botorch_nested.cli.sheets import header_key, read_table
from botorch_nested.cli.statements import (
    constraints_on,
    stated_variables,
    with_positions,
)
from botorch_nested.extras import require
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.replay import Record, design_size, replay
from botorch_nested.options import StudyOptions, declared
from botorch_nested.study.constraints.sampling import every_point
from botorch_nested.study.space import Space
from botorch_nested.study.tables import as_points
from botorch_nested.study.variables.kinds import Choice, Variable

if TYPE_CHECKING:
    import pandas as pd
    from torch import Tensor

_CONFLICT = "Runs with equal inputs differ. Pass --noisy, or correct them."


def print_suggestions(options: argparse.Namespace) -> None:
    inputs = list(dict.fromkeys([*options.inputs, *options.outer_inputs]))
    objectives = options.objective
    results = [*options.intermediates, *objectives]
    keys = list(map(header_key, inputs + results))
    if repeated := [
        name for name in inputs + results if keys.count(header_key(name)) > 1
    ]:
        raise ValueError(
            f"The column {repeated[0]!r} is named twice. Give it one role."
        )
    table = read_table(options.runs, inputs + results, options.encoding, options.sheet)
    stated = stated_variables(options.bounds, options.choices, inputs)
    records = _records(
        with_positions(table, stated), inputs, results, options.decimal, len(objectives)
    )
    pool = candidates = None
    if options.candidates:
        pool = read_table(options.candidates, inputs, options.encoding, options.sheet)
        candidates = np.array(
            [
                record.x
                for record in _records(
                    with_positions(pool, stated), inputs, [], options.decimal
                )
            ]
        )
        if not len(candidates):
            raise ValueError(f"{options.candidates} has no rows. Add the candidates.")
    bounds = _bounds(stated, inputs, candidates, records)
    for line, record in zip(table.index, records, strict=True):
        as_points(f"Line {line} of {options.runs}", record.x, Space(bounds), one=True)
    optimizer = NestedOptimizer(
        bounds,
        options.inputs,
        options.outer_inputs,
        maximize=_directions(options),
        candidates=candidates,
        constraints=constraints_on(
            options.constraints,
            Space(bounds),
            options.intermediates,
            objectives,
        ),
        noise="learn" if options.noisy else None,
        **_passed_on(options),
    )
    n_init = design_size(optimizer)
    q = options.q
    if q is None:
        allowed = optimizer._settings.candidates
        if allowed is None:
            allowed = every_point(optimizer._settings.input_constraints)
        distinct = n_init if allowed is None else len(np.unique(allowed, axis=0))
        q = 1 if records else min(n_init, distinct)
    X = _ask(optimizer, records, q)
    if len(X) and 0 < len(records) < n_init:
        warnings.warn(
            f"The initial design goes on until {n_init} runs; see --n-init.",
            stacklevel=1,
        )

    output = require("pandas", "tables").DataFrame(X.numpy() + 0.0, columns=inputs)
    for name, labels in Space(bounds).categories.items():
        output[name] = output[name].map(labels).map(as_text)
    if pool is not None:
        rows = [np.abs(candidates - x).sum(-1).argmin() for x in X.numpy()]
        output = output.join(_labels(pool.iloc[rows], keys))
    predicted = np.full((3, len(X), len(objectives)), np.nan)
    if len(X) and sum(run.status == "done" for run in optimizer.runs) >= 3:
        predicted = np.reshape(
            [t.numpy() for t in optimizer.predict(X)], predicted.shape
        )
    for name, columns in zip(objectives, predicted.transpose(2, 0, 1), strict=True):
        for suffix, values in zip(
            ("predicted", "low95", "high95"), columns, strict=True
        ):
            output[f"{name}_{suffix}"] = [float(f"{value:.10g}") for value in values]
    output.columns = output.columns.map(as_text)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    output.to_csv(sys.stdout, index=False, float_format="%.15g", lineterminator="\n")


def _passed_on(options: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that were given and go to the optimizer as they are."""
    return {
        name: getattr(options, name)
        for name, option in declared(StudyOptions).items()
        if isinstance(option.flag, Mapping) and getattr(options, name) is not None
    }


def _directions(options: argparse.Namespace) -> list[bool]:
    keys = list(map(header_key, options.objective))
    if unknown := [name for name in options.larger if header_key(name) not in keys]:
        raise ValueError(
            f"--larger {unknown[0]} is no objective. Use one of {options.objective}."
        )
    larger = list(map(header_key, options.larger))
    return [options.maximize or key in larger for key in keys]


def _ask(optimizer: NestedOptimizer, records: list[Record], q: int) -> Tensor:
    """Return `q x d` new points, or none if it is time to stop.

    Each of the loop's warnings is passed on once.
    """
    with warnings.catch_warnings(record=True, action="always") as caught:
        stop = replay(optimizer, records)._due_stop(counts_told=True)
        X = optimizer.pending[:0] if stop else optimizer.ask(q)
    notes: dict[str, type[Warning]] = {}
    if stop is not None:
        notes[f"{stop.message} Leave out --{stop.reason} to go on."] = UserWarning
    for note in caught or []:
        is_conflict = issubclass(note.category, ConflictingRunsWarning)
        notes[_CONFLICT if is_conflict else str(note.message)] = note.category
    for text, category in notes.items():
        warnings.warn(text, category, stacklevel=1)
    return X


def _records(
    table: pd.DataFrame,
    inputs: list[str],
    results: list[str],
    decimal: str | None,
    objectives: int = 1,
) -> list[Record]:
    records = []
    for line, cells in read_numbers(table, inputs + results, decimal).items():
        where = f"Line {line} of {table.attrs['path']}"
        numbers = [cell for cell in cells if isinstance(cell, float)]
        known = [isinstance(cell, float) for cell in cells]
        d, failed = len(inputs), FAILED in cells
        if not all(known[:d]):
            raise ValueError(
                f"{where} has no number under {inputs[known.index(False)]!r}. Every "
                "row needs all its inputs: fill it in, or delete the row."
            )
        first_objective = len(cells) - objectives
        if any(known[first_objective:]) and not all(known) and not failed:
            raise ValueError(
                f"{where} has an objective but no "
                f"{(inputs + results)[known.index(False)]!r}. Fill it in, or write "
                f"{FAILED} there."
            )
        has_h = results and all(known[:first_objective])
        h = numbers[d:first_objective] if has_h else None
        y = numbers[first_objective:] if all(known) else None
        records.append(Record(numbers[:d], h, y, failed))
    return records


def _bounds(
    stated: dict[str, Variable | Choice],
    inputs: list[str],
    candidates: np.ndarray | None,
    records: list[Record],
) -> dict[str, Variable | Choice]:
    """Return every input's variable; one not stated spans the candidates and runs."""
    bounds = dict(stated)
    for column, name in enumerate(inputs):
        if name not in bounds:
            if candidates is None:
                raise ValueError(
                    f"{name!r} has no bounds. Pass --bounds {name}=LOW:HIGH, or "
                    "--candidates."
                )
            values = [*candidates[:, column], *(record.x[column] for record in records)]
            bottom, top = min(values), max(values)
            bounds[name] = Variable(bottom, top if top > bottom else top + 1 + abs(top))
    return {name: bounds[name] for name in inputs}


def _labels(chosen: pd.DataFrame, used: list[str]) -> pd.DataFrame:
    """Return the chosen candidates' other columns, such as their names."""
    keys = list(map(header_key, chosen.columns))
    labels = chosen.iloc[
        :, [i for i, key in enumerate(keys) if key and key not in used]
    ]
    guess = chosen.attrs.get("guessed_encoding")
    if guess and not labels.to_csv().isascii():
        warnings.warn(
            f"The candidates were read as {guess}. Pass --encoding if that is wrong.",
            stacklevel=1,
        )
    return labels.map(as_text).reset_index(drop=True)
