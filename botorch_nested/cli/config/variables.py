"""Reads the table `[variables]`."""

from __future__ import annotations

from typing import Any

from scipy import stats

from botorch_nested.cli.config.document import NUMBER, TOP_KEYS, check_keys, get
from botorch_nested.programs.errors import OptionError, did_you_mean, within
from botorch_nested.programs.reading.numbers import parse_number
from botorch_nested.study.space import Space
from botorch_nested.study.variables.distributions import Uncertain
from botorch_nested.study.variables.kinds import Choice, Fidelity, Variable

_FORMS = (
    "Write a range as [0, 1] or { low = 0, high = 1, step = 0.1 }, a choice as "
    '["a", "b"] or { choices = [4, 8, 12] }, and a fixed value as it is.'
)


def read_variables(
    document: dict[str, Any],
) -> dict[str, Variable | Choice | Uncertain]:
    """Return the `bounds` of the study that a config describes."""
    if not (table := get(document, "variables", dict)):
        raise OptionError("variables", "there are none. Add a table [variables].")
    variables = {}
    for name, given in table.items():
        with within(f"variables.{name}"):
            variables[name] = _variable(given)
            # Validate it beside a free variable, since not all may be fixed.
            Space({name: variables[name], f"{name} ": (0, 1)})
    return variables


def unread_variable_error(name: str) -> OptionError:
    """Return the error for a variable that no stage reads."""
    fix = "Add it to a stage's inputs, or remove it."
    if name in TOP_KEYS:
        fix = "If it is an option of the study, move it above the first [table]."
    return OptionError(f"variables.{name}", f"no stage reads it. {fix}")


def _variable(given: Any) -> Variable | Choice | Uncertain:
    if type(given) in NUMBER:
        return Variable(given, given, integer=isinstance(given, int))
    if isinstance(given, dict) and "distribution" in given:
        return _uncertain(given)
    if isinstance(given, dict) and "fidelity" in given:
        return _fidelity(given)
    if isinstance(given, dict):
        return _choice(given) if "choices" in given else _range(given)
    items = [given] if isinstance(given, str) else given
    if isinstance(items, list):
        if len(items) == 2 and all(type(item) in NUMBER for item in items):
            return Variable(*items)
        is_text = items and all(isinstance(item, str) for item in items)
        # Numbers in quotes are more likely a range than categories.
        if is_text and not (len(items) == 2 and None not in map(parse_number, items)):
            return Choice(items)
    raise ValueError(f"it is {given!r:.100}. {_FORMS}")


def _choice(table: dict[str, Any]) -> Choice:
    check_keys(table, ("choices", "ordered"))
    values = get(table, "choices", list)
    if any(isinstance(value, bool) for value in values):
        raise OptionError("choices", 'put "true" and "false" in quotes, as categories.')
    return Choice(values, ordered=get(table, "ordered", bool))


def _fidelity(table: dict[str, Any]) -> Fidelity:
    """Read levels with their costs. TOML's keys are text, even those of numbers."""
    check_keys(table, ("fidelity",))
    costs = get(table, "fidelity", dict)
    if any(isinstance(cost, dict) for cost in costs.values()):
        raise OptionError("fidelity", 'put a level with a point in quotes, as "0.5".')
    numbers = [parse_number(level) for level in costs]
    if None in numbers or len(set(numbers)) < len(numbers):
        return Fidelity(costs)
    levels = [int(k) if k.isdigit() else n for k, n in zip(costs, numbers, strict=True)]
    return Fidelity(dict(zip(levels, costs.values(), strict=True)))


def _uncertain(table: dict[str, Any]) -> Uncertain:
    """Read the name of a distribution in `scipy.stats`, and its parameters."""
    kinds = stats.rv_continuous | stats.rv_discrete
    families = {n: f for n, f in vars(stats).items() if isinstance(f, kinds)}
    if (family := families.get(name := get(table, "distribution", str))) is None:
        fix = did_you_mean(name, families)
        raise OptionError("distribution", f"scipy.stats has no {name!r}. {fix}")
    shapes = (family.shapes or "").replace(",", " ").split()
    check_keys(table, ("distribution", *shapes, "loc", "scale"))
    for key in (key for key in shapes if key not in table):
        raise OptionError(
            key, f"it is missing. {name} takes {[*shapes, 'loc', 'scale']}."
        )
    keys = table.keys() - {"distribution"}
    return Uncertain(family(**{key: get(table, key, *NUMBER) for key in keys}))


def _range(table: dict[str, Any]) -> Variable:
    check_keys(table, ("low", "high", "step", "integer", "log", "sd", "choices"))
    low, high, step = (get(table, key, *NUMBER) for key in ("low", "high", "step"))
    if low is None or high is None:
        raise OptionError("low" if low is None else "high", f"it is missing. {_FORMS}")
    is_whole = all(isinstance(number, int) for number in (low, high, step))
    integer = get(table, "integer", bool, default=is_whole)
    log, sd = get(table, "log", bool, default=False), get(table, "sd", *NUMBER)
    return Variable(low, high, step=step, integer=integer, log=log, sd=sd)
