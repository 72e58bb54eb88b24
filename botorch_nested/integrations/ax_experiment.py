"""Reads an Ax experiment: its search space, its metrics and its trials."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ax.core import ChoiceParameter, Data, Experiment, FixedParameter, SearchSpace
from ax.core.parameter import DerivedParameter, ParameterType, RangeParameter
from ax.core.types import ComparisonOp
from ax.exceptions.core import UnsupportedError

from botorch_nested.integrations.framework import (
    ExternalTrial,
    Params,
    Warner,
    check_names,
)
from botorch_nested.integrations.parameters import (
    Axis,
    Categorical,
    Fidelities,
    Grid,
    Interval,
    LogOdds,
    Ordinal,
)
from botorch_nested.models.fidelity import MOST_LEVELS
from botorch_nested.study.constraints.outputs import Constraint
from botorch_nested.study.variables.kinds import Variable

NODE_NAME = "Nested"
# With more steps than this from zero, rounding moves a value by next to nothing.
_FINEST_GRID = 1e12
# That of the lowest fidelity over that of the target, unless the user gives them.
_ASSUMED_COST = 0.1


class Metrics(NamedTuple):
    """The outer stage's metrics, objectives first, with directions and bounds."""

    names: list[str]
    maximize: list[bool]
    constraints: list[Constraint]


class _Observation(NamedTuple):
    """A metric's latest value. It is on a curve if it came with a progression."""

    mean: float
    variance: float
    is_on_curve: bool


def read_space(
    space: SearchSpace, warner: Warner, fidelities: Mapping[str, Axis]
) -> tuple[dict[str, Axis], Params]:
    """Return the parameters to search, and the values of those that are held.

    Args:
        space: The search space.
        warner: Warns of what is not supported.
        fidelities: The axis of the fidelity parameter, if its level is to be chosen.
    """
    if space.is_hierarchical:
        warner.warn(
            "Dependent parameters are proposed and modelled even where they are not "
            "active. An experiment for each branch needs fewer trials."
        )
    axes, held = {}, {}
    for name, parameter in space.parameters.items():
        if isinstance(parameter, DerivedParameter):
            continue
        if isinstance(parameter, FixedParameter):
            held[name] = parameter.value
        elif parameter.is_disabled:
            held[name] = parameter.default_value
        elif name in fidelities:
            axes[name] = fidelities[name]
        elif parameter.is_fidelity or getattr(parameter, "is_task", False):
            held[name] = parameter.target_value
            warner.warn(
                f"Every new trial has {name!r} at its target, {held[name]!r}. Tasks "
                "are not chosen, and a fidelity only if it is the only one, with one "
                "objective, the default acquisition and no constraint on it. Use "
                "attach_trial for other values."
            )
        else:
            axes[name] = _axis(parameter, warner)
    return axes, held


def read_fidelity(
    space: SearchSpace, levels: Sequence[Sequence[Any]] | None, warner: Warner
) -> dict[str, Fidelities]:
    """Return the axis of the fidelity parameter by name, if there is one to choose.

    Args:
        space: The search space.
        levels: Pairs of a value and its cost, from the cheapest, if the user gave any.
        warner: Warns that Ax holds no costs, if there are none.
    """
    found = [
        p for p in space.parameters.values() if p.is_fidelity and not p.is_disabled
    ]
    constrained = {n for c in space.parameter_constraints for n in c.constraint_dict}
    if (
        len(found) != 1
        or found[0].name in constrained
        or isinstance(found[0], FixedParameter)
    ):
        return {}
    (parameter,), target = found, found[0].target_value
    if levels is not None:
        values, costs = zip(*levels, strict=True)
        if values[-1] != target or not all(map(parameter.validate, values)):
            raise ValueError(
                f"fidelity has the levels {list(values)}. Use values of "
                f"{parameter.name!r}, and end with its target, {target!r}."
            )
        return {parameter.name: Fidelities(values, costs)}
    if isinstance(parameter, ChoiceParameter):
        place = parameter.values.index(target)
        lower = [value for value in parameter.values if value != target]
        lower.sort(key=lambda value: -abs(parameter.values.index(value) - place))
        lower = lower if len(lower) < MOST_LEVELS else lower[:1]
    else:
        lower = [max(parameter.lower, parameter.upper, key=lambda v: abs(v - target))]
    costs = np.geomspace(_ASSUMED_COST, 1, len(lower) + 1).round(3).tolist()
    assumed = dict(zip([*lower, target], costs, strict=True))
    warner.warn(
        f"Ax has no costs for the fidelity {parameter.name!r}, so they are taken to be "
        f"{assumed}. Pass yours to configure_nested, as fidelity=Fidelity({{...}})."
    )
    return {parameter.name: Fidelities(list(assumed), costs)}


def read_input_constraints(space: SearchSpace) -> list[str]:
    """Return the parameter constraints as text."""
    texts = []
    for constraint in space.parameter_constraints:
        weights = constraint.constraint_dict.items()
        terms = " + ".join(f"{float(weight)} * `{name}`" for name, weight in weights)
        sense = "==" if getattr(constraint, "is_equality", False) else "<="
        texts.append(f"{terms} {sense} {float(constraint.bound)}")
    return texts


def with_sources(names: Sequence[Any] | None, space: SearchSpace) -> Any:
    """Check a stage's parameters, and replace derived ones by what they follow."""
    check_names(names, list(space.parameters))
    if names is None:
        return None
    sources = []
    for name in names:
        parameter = space.parameters.get(name)
        is_derived = isinstance(parameter, DerivedParameter)
        sources += list(parameter.parameter_names_to_weights) if is_derived else [name]
    return list(dict.fromkeys(sources))


def check_fixed(fixed: Params, space: SearchSpace) -> None:
    """Refuse `fixed_parameters` that no trial can have."""
    check_names(list(fixed), list(space.parameters))
    for name, value in fixed.items():
        if isinstance(space.parameters[name], DerivedParameter):
            raise UnsupportedError(
                f"{name!r} is derived. Fix the parameters that it follows instead."
            )
        space.parameters[name].validate(value, raises=True)


def as_arm_parameters(params: Params, space: SearchSpace) -> Params:
    """Return every parameter in Ax's order and types, the derived ones too."""
    given = {name: space.parameters[name].cast(value) for name, value in params.items()}
    return {
        name: given[name] if name in given else parameter.compute(given)
        for name, parameter in space.parameters.items()
    }


def read_metrics(config: Any, intermediates: Sequence[str], warner: Warner) -> Metrics:
    """Read the objectives and the output constraints.

    Args:
        config: The experiment's `OptimizationConfig`.
        intermediates: The metrics that make up h.
        warner: Warns of what is not supported.
    """
    # Past its threshold an objective adds no volume, as with an output constraint.
    thresholds = getattr(config, "objective_thresholds", ())
    bounded = [*config.outcome_constraints, *thresholds]
    objective = config.objective
    combined = any(len(constraint.metric_names) > 1 for constraint in bounded)
    combined |= len(objective.metric_names) != objective.expression.count(",") + 1
    if combined or any(constraint.relative for constraint in bounded):
        raise UnsupportedError(
            "Each objective and each constraint must be one metric with an absolute "
            "bound. Report the combination as a metric of its own."
        )
    if config.pruning_target_parameterization is not None:
        warner.warn("Trials are not pruned towards pruning_target_parameterization.")
    metrics, constraints = list(objective.metric_names), []
    for constraint in bounded:
        (name,) = constraint.metric_names
        if name not in (*intermediates, *metrics):
            metrics.append(name)
        stage = "outer" if name in metrics else "inner"
        index = (metrics if name in metrics else intermediates).index(name)
        side = "high" if constraint.op == ComparisonOp.LEQ else "low"
        constraints.append(Constraint(stage, index, **{side: constraint.bound}))
    maximize = [weight > 0 for _, weight in objective.metric_weights]
    return Metrics(metrics, maximize, constraints)


def read_trials(
    experiment: Experiment,
    data: Data,
    intermediates: Sequence[str],
    outer_metrics: Sequence[str],
    warner: Warner,
) -> list[ExternalTrial]:
    """Return a trial for each arm that was run or is to be.

    Args:
        experiment: The experiment.
        data: Its observations.
        intermediates: The metrics that make up h.
        outer_metrics: Those that make up y, with the objectives first.
        warner: Warns of what is not supported.
    """
    if any(experiment.auxiliary_experiments_by_purpose.values()):
        warner.warn("Auxiliary experiments are not used. Attach their trials instead.")
    if len({trial.trial_type for trial in experiment.trials.values()} - {None}) > 1:
        warner.warn("Trials of all types are modelled as runs of the same simulators.")
    observations, trials = _observations(data), []
    backfill = experiment.search_space.backfill_values()
    for trial, arm in _arms(experiment):
        given = {name: v for name, v in arm.parameters.items() if v is not None}
        found = observations.get((trial.index, arm.name), {})
        outcome = _outcome(trial, arm, found, intermediates, outer_metrics)
        is_ours = NODE_NAME in trial.generation_method_str.split(", ")
        params = backfill | given
        trials.append(ExternalTrial(trial.index, params, is_ours=is_ours, **outcome))
    _check_reported(trials, intermediates, observations)
    return trials


def _axis(parameter: Any, warner: Warner) -> Axis:
    if isinstance(parameter, ChoiceParameter):
        return (Ordinal if parameter.is_ordered else Categorical)(parameter.values)
    if not isinstance(parameter, RangeParameter):
        raise UnsupportedError(
            f"{parameter.name!r} is not a range, a choice or a fixed value. Use one."
        )
    low, high, log = parameter.lower, parameter.upper, parameter.log_scale
    if parameter.parameter_type == ParameterType.INT:
        return Interval(Variable(low, high, integer=True, log=log))
    step = 0.0 if parameter.digits is None else 10.0**-parameter.digits
    if max(-low, high) < _FINEST_GRID * step:
        if parameter.logit_scale:
            warner.warn(
                f"{parameter.name!r} has digits, so its logit scale is not used."
            )
        return Grid(low, high, step, log=log)
    if parameter.logit_scale:
        return LogOdds(low, high)
    return Interval(Variable(low, high, log=log))


def _arms(experiment: Experiment) -> Iterator[tuple[Any, Any]]:
    for trial in experiment.trials.values():
        # A stale trial was never run, and says nothing about its point.
        if not trial.status.is_stale:
            yield from ((trial, arm) for arm in trial.arms)


def _observations(data: Data) -> dict[tuple[int, str], dict[str, _Observation]]:
    observations: dict[tuple[int, str], dict[str, _Observation]] = {}
    for row in data.df.itertuples():
        is_on_curve = not math.isnan(getattr(row, "step", math.nan))
        of_arm = observations.setdefault((row.trial_index, row.arm_name), {})
        of_arm[row.metric_name] = _Observation(row.mean, row.sem**2, is_on_curve)
    return observations


def _outcome(
    trial: Any,
    arm: Any,
    found: dict[str, _Observation],
    intermediates: Sequence[str],
    outer_metrics: Sequence[str],
) -> dict[str, Any]:
    """Return the fields of an `ExternalTrial` that hold an arm's outcome."""
    status = trial.status
    if not status.expecting_data or arm in trial.abandoned_arms:
        # Ax's own models leave out whatever data these have.
        return {"failed": status.is_terminal or arm in trial.abandoned_arms}
    if not status.is_completed:
        # A curve that has not reached its end does not show the stage's output.
        ended = [n for n in intermediates if n in found and not found[n].is_on_curve]
        found = {name: found[name] for name in ended}
    outcome: dict[str, Any] = {}
    missing = [name for name in (*outer_metrics, *intermediates) if name not in found]
    if not set(missing) & set(intermediates):
        outcome["h"] = [found[name].mean for name in intermediates]
    if outer_metrics[0] in missing:
        return outcome | {"failed": status.is_terminal}
    if missing:
        return outcome | {"missing": f"the metric {missing[0]!r}"}
    outcome["y"] = [found[name].mean for name in outer_metrics]
    if not all(math.isnan(found[n].variance) for n in (*intermediates, *outer_metrics)):
        outcome["noise"] = tuple(
            [found[name].variance for name in names]
            for names in (intermediates, outer_metrics)
        )
    return outcome


def _check_reported(
    trials: Sequence[ExternalTrial],
    intermediates: Sequence[str],
    observations: dict[tuple[int, str], dict[str, _Observation]],
) -> None:
    """Raise if a proposal completed without a metric that no trial has reported."""
    reported = {name for of_arm in observations.values() for name in of_arm}
    never = [name for name in intermediates if name not in reported]
    lacking = [trial.number for trial in trials if trial.missing and trial.is_ours]
    if never and lacking:
        raise ValueError(
            f"Trial {lacking[0]} lacks {never[0]!r}. Report it in every trial, and add "
            "it to this one with attach_data; if its value is lost, attach NaN."
        )
