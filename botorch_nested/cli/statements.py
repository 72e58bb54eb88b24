"""Reads the variables and the constraints that `suggest` is given as options."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from botorch_nested.cli.sheets import header_key
from botorch_nested.study.constraints.reading import read_constraints
from botorch_nested.study.space import Space
from botorch_nested.study.variables.kinds import Choice, Variable

if TYPE_CHECKING:
    import pandas as pd

_ORDERS = {"ordered": True, "unordered": False}


def stated_variables(
    bounds: Sequence[str], choices: Sequence[str], inputs: Sequence[str]
) -> dict[str, Variable | Choice]:
    """Read --bounds and --choices, by the names that `inputs` has for the columns."""
    names = {header_key(name): name for name in inputs}
    stated: dict[str, Variable | Choice] = {}
    for texts, read in ((bounds, _range), (choices, _choice)):
        for text in texts:
            column, _, values = text.rpartition("=")
            name = names.get(header_key(column))
            if name in stated:
                raise ValueError(f"{column!r} has bounds twice. Give them once.")
            if name is None or (variable := read(values)) is None:
                raise ValueError(_advice(text, inputs, is_range=read is _range))
            stated[name] = variable
    return stated


def with_positions(
    table: pd.DataFrame, variables: Mapping[str, Variable | Choice]
) -> pd.DataFrame:
    """Return a copy of a table, with each label replaced by its position."""
    table = table.copy()
    for name, choice in variables.items():
        if not (isinstance(choice, Choice) and choice.has_labels):
            continue
        keys = [header_key(label) for label in choice.values]
        for line, cell in table[name].items():
            # A workbook holds a label such as 7075 as a number.
            text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
            if text in choice.values:
                table.at[line, name] = choice.values.index(text)
            elif keys.count(header_key(text)) == 1:
                table.at[line, name] = keys.index(header_key(text))
            else:
                raise ValueError(
                    f"Line {line} of {table.attrs['path']} has {cell!r} under "
                    f"{name!r}. Use one of {list(choice.values)}, or add it to "
                    f"--choices; the constraint \"({name} == '{text}') <= 0\" bars it."
                )
    return table


def constraints_on(
    texts: Sequence[str],
    space: Space,
    intermediates: Sequence[str],
    objectives: Sequence[str],
) -> list[Any]:
    """Return --constraints, with the limits on results tied to their columns."""
    limits, rules = read_constraints(texts, space, stages=())
    places = {
        header_key(name): {"stage": stage, "index": index}
        for stage, names in (("inner", intermediates), ("outer", objectives))
        for index, name in enumerate(names)
    }
    if unknown := [c.index for c in limits if header_key(c.index) not in places]:
        raise ValueError(
            f"A constraint reads {unknown[0]!r}, which is none of "
            f"{[*space.names, *intermediates, *objectives]}. Correct it, or add that "
            "column to --intermediates."
        )
    tied = [replace(c, **places[header_key(c.index)]) for c in limits]  # type: ignore[arg-type]
    return [*tied, *rules.stated]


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
    labels = [
        part.strip() for part in (listed if order in _ORDERS else text).split(",")
    ]
    if not all(labels):
        return None
    try:
        values: list[Any] = [float(label) for label in labels]
    except ValueError:
        values = labels
    return Choice(values, ordered=_ORDERS.get(order))


def _advice(text: str, inputs: Sequence[str], is_range: bool) -> str:
    if is_range:
        return (
            f"Cannot read the bounds {text!r}. Write COLUMN=LOW:HIGH for one of "
            f"{list(inputs)}, with decimal points, and append :STEP, :int or :log if "
            "needed. Lists go to --choices."
        )
    return (
        f"Cannot read the choices {text!r}. Write COLUMN=A,B,C for one of "
        f"{list(inputs)}."
    )
