"""Sorts what users pass as `constraints` into output and input constraints."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from botorch_nested.study.constraints.combined import COMBINED, PI, Vocabulary
from botorch_nested.study.constraints.expressions import (
    Affine,
    Comparison,
    Name,
    Operation,
    Tree,
    as_affine,
    as_text,
    names_in,
    parse,
)
from botorch_nested.study.constraints.forms import Formula, Function, Linear
from botorch_nested.study.constraints.inputs import (
    InputConstraint,
    InputConstraints,
    probes,
)
from botorch_nested.study.constraints.outputs import Constraint, just_beyond, resembled
from botorch_nested.study.runs import json_numbers
from botorch_nested.study.space import Space

# All that a study file can hold of a function, such as a `NonlinearConstraint`.
FUNCTION = "<function>"
_LINEAR_ONLY = (
    "An equality between variables must be linear. Solve it for one variable inside "
    "the simulator, or have a stage return it as an output, and constrain that."
)


def as_list(constraints: Any) -> list[Any]:
    """Return constraints as a list, with a lone one as a list of one."""
    if constraints is None:
        return []
    is_lone = isinstance(constraints, str | Mapping) or not np.iterable(constraints)
    return [constraints] if is_lone else list(constraints)


def read_constraints(
    constraints: Sequence[Any], space: Space, stages: Sequence[str]
) -> tuple[tuple[Constraint, ...], InputConstraints]:
    """Return the output constraints, and the input constraints.

    Args:
        constraints: Text, `Constraint`s, SciPy's constraints, or their stored forms.
        space: The variables.
        stages: The stages' names.
    """
    found: list[Constraint | InputConstraint] = []
    stated: list[Any] = []
    for given in constraints:
        if isinstance(given, Mapping):
            given = _from_mapping(given)
        if isinstance(given, Constraint):
            found.append(given)
        elif isinstance(given, str):
            parts = list(_from_text(given, Vocabulary(space, stages)))
            found += parts
            if len(kinds := {isinstance(part, Constraint) for part in parts}) > 1:
                raise ValueError(
                    f"Only part of the constraint {given!r} reads an output. Write "
                    "its comparisons as separate constraints."
                )
            if kinds == {False}:
                stated.append(" ".join(given.split()))
        elif isinstance(given, LinearConstraint):
            found += _from_matrix(given, space, len(stated))
            lb, ub = json_numbers(given.lb.tolist()), json_numbers(given.ub.tolist())
            stated.append({"A": _dense(given.A).tolist(), "lb": lb, "ub": ub})
        elif isinstance(given, NonlinearConstraint):
            found.append(_from_function(given, space, len(stated)))
            stated.append(FUNCTION)
        else:
            raise TypeError(
                f"constraints holds {given!r:.200}. Give text such as 'a + b <= 1', a "
                "Constraint, or SciPy's LinearConstraint or NonlinearConstraint."
            )
    on_outputs = tuple(c for c in found if isinstance(c, Constraint))
    on_inputs = [c for c in found if not isinstance(c, Constraint)]
    return on_outputs, InputConstraints(space, on_inputs, stated)


def _from_mapping(given: Mapping[str, Any]) -> Constraint | LinearConstraint:
    """Read a constraint as a study file holds it."""
    if "stage" in given:
        return Constraint(**given)
    if set(given) != {"A", "lb", "ub"}:
        raise TypeError(
            f"constraints holds {given!r:.200}. For SciPy's older form, write "
            "NonlinearConstraint(fun, 0, np.inf)."
        )
    low, high = (np.array(given[side], dtype=float) for side in ("lb", "ub"))
    return LinearConstraint(given["A"], low, high)


def _dense(matrix: Any) -> np.ndarray:
    return np.array(matrix.toarray() if issparse(matrix) else matrix, dtype=float)


def _from_matrix(given: LinearConstraint, space: Space, number: int) -> list[Linear]:
    A = _dense(given.A)
    if A.shape[1] != space.dim or not np.isfinite(A).all():
        raise ValueError(
            f"A LinearConstraint has a matrix of shape {A.shape}. Give finite numbers, "
            f"with a column for each of {space.names}."
        )
    rows = []
    for row, (weights, low, high) in enumerate(zip(A, given.lb, given.ub, strict=True)):
        text = f"{number} (row {row} of a LinearConstraint)"
        _check_sides(text, low, high)
        _check_not_categorical(text, np.flatnonzero(weights).tolist(), space)
        if low == high:
            rows.append(Linear(text, weights, "==", high))
        else:
            above = Linear(text, -weights, "<=", -low)
            below = Linear(text, weights, "<=", high)
            rows += [side for side in (above, below) if math.isfinite(side.bound)]
    return rows


def _from_function(given: NonlinearConstraint, space: Space, number: int) -> Function:
    text = f"{number} (a NonlinearConstraint)"
    values = np.ravel(_first_result(given, space))
    try:
        low = np.broadcast_to(np.array(given.lb, dtype=float), values.shape)
        high = np.broadcast_to(np.array(given.ub, dtype=float), values.shape)
    except ValueError:
        raise ValueError(
            f"The constraint {text} gives {len(values)} values, but has the bounds "
            f"{given.lb!r} and {given.ub!r}. Give one bound, or one for each value."
        ) from None
    if values.dtype.kind not in "fiuc":
        raise TypeError(
            f"The constraint {text} gives {values!r:.200}. Return numbers that show "
            "how far x is from lb and ub, so that the search can follow them."
        )
    for sides in zip(low, high, strict=True):
        _check_sides(text, *sides)
    if (low == high).any():
        raise ValueError(f"The constraint {text} has lb == ub. {_LINEAR_ONLY}")
    return Function(text, given.fun, low, high)


def _first_result(given: NonlinearConstraint, space: Space) -> Any:
    """Call a constraint's function where it is defined; if nowhere, let it raise."""
    *points, last = probes(space, 64)
    with np.errstate(all="ignore"):
        for x in points:
            with suppress(ArithmeticError, ValueError):
                return given.fun(x)
        return given.fun(last)


def _check_sides(text: str, low: float, high: float) -> None:
    if not low <= high or (math.isinf(low) and math.isinf(high)):
        raise ValueError(
            f"The constraint {text} has the bounds {low} and {high}, so it constrains "
            "nothing or allows nothing. Give lb, ub, or both with lb below ub."
        )


def _check_not_categorical(text: str, columns: Sequence[int], space: Space) -> None:
    for column in columns:
        name = space.names[column]
        if space.unordered[column] and name in space.categories:
            raise ValueError(
                f"The constraint {text} does arithmetic on the categories of {name!r}. "
                f"Test for one, as in ({name} == {space.categories[name][0]!r}), which "
                "is 1 or 0."
            )


def _from_text(
    text: str, vocabulary: Vocabulary
) -> Iterator[InputConstraint | Constraint]:
    comparisons, space = parse(text), vocabulary.space
    trees = [tree for left, _, right in comparisons for tree in (left, right)]
    names = dict.fromkeys(name for tree in trees for name in names_in(tree))
    columns = {n: c for n in names if (c := vocabulary.column(n)) is not None}
    constants = {PI: math.pi} if PI not in columns else {}
    outputs = [name for name in names if vocabulary.is_output(name)]
    if not (columns or outputs):
        raise ValueError(
            f"The constraint {text!r} reads no variable and no output. The variables "
            f"are {space.names}."
        )
    for name in outputs:
        is_alike = columns and resembled(name.text, space.names)
        if name.category is not None or is_alike:
            raise ValueError(
                f"The constraint {text!r} reads {name.text!r}, which is none of the "
                f"variables {space.names}. Correct it. If it is a numeric output, name "
                f"its stage, as in 'inner.{name.text}'."
            )
    text = repr(text)
    as_numbers = [column for name, column in columns.items() if name.category is None]
    _check_not_categorical(text, as_numbers, space)
    tests = {n: _position(text, n, space) for n in columns if n.category is not None}
    for comparison in comparisons:
        left, sense, right = comparison
        difference = Operation(np.subtract, (left, right))
        affine = as_affine(difference, constants)
        terms = [affine.constant, *affine.weights.values()] if affine else []
        if not np.isfinite(terms).all():
            raise ValueError(f"The constraint {text} is not finite. Check its numbers.")
        if any(map(vocabulary.is_output, names_in(difference))):
            yield _on_outputs(comparison, affine, constants, vocabulary)
        elif affine is not None and not tests:
            weights = np.zeros(space.dim)
            for name, weight in affine.weights.items():
                weights[columns[name]] += weight
            yield Linear(text, weights, sense, -affine.constant)
        elif sense == "==":
            raise ValueError(f"The constraint {text} is nonlinear. {_LINEAR_ONLY}")
        else:
            yield Formula(text, comparison, columns, constants | tests)


def _position(text: str, name: Name, space: Space) -> float:
    categories = list(space.categories.get(name.text, {}).values())
    if name.category not in categories:
        raise ValueError(
            f"The constraint {text} tests for {name.category!r}, which is no category "
            f"of {name.text!r}. Its categories are {categories}."
        )
    return space.encode(name.text, name.category)


def _on_outputs(
    comparison: Comparison,
    affine: Affine | None,
    constants: Mapping[Name, float],
    vocabulary: Vocabulary,
) -> Constraint:
    """Return the bound on one output, or else on a formula."""
    left, sense, right = comparison
    if affine is not None and len(affine.weights) == 1:
        ((name, weight),) = affine.weights.items()
        if not weight:
            raise ValueError(
                f"{name.text!r} cancels out of its constraint. Check the numbers."
            )
        place = vocabulary.place(name)
        bound, is_upper = -affine.constant / weight, weight > 0
    else:
        formula: Tree = Operation(np.subtract, (left, right))
        bound, is_upper = 0.0, True
        for side, other in ((left, right), (right, left)):
            number = as_affine(side, constants)
            if number is not None and not number.weights:
                formula, bound, is_upper = other, number.constant, side is right
        place = {"stage": COMBINED, "index": as_text(formula)}
    key = "equals" if sense == "==" else "high" if is_upper else "low"
    if sense == "<":
        bound = just_beyond(bound, -1 if is_upper else 1)
    return Constraint(place["stage"], place["index"], **{key: bound + 0.0})
