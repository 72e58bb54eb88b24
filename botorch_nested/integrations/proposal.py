"""Proposes a framework's next trial from its earlier ones, and keeps no state.

The search space can change between trials. Every trial that still fits it is used, and
a warning names each completed one that does not.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from botorch_nested.integrations.framework import (
    ExternalTrial,
    Params,
    Problem,
    Warner,
    can_stop,
    stage_names,
)
from botorch_nested.integrations.parameters import Axis, Interval, is_number
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.replay import Record, replay
from botorch_nested.loop.stopping import Stop
from botorch_nested.study.space import Space
from botorch_nested.study.variables.kinds import Variable

_SLICE_CANDIDATES = 1024
# Positive values that span more than this ratio are modelled on a log scale.
_LOG_RATIO = 100


def propose(
    problem: Problem, trials: Sequence[ExternalTrial], warner: Warner, skip: int = 0
) -> Params:
    """Return the next trial's parameters.

    Args:
        problem: The search space and the options.
        trials: All the earlier trials.
        warner: Warns of the trials that cannot be modelled.
        skip: How many points to leave to other workers first.
    """
    if problem.is_fixed:
        return dict(problem.held)
    usable, unusable = _split_off_incomplete(trials, warner)
    endless = problem.without_stopping_rules()
    optimizer, axes, held = _replayed(endless, usable, len(trials), warner)
    if skip:
        optimizer.ask(skip)
    taken = [_point(trial.params, axes, held) for trial in unusable]
    x = _ask_for_other_than(optimizer, [point for point in taken if point is not None])
    pairs = zip(axes.items(), x, strict=True)
    values = {name: axis.to_value(number) for (name, axis), number in pairs}
    return values | problem.held


def stop_reason(
    problem: Problem, trials: Sequence[ExternalTrial], warner: Warner
) -> Stop | None:
    """Return the stopping rule that the trials meet, if any."""
    if not can_stop(problem.options) or problem.is_fixed:
        return None
    usable, _ = _split_off_incomplete(trials, warner)
    optimizer, *_ = _replayed(problem, usable, len(trials), warner)
    return optimizer._due_stop(counts_told=True)


def _replayed(
    problem: Problem, trials: Sequence[ExternalTrial], step: int, warner: Warner
) -> tuple[NestedOptimizer, dict[str, Axis], Params]:
    """Return an optimizer that knows the trials, its axes, and the values it holds."""
    optimizer, axes = problem.build()
    # A held parameter that has an axis is modelled, and is only set afterwards.
    held = {name: value for name, value in problem.held.items() if name not in axes}
    extra = _axes_of_held_numbers(held, trials, optimizer._settings.n_init)
    if extra and optimizer._settings.space.fidelity is None:  # It takes no candidates.
        axes |= extra
        candidates = _slice(axes, held, problem.options.get("seed", 0), step)
        optimizer = problem.optimizer(axes, candidates=candidates)
    records = _records(trials, axes, held, problem.options, warner)
    return replay(optimizer, records), axes, held


def _split_off_incomplete(
    trials: Sequence[ExternalTrial], warner: Warner
) -> tuple[list[ExternalTrial], list[ExternalTrial]]:
    """Return the trials to learn from, and those that are only not to be repeated.

    Once a trial has reported everything, a proposal that reports only a part counts as
    failed. Leaving it out would send the search back there for ever.
    """
    usable, unusable, messages = [], [], defaultdict(list)
    has_full_result = False
    for trial in trials:
        if not trial.missing:
            usable.append(trial)
            has_full_result |= trial.y is not None
        elif trial.is_ours and has_full_result:
            usable.append(replace(trial, failed=True))
            messages["counted as failed", trial.missing].append(trial.number)
        else:
            unusable.append(trial)
            messages["not modelled", trial.missing].append(trial.number)
    for (fate, missing), numbers in messages.items():
        message = f"{fate}, for lack of {missing}. Report it in every trial."
        warner.warn_of_trials(numbers, message)
    return usable, unusable


def _axes_of_held_numbers(
    held: Params, trials: Sequence[ExternalTrial], enough: int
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
    trials: Sequence[ExternalTrial],
    axes: Mapping[str, Axis],
    held: Params,
    options: Mapping[str, Any],
    warner: Warner,
) -> list[Record]:
    records, left_out = [], defaultdict(list)
    for trial in trials:
        if (x := _point(trial.params, axes, held)) is not None:
            noise = None
            if trial.noise is not None:
                noise = dict(zip(stage_names(options), trial.noise, strict=True))
            records.append(Record(x, trial.h, trial.y, trial.failed, noise))
        elif trial.y is not None:
            left_out[_outside_parameter(trial.params, axes, held)].append(trial.number)
    for name, numbers in left_out.items():
        message = f"not modelled, as {name!r} had no value that it can take now."
        warner.warn_of_trials(numbers, message)
    return records


def _point(params: Params, axes: Mapping[str, Axis], held: Params) -> Any:
    """Return the loop's point for a trial, or None if it has none."""
    if _outside_parameter(params, axes, held) is not None:
        return None
    return [axis.to_number(params.get(name)) for name, axis in axes.items()]


def _outside_parameter(
    params: Params, axes: Mapping[str, Axis], held: Params
) -> str | None:
    """Return a parameter whose value keeps a trial out of the search space."""
    for name, axis in axes.items():
        if axis.to_number(params.get(name)) is None:
            return name
    for name, value in held.items():
        if name not in axes and not _has_values(params, {name: value}):
            return name
    return None


def _has_values(params: Params, held: Params) -> bool:
    """Whether a trial has the held values, of the parameters that it has at all."""
    return all(_is_same(params.get(name, value), value) for name, value in held.items())


def _is_same(first: Any, second: Any) -> bool:
    if is_number(first) and is_number(second):
        return math.isclose(first, second, rel_tol=1e-12)
    return bool(first == second)


def _ask_for_other_than(
    optimizer: NestedOptimizer, taken: Sequence[Sequence[float]]
) -> list[float]:
    """Ask until the point is none of `taken`. Those skipped stay pending."""
    for _ in range(len(taken) + 1):
        x = optimizer.ask()[0].tolist()
        if not any(all(map(_is_same, x, point)) for point in taken):
            break
    return x
