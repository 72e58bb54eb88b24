"""What a host asks for and what it has run, in terms that suit every host."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from botorch_nested.integrations.axes import Axis, Held, in_own_units, is_number
from botorch_nested.known import Cheap, Misfit
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.options import (
    STOPPING_RULES,
    StudyOptions,
    check_option_names,
    given,
)
from botorch_nested.study.constraints.outputs import Constraint
from botorch_nested.study.constraints.reading import as_list

Params = dict[str, Any]

_SET_BY_THE_HOST = {
    "bounds": "The search space is the host's.",
    "inner_dims": "Name the inner stage's parameters in the argument for them.",
    "outer_dims": "Name the outer stage's parameters in the argument for them.",
    "maximize": "Set the direction in the host.",
    "objectives": "Set the objectives in the host.",
    "path": "The host's own storage keeps the trials.",
    "revise": "A changed search space is followed without it.",
    "max_seconds": "The host keeps the time: use its own limit, such as timeout.",
}
_NEED_A_SPACE = ("candidates", "constraints", "costs", "outer", "target")


@dataclass(frozen=True)
class HostTrial:
    """One trial. Without `y` it is pending, unless it failed or lacks something.

    Attributes:
        number: What the host calls it.
        noise: The variances of `h` and of `y`, with NaN where they are not known.
        lacks: What it completed without, such as "the metric 'gap'".
        is_ours: Whether this package proposed it.
    """

    number: int
    params: Params
    h: Any = None
    y: Any = None
    failed: bool = False
    noise: tuple[Sequence[float], Sequence[float]] | None = None
    lacks: str = ""
    is_ours: bool = False


@dataclass(frozen=True)
class Problem:
    """The search for one trial.

    Attributes:
        axes: The parameters that can be searched.
        held: The values of those that are not to be, whether or not they have an axis.
        inner: The parameters that h depends on, by name or by position in `axes`.
        outer: Those that the outer stage reads.
        options: The other arguments of `NestedOptimizer`.
    """

    axes: Mapping[str, Axis]
    held: Params = field(default_factory=dict)
    inner: Sequence[Any] | None = None
    outer: Sequence[Any] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def has_rules(self) -> bool:
        """Whether any constraint may read the parameters."""
        return has_rules(self.options)

    @property
    def needs_every_column(self) -> bool:
        """Whether the options count on held parameters too."""
        return any(self.options.get(n) is not None for n in ("candidates", "stages"))

    @property
    def can_stop(self) -> bool:
        """Whether a target or a patience is set."""
        return any(self.options.get(name) is not None for name in STOPPING_RULES)

    def never_stopping(self) -> Problem:
        """Return the problem without a target or a patience."""
        options = {n: v for n, v in self.options.items() if n not in STOPPING_RULES}
        return replace(self, options=options)

    def stated_for_rules(self) -> tuple[dict[str, Axis], list[str]]:
        """Return axes in the host's own units for all that a rule may read.

        Held numbers become fixed variables, and further rules keep held labels.
        """
        axes = {name: in_own_units(axis) for name, axis in self.axes.items()}
        rules = []
        for name, value in self.held.items():
            if is_number(value):
                axes[name] = Held(value)
            elif name in axes and (position := axes[name].to_number(value)) is not None:
                label = axes[name].variable.values[int(position)]  # type: ignore[union-attr]
                rules.append(f"(`{name}` == {label!r}) >= 1")
        return axes, rules

    def optimizer(self, axes: Mapping[str, Axis], **options: Any) -> NestedOptimizer:
        """Return an optimizer without runs that searches these axes."""
        inner, outer = self._among(self.inner, axes), self._among(self.outer, axes)
        if self.inner and not inner:
            # All that h depends on is held, but a stage has to read something.
            inner = outer = list(axes)
        elif inner is not None and outer is not None:
            unlisted = [
                name for name in axes if name in self.held and name not in inner
            ]
            outer = list(dict.fromkeys([*outer, *unlisted]))
        bounds = {name: axis.variable for name, axis in axes.items()}
        optimizer = NestedOptimizer(bounds, inner, outer, **{**self.options, **options})
        # Trials outside the space are nothing unusual here, and are read many times.
        optimizer._warns_of_outsiders = False
        return optimizer

    def _among(self, keys: Sequence[Any] | None, axes: Mapping[str, Axis]) -> Any:
        if keys is None:
            return None
        order = list(self.axes)
        names = [key if isinstance(key, str) else order[key] for key in keys]
        return [name for name in names if name in axes]


class Notes:
    """Warns of each thing once, though the trials are read again for every proposal."""

    def __init__(self) -> None:
        self._said: set[Any] = set()

    def warn(self, message: str) -> None:
        """Warn, unless this has been said."""
        if message not in self._said:
            warnings.warn(message, stacklevel=2)
            self._said.add(message)

    def warn_of_trials(self, numbers: Sequence[int], message: str) -> None:
        """Warn about those of the trials of which this has not been said."""
        if new := [number for number in numbers if (number, message) not in self._said]:
            listed = ", ".join(map(str, new[:10])) + (", ..." if new[10:] else "")
            self.warn(f"Trial{'s' if new[1:] else ''} {listed}: {message}")
            self._said.update((number, message) for number in new)


def has_rules(options: Mapping[str, Any]) -> bool:
    """Whether any of the constraints among options may read the parameters."""
    constraints = as_list(options.get("constraints") or [])
    return not all(isinstance(item, Constraint | Mapping) for item in constraints)


def reads_names(options: Mapping[str, Any]) -> bool:
    """Whether a constraint or a known stage among options may read h by name."""
    known = [options.get("outer"), *(s.function for s in options.get("stages") or ())]
    constraints = as_list(options.get("constraints") or [])
    return any(isinstance(function, Cheap | Misfit) for function in known) or not all(
        isinstance(c, Constraint) and not isinstance(c.index, str) for c in constraints
    )


def as_names(names: Sequence[str] | None) -> Any:
    """Return names as a list, with a lone string as one name."""
    if names is None:
        return None
    return [names] if isinstance(names, str) else list(names)


def check_names(names: Sequence[Any] | None, known: Sequence[str]) -> None:
    """Refuse a stage's parameter that the host does not have."""
    for name in names or ():
        if name not in (
            known if isinstance(name, str) else range(-len(known), len(known))
        ):
            raise ValueError(
                f"There is no parameter {name!r}. Use one of {list(known)}."
            )


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse wrong options now, before the host has spent a trial."""
    for name in options.keys() & _SET_BY_THE_HOST.keys():
        raise TypeError(f"Leave out the option {name!r}. {_SET_BY_THE_HOST[name]}")
    accepted = inspect.signature(NestedOptimizer).parameters.keys()
    check_option_names(options, sorted(accepted - _SET_BY_THE_HOST.keys()))
    StudyOptions(**given(options, StudyOptions))
    if "stages" not in options:
        checked = {n: v for n, v in options.items() if n not in _NEED_A_SPACE}
        NestedOptimizer([(0, 1)], **checked)


def stage_names(options: Mapping[str, Any]) -> tuple[str, str]:
    """Return the names of the stages that give h and y."""
    if not (stages := options.get("stages")):
        return "inner", "outer"
    simulated = [stage.name for stage in stages if stage.function is None]
    return simulated[0], stages[-1].name
