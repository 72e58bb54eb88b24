"""Leaves out categorical parameters where the options are for the numeric ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from botorch_nested.integrations.axes import Options
from botorch_nested.integrations.problem import HostTrial, Notes, Problem


def as_options_allow(
    problem: Problem, trials: Sequence[HostTrial], notes: Notes
) -> Problem:
    """Return the problem, without its categorical parameters if only that is valid.

    Candidates, stages and a trend function may all be written for the numeric
    parameters alone. The caller then draws the others at random.
    """
    names = [name for name, axis in problem.axes.items() if isinstance(axis, Options)]
    listed = [*(problem.inner or ()), *(problem.outer or ())]
    # A random value could break an input constraint.
    if not names or problem.has_rules or any(name in listed for name in names):
        return problem
    numeric = replace(
        problem,
        axes={name: axis for name, axis in problem.axes.items() if name not in names},
        held={name: value for name, value in problem.held.items() if name not in names},
    )
    # Negative positions count back from the last numeric parameter.
    if any(not isinstance(key, str) and key < 0 for key in listed):
        objection = "A stage's parameters are given by negative position. Name them."
    else:
        # A category that one trial is enqueued with must not change what is modelled.
        held = {
            name: value
            for name, value in problem.held.items()
            if name not in names
            or all(trial.params.get(name, value) == value for trial in trials)
        }
        objection = _objection(replace(problem, held=held))
    if not objection or _objection(numeric):
        return problem
    notes.warn(
        f"NestedSampler draws the categorical {', '.join(map(repr, names))} at random "
        "and models only the numeric parameters, since its options fit those alone. "
        f"With the parameters {list(problem.axes)}: {objection}"
    )
    return numeric


def _objection(problem: Problem) -> str:
    """Return why the options do not fit the parameters, or "" if they do."""
    if problem.axes.keys() <= problem.held.keys():
        return ""
    axes = {
        name: axis
        for name, axis in problem.axes.items()
        if problem.needs_every_column or name not in problem.held
    }
    try:
        problem.optimizer(axes)
    except (ValueError, IndexError) as error:
        return str(error)
    return ""
