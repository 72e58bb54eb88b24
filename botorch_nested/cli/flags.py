"""Parses the flags of `suggest` that state variables and constraints."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from botorch_nested.programs.reading.cells import name_key
from botorch_nested.study.constraints.combined import Vocabulary
from botorch_nested.study.constraints.outputs import Constraint
from botorch_nested.study.constraints.reading import read_constraints
from botorch_nested.study.space import Space
from botorch_nested.study.variables.kinds import Choice, Variable

_FORMS = {
    "bounds": "COLUMN=LOW:HIGH with decimal points, and append :STEP, :int or :log if "
    "needed. Lists go to --choices",
    "choices": "COLUMN=A,B,C",
}
_ORDERS = {"ordered": True, "unordered": False}


def parse_variables(
    bounds: Sequence[str], choices: Sequence[str], inputs: Sequence[str]
) -> dict[str, Variable | Choice]:
    """Return the variables that the flags state, by name.

    Args:
        bounds: The values of --bounds.
        choices: The values of --choices.
        inputs: The input columns, whose spelling the names take.
    """
    names = {name_key(name): name for name in inputs}
    stated: dict[str, Variable | Choice] = {}
    for flag, texts, parse in ("bounds", bounds, _range), ("choices", choices, _choice):
        for text in texts:
            column, _, values = text.rpartition("=")
            name = names.get(name_key(column))
            if name in stated:
                raise ValueError(f"{column!r} has bounds twice. Give them once.")
            if name is None or (variable := parse(values)) is None:
                raise ValueError(
                    f"Cannot read the {flag} {text!r}. Write {_FORMS[flag]}. COLUMN is "
                    f"one of {list(inputs)}."
                )
            stated[name] = variable
    return stated


def parse_constraints(options: argparse.Namespace, space: Space) -> list[Any]:
    """Return --constraints, with each output constraint tied to its column.

    Args:
        options: The flags.
        space: The variables.
    """
    on_outputs, on_inputs = read_constraints(options.constraints, space, stages=())
    stages = {"inner": options.intermediates, "outer": options.objective}
    places: dict[str, Any] = {
        name_key(name): {"stage": stage, "index": index}
        for stage, names in stages.items()
        for index, name in enumerate(names)
    }

    def tie(constraint: Constraint) -> Constraint:
        if (key := name_key(str(constraint.index))) not in places:
            raise ValueError(
                f"A constraint reads {constraint.index!r}, which is none of "
                f"{[*space.names, *options.intermediates, *options.objective]}. "
                "Correct it, or add that column to --intermediates."
            )
        return replace(constraint, **places[key])

    tied = [Vocabulary(space, ()).tied(constraint, tie) for constraint in on_outputs]
    return [*tied, *on_inputs.stated]


def _range(text: str) -> Variable | None:
    parts = text.split(":")
    try:
        low, high, *steps = (float(p) for p in parts if p not in ("int", "log"))
        (step,) = steps or [None]  # type: ignore[list-item]
    except ValueError:
        return None
    return Variable(low, high, integer="int" in parts, log="log" in parts, step=step)


def _choice(text: str) -> Choice | None:
    listed, _, order = text.rpartition(":")
    items = [part.strip() for part in (listed if order in _ORDERS else text).split(",")]
    if not all(items):
        return None
    try:
        values: list[Any] = [float(item) for item in items]
    except ValueError:
        values = items
    return Choice(values, ordered=_ORDERS.get(order))
