"""Leaves out categorical parameters where the options are for the numeric ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from botorch_nested.integrations.framework import Params, Problem, Warner
from botorch_nested.integrations.parameters import Categorical


def drop_categoricals_if_needed(
    problem: Problem, points: Sequence[Params], warner: Warner
) -> Problem:
    """Return the problem, without its categorical parameters if only that is valid.

    Candidates, stages and a trend function may all be written for the numeric
    parameters alone. The caller then draws the others at random.

    Args:
        problem: The problem with all its parameters.
        points: The parameters of the trials so far.
        warner: Warns if any are dropped.
    """
    names = [n for n, axis in problem.axes.items() if isinstance(axis, Categorical)]
    listed = [*(problem.inner or ()), *(problem.outer or ())]
    # A random value could break an input constraint.
    if not names or problem.has_input_constraints or any(n in listed for n in names):
        return problem
    numeric = replace(
        problem,
        axes={name: axis for name, axis in problem.axes.items() if name not in names},
        held={name: value for name, value in problem.held.items() if name not in names},
    )
    # Negative positions count back from the last numeric parameter.
    if any(not isinstance(key, str) and key < 0 for key in listed):
        error = "A stage's parameters are given by negative position. Name them."
    else:
        # A category that one trial is enqueued with must not change what is modelled.
        held = {
            name: value
            for name, value in problem.held.items()
            if name not in names
            or all(params.get(name, value) == value for params in points)
        }
        error = _option_error(replace(problem, held=held))
    if not error or _option_error(numeric):
        return problem
    warner.warn(
        f"NestedSampler draws the categorical {', '.join(map(repr, names))} at random "
        "and models only the numeric parameters, since its options fit those alone. "
        f"With the parameters {list(problem.axes)}: {error}"
    )
    return numeric


def _option_error(problem: Problem) -> str:
    """Return why the options do not fit the parameters, or "" if they do."""
    try:
        if not problem.is_fixed:
            problem.build()
    except (ValueError, IndexError) as error:
        return str(error)
    return ""
