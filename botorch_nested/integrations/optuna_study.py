"""Reads an Optuna study: its search space, its constraints and its trials."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from statistics import median
from typing import Any

from optuna.distributions import (
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from botorch_nested.integrations.framework import ExternalTrial, Params, Warner
from botorch_nested.integrations.optuna_storage import (
    expected_params,
    is_labelled,
    proposal,
)
from botorch_nested.integrations.parameters import (
    Axis,
    Categorical,
    Grid,
    Interval,
    distinct,
)
from botorch_nested.study.outputs import Table, read_run
from botorch_nested.study.runs import usable
from botorch_nested.study.variables.kinds import Variable

INTERMEDIATES_KEY = "botorch_nested:h"

Range = FloatDistribution | IntDistribution
Distribution = Range | CategoricalDistribution


def completed(trials: Sequence[FrozenTrial]) -> list[FrozenTrial]:
    """Return the trials that ended with a value."""
    return [trial for trial in trials if trial.state == TrialState.COMPLETE]


def read_space(trials: Sequence[FrozenTrial]) -> dict[str, Distribution]:
    """Return the likely next range of each parameter that all reporting trials have."""
    done = completed(trials)
    done = [trial for trial in done if INTERMEDIATES_KEY in trial.user_attrs] or done
    if not done:
        return {}
    space: dict[str, Distribution] = {}
    for name in sorted(set.intersection(*(set(trial.params) for trial in done))):
        seen = [t.distributions[name] for t in trials if name in t.distributions]
        if isinstance(seen[-1], Range):
            space[name] = _likely_range([d for d in seen if isinstance(d, Range)])
        elif isinstance(seen[-1], CategoricalDistribution):
            space[name] = seen[-1]
    return space


def single_values(space: Mapping[str, Distribution]) -> Params:
    """Return the parameters that have just one value, however often they list it."""
    values: Params = {}
    for name, dist in space.items():
        if isinstance(dist, CategoricalDistribution):
            if len(distinct(dist.choices)) == 1:
                values[name] = dist.choices[0]
        elif dist.single():
            values[name] = dist.low
    return values


def as_axis(dist: Distribution) -> Axis:
    """Return the axis of a distribution."""
    if isinstance(dist, CategoricalDistribution):
        return Categorical(distinct(dist.choices))
    if dist.step is not None and not dist.log:
        return Grid(dist.low, dist.high, dist.step, origin=dist.low)
    integer = isinstance(dist, IntDistribution)
    return Interval(Variable(dist.low, dist.high, integer=integer, log=dist.log))


def constraint_sizes(trials: Sequence[FrozenTrial]) -> dict[str, float]:
    """Return each constraint's name and a typical size of its values."""
    sizes: dict[str, list[float]] = {}
    for trial in completed(trials):
        for name, value in trial.constraints.items():
            found = sizes.setdefault(name, [])
            if value and math.isfinite(value):
                found.append(abs(value))
    return {name: median(sizes[name] or [1.0]) for name in sorted(sizes)}


def read_trials(
    trials: Sequence[FrozenTrial],
    sizes: Mapping[str, float],
    warner: Warner,
    needs_names: Callable[[], bool],
) -> list[ExternalTrial]:
    """Return the trials, each with its constraints' values after its objectives.

    Args:
        trials: Optuna's trials.
        sizes: The result of `constraint_sizes`.
        warner: Warns of what is read in an unusual way.
        needs_names: Says whether anything reads h by name. If not, an h whose labels
            vary between trials is read by position.
    """
    tables = {trial.number: _intermediates(trial) for trial in trials}
    labelled = {
        t.number: h for t in trials if is_labelled(t) and (h := tables[t.number])
    }
    if _labels_vary(list(labelled.values())) and not needs_names():
        warner.warn(
            "The labels of h vary between trials, so it is read by position. Report "
            "plain numbers if that is meant, or a mapping to have it matched by name."
        )
        tables |= {number: Table(h.values) for number, h in labelled.items()}
    reported = [h for t in completed(trials) if _is_usable(h := tables[t.number])]
    found, introduced = [], set[str]()
    for trial in trials:
        h = tables[trial.number]
        # The user may have changed what h holds, so the latest trial decides.
        is_outdated = bool(reported) and _is_usable(h) and not _agree(h, reported[-1])
        outcome: dict[str, Any] = {"h": None if is_outdated else h}
        if trial.state != TrialState.COMPLETE:
            outcome["failed"] = trial.state.is_finished()
        else:
            introduced |= trial.constraints.keys()
            if is_outdated:
                outcome["missing"] = "the h that later trials report"
            elif h is None:
                outcome["missing"] = "h from report_intermediates"
            elif later := sorted(sizes.keys() - introduced):
                outcome["missing"] = f"the constraint {later[0]!r}"
            else:
                margins = _constraint_values(trial, sizes, warner)
                outcome["y"] = [*trial.values, *margins]
        params, is_ours = expected_params(trial), bool(proposal(trial))
        found.append(ExternalTrial(trial.number, params, is_ours=is_ours, **outcome))
    return found


def _intermediates(trial: FrozenTrial) -> Any:
    """Return a trial's h as a `Table`, or None if it has reported none."""
    stored = trial.user_attrs.get(INTERMEDIATES_KEY)
    return None if stored is None else read_run(f"h of trial {trial.number}", stored)


def _is_usable(h: Table | None) -> bool:
    return h is not None and usable(h.values)


def _labels_vary(tables: Sequence[Table]) -> bool:
    """Whether any has as many outputs as the latest, but other labels."""
    found = [h for h in tables if _is_usable(h)]
    return any(
        h.values.shape == found[-1].values.shape and not _agree(h, found[-1])
        for h in found
    )


def _agree(first: Table, second: Table) -> bool:
    """Whether two trials report the same outputs, in whatever order."""
    if first.layout is None or second.layout is None:
        return first.values.shape == second.values.shape
    return set(first.layout.labels) == set(second.layout.labels)


def _likely_range(seen: Sequence[Range]) -> Range:
    """Return the latest range, or all of them together while it keeps changing."""
    latest = seen[-1]
    has_settled = len(seen) == 1 or seen[-2] == latest
    if has_settled or latest.step not in (None, 1):
        return latest
    low, high = min(d.low for d in seen), max(d.high for d in seen)
    kind: Any = type(latest)
    return kind(low, high, log=latest.log, step=latest.step)


def _constraint_values(
    trial: FrozenTrial, sizes: Mapping[str, float], warner: Warner
) -> list[float]:
    """Return values that a model can take, and that are met just when Optuna's are."""
    values = []
    for name, size in sizes.items():
        if name not in trial.constraints:
            warner.warn(
                f"Trials that do not set the constraint {name!r} count as meeting it. "
                "Set it in every trial, so that its margin can be modelled."
            )
        value = trial.constraints.get(name, -size)
        values.append(value if math.isfinite(value) else math.copysign(size, value))
    return values
