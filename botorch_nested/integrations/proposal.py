"""Finds a host's next trial from its earlier ones, and keeps no state.

A host's search space can change between trials. Every trial that still has a place in
it is used, and the user hears of each result that has not.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from botorch_nested.integrations.axes import Axis, Interval, is_number
from botorch_nested.integrations.problem import (
    HostTrial,
    Notes,
    Params,
    Problem,
    stage_names,
)
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.replay import Record, design_size, replay
from botorch_nested.loop.stopping import Stop
from botorch_nested.study.constraints.reading import as_list
from botorch_nested.study.space import Space
from botorch_nested.study.variables.kinds import Variable

_SLICE_CANDIDATES = 1024
# Positive values that span more than this ratio are modelled on a log scale.
_LOG_RATIO = 100


def propose(
    problem: Problem, trials: Sequence[HostTrial], notes: Notes, skip: int = 0
) -> Params:
    """Return the next trial's parameters, after leaving `skip` points to others."""
    if problem.axes.keys() <= problem.held.keys():
        return dict(problem.held)
    usable, unusable = _split_off_incomplete(trials, notes)
    optimizer, axes, held = _replayed(
        problem.never_stopping(), usable, len(trials), notes
    )
    if skip:
        optimizer.ask(skip)
    taken = [_point(trial.params, axes, held) for trial in unusable]
    x = _ask_for_other_than(optimizer, [point for point in taken if point is not None])
    pairs = zip(axes.items(), x, strict=True)
    return {
        name: axis.to_value(number) for (name, axis), number in pairs
    } | problem.held


def due_stop(
    problem: Problem, trials: Sequence[HostTrial], notes: Notes
) -> Stop | None:
    """Return why the host is to start no more trials, if so."""
    if not problem.can_stop or problem.axes.keys() <= problem.held.keys():
        return None
    usable, _ = _split_off_incomplete(trials, notes)
    optimizer, *_ = _replayed(problem, usable, len(trials), notes)
    return optimizer._due_stop(counts_told=True)


def _replayed(
    problem: Problem, trials: Sequence[HostTrial], step: int, notes: Notes
) -> tuple[NestedOptimizer, dict[str, Axis], Params]:
    """Return an optimizer that knows the trials, its axes, and the values it holds."""
    held = problem.held
    if problem.has_rules:
        axes, keeping = problem.stated_for_rules()
        constraints = [*as_list(problem.options["constraints"]), *keeping]
        optimizer = problem.optimizer(axes, constraints=constraints)
        records = _records(trials, axes, held, problem.options, notes)
        return replay(optimizer, records), axes, held
    if problem.needs_every_column:
        # Held ones are only set afterwards.
        held = {name: value for name, value in held.items() if name not in problem.axes}
    axes = {name: axis for name, axis in problem.axes.items() if name not in held}
    optimizer = problem.optimizer(axes)
    if borrowed := _borrowed_axes(held, trials, design_size(optimizer)):
        axes |= borrowed
        candidates = _slice(axes, held, problem.options.get("seed", 0), step)
        optimizer = problem.optimizer(axes, candidates=candidates)
    records = _records(trials, axes, held, problem.options, notes)
    return replay(optimizer, records), axes, held


def _split_off_incomplete(
    trials: Sequence[HostTrial], notes: Notes
) -> tuple[list[HostTrial], list[HostTrial]]:
    """Return the trials to learn from, and those that are only not to be repeated.

    Once results come in whole, a proposal that gives a part has failed. To leave it
    out would send the search back there for ever.
    """
    usable, unusable, remarks = [], [], defaultdict(list)
    results_are_whole = False
    for trial in trials:
        if not trial.lacks:
            usable.append(trial)
            results_are_whole |= trial.y is not None
        elif trial.is_ours and results_are_whole:
            usable.append(replace(trial, failed=True))
            remarks[f"counted as failed, for lack of {trial.lacks}."].append(
                trial.number
            )
        else:
            unusable.append(trial)
            remarks[f"not modelled, for lack of {trial.lacks}."].append(trial.number)
    for remark, numbers in remarks.items():
        notes.warn_of_trials(numbers, f"{remark} Report it in every trial.")
    return usable, unusable


def _borrowed_axes(
    held: Params, trials: Sequence[HostTrial], enough: int
) -> dict[str, Axis]:
    """Return axes for the held numbers that earlier trials varied.

    They let those trials guide the search, until `enough` have the held values.
    """
    done = [trial.params for trial in trials if trial.y is not None]
    if sum(_has_values(params, held) for params in done) >= enough:
        return {}
    axes: dict[str, Axis] = {}
    for name, value in held.items():
        seen = [params[name] for params in done if is_number(params.get(name))]
        if is_number(value) and not all(_is_same(other, value) for other in seen):
            low, high = min(value, *seen), max(value, *seen)
            axes[name] = Interval(Variable(low, high, log=0 < low < high / _LOG_RATIO))
    return axes


def _slice(axes: Mapping[str, Axis], held: Params, seed: int, step: int) -> np.ndarray:
    """Return well-spread points that have the held values, other ones at each step."""
    space = Space({name: axis.variable for name, axis in axes.items()})
    sobol = qmc.Sobol(len(axes), rng=np.random.default_rng([seed, step]))
    X = space.from_unit(sobol.random(_SLICE_CANDIDATES))
    for column, name in enumerate(axes):
        if name in held:
            X[:, column] = held[name]
    return np.unique(X, axis=0)


def _records(
    trials: Sequence[HostTrial],
    axes: Mapping[str, Axis],
    held: Params,
    options: Mapping[str, Any],
    notes: Notes,
) -> list[Record]:
    records, left_out = [], defaultdict(list)
    for trial in trials:
        if (x := _point(trial.params, axes, held)) is not None:
            noise = None
            if trial.noise is not None:
                noise = dict(zip(stage_names(options), trial.noise, strict=True))
            records.append(Record(x, trial.h, trial.y, trial.failed, noise))
        elif trial.y is not None:
            left_out[_misfit(trial.params, axes, held)].append(trial.number)
    for name, numbers in left_out.items():
        notes.warn_of_trials(
            numbers, f"not modelled, as {name!r} had no value that it can take now."
        )
    return records


def _point(params: Params, axes: Mapping[str, Axis], held: Params) -> Any:
    """Return the loop's point for a trial, or None if it has none."""
    if _misfit(params, axes, held) is not None:
        return None
    return [axis.to_number(params[name]) for name, axis in axes.items()]


def _misfit(params: Params, axes: Mapping[str, Axis], held: Params) -> str | None:
    """Return a parameter whose value keeps a trial out of the search space."""
    for name, axis in axes.items():
        if axis.to_number(params.get(name)) is None:
            return name
    for name, value in held.items():
        if name not in axes and not _has_values(params, {name: value}):
            return name
    return None


def _has_values(params: Params, held: Params) -> bool:
    """Whether a trial has the held values. One that it does not name is no obstacle."""
    return all(_is_same(params.get(name, value), value) for name, value in held.items())


def _is_same(first: Any, second: Any) -> bool:
    if is_number(first) and is_number(second):
        return math.isclose(first, second, rel_tol=1e-12)
    return bool(first == second)


def _ask_for_other_than(
    optimizer: NestedOptimizer, taken: Sequence[Sequence[float]]
) -> list[float]:
    """Ask until the point is none of `taken`. Those passed over stay pending."""
    for _ in range(len(taken) + 1):
        x = optimizer.ask()[0].tolist()
        if not any(all(map(_is_same, x, point)) for point in taken):
            break
    return x
