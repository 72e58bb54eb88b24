"""Every option of a study, declared once.

The keywords and their help, the study file, the TOML file, the flags of `suggest` and
the manual's table all follow from the fields here.
"""

from __future__ import annotations

import inspect
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

ACQUISITIONS = ("auto", "paper", "full", "exact", "product", "gaussian", "lcb", "eqi")
OUTDATED = ("reread", "set-aside", "keep")
DEFAULT_BUDGET = 60
# Stands for a transform that was left out, since None switches it off.
DEFAULT = "default"
_NUMBER = (int, float)
_Callable = TypeVar("_Callable", bound=Callable[..., Any])


class Option(NamedTuple):
    """What there is to know of an option, beside its name, type and default.

    Attributes:
        help: What it does.
        check: Maps its name and a value other than None to the value to use, or raises.
        toml: The types with which a TOML file gives it, under the same name; or else
            how that file spells it.
        flag: The argparse settings of its flag in `suggest`, of the same name; or else
            how `suggest` spells it.
        stops: Whether it is a stopping rule, which False switches off.
    """

    help: str
    check: Callable[[str, Any], Any] | None = None
    toml: tuple[type, ...] | str = ""
    flag: Mapping[str, Any] | str = ""
    stops: bool = False


def option(default: Any, help: str, **details: Any) -> Any:
    """Declare an option; `details` are the other attributes of `Option`."""
    return field(default=default, metadata={"option": Option(help, **details)})


def whole_number(name: str, value: Any, least: int) -> int:
    """Require an integer of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(
            f"{name} is {value!r}. Give a whole number of at least {least}."
        )
    return int(value)


def _positive(name: str, value: Any) -> Any:
    if not value > 0:
        raise ValueError(f"{name} is {value}. Give a positive number.")
    return value


def _positive_and_finite(name: str, value: Any, whole: bool = False) -> float:
    is_number = isinstance(value, Integral if whole else Real) and value is not True
    if not (is_number and 0 < value < np.inf):
        raise ValueError(
            f"{name} is {value!r}. Give a positive {'whole ' * whole}number, or False "
            "for no limit."
        )
    return int(value) if whole else float(value)


def _finite_numbers(name: str, value: Any) -> list[float]:
    values = np.ravel(value)
    if not (values.dtype.kind in "fiu" and np.isfinite(values).all()):
        raise ValueError(
            f"{name} is {value!r}. Give a finite number for each objective, or False "
            "for none."
        )
    return values.astype(float).tolist()


def _probability(name: str, value: Any, others: str = "") -> float:
    if not (isinstance(value, Real) and 1e-4 <= float(value) <= 0.9999):
        raise ValueError(f"{name} is {value!r}. Give {others}0.0001 to 0.9999.")
    return float(value)


def _risk(name: str, value: Any) -> str | float:
    is_named = isinstance(value, str) and value in ("mean", "worst")
    return value if is_named else _probability(name, value, '"mean", "worst", or ')


def _one_of(choices: Sequence[str], name: str, value: Any) -> str:
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Use one of {choices}.")
    return value


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{name} is {value!r}. Give text.")
    return value


def _texts_by_name(name: str, value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise ValueError(f'{name} is {value!r}. Map names to text, such as "mm".')
    return {str(key): _text(f"{name}[{key!r}]", text) for key, text in value.items()}


class _Checked:
    def __post_init__(self: Any) -> None:
        for item in fields(self):
            details, value = item.metadata["option"], getattr(self, item.name)
            if details.stops and value is False:
                setattr(self, item.name, None)
            elif details.check and not (value is None and item.default is None):
                setattr(self, item.name, details.check(item.name, value))


@dataclass(kw_only=True, eq=False, repr=False)
class StudyOptions(_Checked):
    """The options that a study stores. Each is checked as far as it can be alone."""

    n_init: int | None = option(
        None,
        "The number of runs in the initial design, a maximin Latin hypercube. By "
        "default d + 1 and at least 4; a quarter less if the last stage is known; and "
        "twice that with noise or candidates. Any other `acquisition` takes 10 d.",
        check=partial(whole_number, least=1),
        toml=(int,),
        flag={"type": int},
    )
    seed: int = option(
        0,
        "Fixes the design and the search. A resumed study keeps its own.",
        check=partial(whole_number, least=0),
        toml=(int,),
        flag={"type": int},
    )
    acquisition: str | None = option(
        None,
        '"auto", the default; "paper" for Algorithm 1 as published; a form of '
        '`NestedAnalyticEI`; "lcb"; or "eqi".',
        check=partial(_one_of, ACQUISITIONS),
        toml=(str,),
    )
    goal: str | None = option(
        None,
        'What to find: the "optimum" of one objective, the "pareto" front of several, '
        'the least "risk" under scatter, an accurate emulator ("explore"), or a '
        '"posterior". With "auto", the default, the problem decides.',
        toml=(str,),
    )
    risk: str | float | None = option(
        None,
        'What to optimise under scatter: the objective\'s "mean", the default; its '
        '"worst" case; or a quantile such as 0.95, counted from the good end.',
        check=_risk,
        toml=(str, float),
    )
    reliability: float | None = option(
        None,
        "The probability with which each output constraint has to hold under scatter; "
        "by default 0.95.",
        check=_probability,
        toml=_NUMBER,
    )
    candidates: Any = option(
        None,
        "`n x d` points to choose among, in place of the whole box.",
        toml='candidates = "FILE"',
        flag="--candidates FILE",
    )
    constraints: Any = option(
        None,
        'Input constraints, which no run breaks: text such as "a + b <= 1", or '
        "SciPy's `LinearConstraint` or `NonlinearConstraint`. Also output constraints: "
        '`Constraint`s, or text such as "gap <= 0.6" or "lift == 0.9 * weight".',
        toml="constraints",
        flag="--constraints",
    )
    target: Any = option(
        None,
        "Stop once a feasible run is this good. Give one value for each objective.",
        check=_finite_numbers,
        toml=(*_NUMBER, list),
        flag={"type": float, "action": "append"},
        stops=True,
    )
    patience: int | None = option(
        None,
        "Stop after this many runs in a row, past the design, without improvement.",
        check=partial(_positive_and_finite, whole=True),
        toml=(int,),
        flag={"type": int},
        stops=True,
    )
    accuracy: float | None = option(
        None,
        "Stop exploring once the cross-validated RMS error of each of the last stage's "
        "outputs is this share of its standard deviation.",
        check=_positive_and_finite,
        toml=_NUMBER,
        stops=True,
    )
    max_seconds: float | None = option(
        None,
        "Start no run later than this after the study was opened.",
        check=_positive_and_finite,
        toml=_NUMBER,
        stops=True,
    )
    costs: Mapping[str, float] | None = option(
        None,
        "The cost of each stage, by name. Runs may then stop between stages.",
        toml=(dict,),
    )
    kernel: Any = option(None, "As in `NetworkModel`.", toml=(str, dict))
    trend: Any = option(None, "As in `NetworkModel`.", toml=(str, dict))
    noise: Any = option(
        None,
        "As in `NetworkModel`. With noise, the model chooses the best run.",
        toml=(str, *_NUMBER, list, dict),
        flag="--noisy",
    )
    transform: Any = option(
        DEFAULT,
        'As in `NetworkModel`: "auto" by default, but None with `acquisition="paper"`.',
        toml=(str, dict),
    )
    title: str | None = option(
        None, "The heading of the study's report.", check=_text, toml=(str,)
    )
    units: Mapping[str, str] | None = option(
        None,
        "Text for the report, by the name of a variable, an output or the axis of a "
        "measured curve. Nothing is converted.",
        check=_texts_by_name,
        toml=(dict,),
    )


@dataclass(kw_only=True, eq=False, repr=False)
class OptimizerOptions(StudyOptions):
    """The options of `NestedOptimizer`."""

    objectives: int | None = option(
        None,
        "How many of the last stage's first outputs are objectives, up to 4.",
        toml='minimize = ["NAME", ...]',
        flag="--objective COLUMN",
    )
    maximize: bool | Sequence[bool] = option(
        False,
        "Whether larger is better; for several objectives, also a list.",
        toml='maximize = ["NAME", ...]',
        flag="--maximize or --larger COLUMN",
    )
    path: str | os.PathLike[str] | None = option(
        None,
        "A file to keep the study in, or to resume it from. A resumed study must have "
        "the same bounds, input constraints, stages and direction. It keeps every "
        "option that is left out; False switches off a stored stopping rule.",
        toml="path",
    )
    revise: bool = option(
        False,
        "Whether a resumed study may go on with other bounds or input constraints. It "
        "keeps every run, though only those that are still allowed can be the best.",
        toml=(bool,),
    )
    tuning: Any = option(
        None, "The strategy's constants, for ablations. Internal, and not stored."
    )


@dataclass(kw_only=True, eq=False, repr=False)
class RunOptions(_Checked):
    """The options that `minimize` has beside those of `NestedOptimizer`."""

    budget: float = option(
        DEFAULT_BUDGET,
        "The number of runs, the design and failures included; with `costs` or a "
        "`Fidelity`, their total cost. If it cannot pay for more than the default "
        "design, the design takes half of it.",
        check=_positive,
        toml=_NUMBER,
    )
    initial: Any = option(
        None,
        "Earlier runs to start from, as `(X, H, Y)` or a result; or points alone, "
        "which are run first. They count towards the budget.",
        toml="initial",
    )
    executor: Any = option(
        None,
        "A `concurrent.futures` executor or a Dask client to run stages on.",
        toml="[dask] or [slurm]",
    )
    workers: int | None = option(
        None,
        "How many stages to keep running; by default the executor's size.",
        toml=(int,),
        flag="-q",
    )
    timeout: float | None = option(
        None,
        "The seconds that the stages of one run may take together.",
        check=_positive,
        toml=_NUMBER,
    )
    callback: Callable[[Any], bool | None] | None = option(
        None, "Gets the result so far after each run. Return True to start no more."
    )
    outdated: str | None = option(
        None,
        'What to do with runs from before a change to a `Program`: "reread" their '
        'folders, "set-aside" the runs, or "keep" them as valid. By default it warns.',
        check=partial(_one_of, OUTDATED),
        toml="run --outdated",
    )
    progress: bool = option(True, "Whether to show a progress bar.", toml=(bool,))


def declared(*groups: type) -> dict[str, Option]:
    """Return the options of some of the classes above, by name."""
    return {f.name: f.metadata["option"] for group in groups for f in fields(group)}


def given(options: Mapping[str, Any], group: type) -> dict[str, Any]:
    """Return the options of a group that a caller has set, and not left out."""
    defaults = {item.name: item.default for item in fields(group)}
    return {
        name: value
        for name, value in options.items()
        if name in defaults
        and not (type(value) is type(defaults[name]) and value == defaults[name])
    }


def check_option_names(options: Mapping[str, Any], known: Sequence[str]) -> None:
    """Refuse an option that does not exist, and name the one that may be meant."""
    for name in options:
        if name not in known:
            close = get_close_matches(name, known, 1)
            advice = f"Did you mean {close[0]!r}?" if close else f"Use one of {known}."
            raise TypeError(f"There is no option {name!r}. {advice}")


def with_keywords(*groups: type) -> Callable[[_Callable], _Callable]:
    """Show the `**options` of a function or class to `help` and to `inspect`."""

    def decorate(target: Any) -> Any:
        function = vars(target)["__init__"] if isinstance(target, type) else target
        *named, rest = inspect.signature(function).parameters.values()
        taken = [parameter.name for parameter in named]
        items = [f for group in groups for f in fields(group) if f.name not in taken]
        named += [
            rest.replace(name=f.name, kind=rest.KEYWORD_ONLY, default=f.default)
            for f in items
        ]
        # A function passes on the options that are not its own.
        function.__signature__ = inspect.Signature(
            [*named, rest] if target is function else named
        )
        lines = [f"{f.name}: {f.metadata['option'].help}" for f in items]
        wrapper = textwrap.TextWrapper(88, " " * 4, " " * 8)
        sections = [inspect.getdoc(target) or "", "", "Keyword Args:"]
        target.__doc__ = "\n".join([*sections, *map(wrapper.fill, lines)])
        return target

    return decorate


STOPPING_RULES = [name for name, item in declared(StudyOptions).items() if item.stops]
