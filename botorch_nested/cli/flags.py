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
from botorch_nested.study.variables.kinds import Choice, Fidelity, Variable

_FORMS = {
    "bounds": "COLUMN=LOW:HIGH with decimal points, and append :STEP, :int or :log if "
    "needed. Lists go to --choices",
    "choices": "COLUMN=A,B,C",
    "fidelity": "COLUMN=LEVEL:COST,LEVEL:COST with decimal points",
}
_ORDERS = {"ordered": True, "unordered": False}


def parse_variables(
    options: argparse.Namespace, inputs: Sequence[str]
) -> dict[str, Variable | Choice]:
    """Return the variables that the flags state, by name.

    Args:
        options: The flags.
        inputs: The input columns, whose spelling the names take.
    """
    names = {name_key(name): name for name in inputs}
    stated: dict[str, Variable | Choice] = {}
    for flag, parse in (
        ("bounds", _range),
        ("choices", _choice),
        ("fidelity", _fidelity),
    ):
        for text in getattr(options, flag):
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
    return Choice(_values(items), ordered=_ORDERS.get(order)) if all(items) else None


def _fidelity(text: str) -> Fidelity | None:
    pairs = [item.rpartition(":") for item in text.split(",")]
    levels = _values([level.strip() for level, _, _ in pairs])
    if "" in levels:
        return None
    if twice := [level for level in levels if levels.count(level) > 1]:
        raise ValueError(f"--fidelity lists {twice[0]!r} twice. List it once.")
    costs = _values([cost for _, _, cost in pairs])
    return Fidelity(dict(zip(levels, costs, strict=True)))


def _values(texts: list[str]) -> list[Any]:
    """Return numbers if all the texts are numbers, and else the texts."""
    try:
        return [float(text) for text in texts]
    except ValueError:
        return texts
