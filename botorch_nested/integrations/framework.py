"""A problem and its trials, in terms that suit both frameworks, Ax and Optuna."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from botorch_nested.integrations.parameters import Axis, Fixed, in_own_units, is_number
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.options import (
    STOPPING_RULES,
    StudyOptions,
    check_option_names,
    given,
)
from botorch_nested.study.constraints.outputs import Constraint
from botorch_nested.study.constraints.reading import as_list
from botorch_nested.study.recording.told import needs_names

Params = dict[str, Any]

_SET_BY_THE_FRAMEWORK = {
    "bounds": "The search space is the framework's.",
    "inner_dims": "Name the inner stage's parameters in the argument for them.",
    "outer_dims": "Name the outer stage's parameters in the argument for them.",
    "maximize": "Set the direction in Ax or Optuna.",
    "objectives": "Set the objectives in Ax or Optuna.",
    "path": "The framework's own storage keeps the trials.",
    "revise": "A changed search space is followed without it.",
    "max_seconds": "Use the framework's own time limit, such as timeout.",
}
_NEED_A_SPACE = ("candidates", "constraints", "costs", "outer", "target")


@dataclass(frozen=True)
class ExternalTrial:
    """One trial. Without `y` it is pending, unless it failed or lacks something.

    Attributes:
        number: Its number in the framework.
        noise: The variances of `h` and of `y`, with NaN where they are not known.
        missing: What it completed without, such as "the metric 'gap'".
        is_ours: Whether this package proposed it.
    """

    number: int
    params: Params
    h: Any = None
    y: Any = None
    failed: bool = False
    noise: tuple[Sequence[float], Sequence[float]] | None = None
    missing: str = ""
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
    def has_input_constraints(self) -> bool:
        """Whether any constraint may read the parameters."""
        return has_input_constraints(self.options)

    @property
    def needs_every_column(self) -> bool:
        """Whether the options count on held parameters too."""
        return any(self.options.get(n) is not None for n in ("candidates", "stages"))

    @property
    def is_fixed(self) -> bool:
        """Whether nothing is left to search."""
        return self.axes.keys() <= self.held.keys()

    def without_stopping_rules(self) -> Problem:
        """Return the problem without a target or a patience."""
        options = {n: v for n, v in self.options.items() if n not in STOPPING_RULES}
        return replace(self, options=options)

    def build(self) -> tuple[NestedOptimizer, dict[str, Axis]]:
        """Return an optimizer without runs, and the axes that it has.

        Input constraints may read any parameter, in its own units. With them, held
        numbers become fixed variables, and further constraints pin held categories.
        """
        if not self.has_input_constraints:
            dropped = () if self.needs_every_column else self.held
            axes = {n: axis for n, axis in self.axes.items() if n not in dropped}
            return self.optimizer(axes), axes
        axes = {name: in_own_units(axis) for name, axis in self.axes.items()}
        constraints = as_list(self.options["constraints"])
        for name, value in self.held.items():
            if is_number(value):
                axes[name] = Fixed(value)
            elif name in axes and (number := axes[name].to_number(value)) is not None:
                category = axes[name].variable.values[int(number)]  # type: ignore[union-attr]
                constraints.append(f"(`{name}` == {category!r}) >= 1")
        return self.optimizer(axes, constraints=constraints), axes

    def optimizer(self, axes: Mapping[str, Axis], **options: Any) -> NestedOptimizer:
        """Return an optimizer without runs that searches these axes."""
        inner, outer = self._among(self.inner, axes), self._among(self.outer, axes)
        if self.inner and not inner:
            # All that h depends on is held, but a stage has to read something.
            inner = outer = list(axes)
        elif inner is not None and outer is not None:
            unlisted = [n for n in axes if n in self.held and n not in inner]
            outer = list(dict.fromkeys([*outer, *unlisted]))
        bounds = {name: axis.variable for name, axis in axes.items()}
        optimizer = NestedOptimizer(bounds, inner, outer, **{**self.options, **options})
        # Trials outside the space are nothing unusual here, and are read many times.
        optimizer._warns_of_disallowed_runs = False
        return optimizer

    def reads_h_by_name(self) -> bool:
        """Whether an output constraint or a known stage relies on the names of h."""
        stage, _ = stage_names(self.options)
        return not self.is_fixed and needs_names(self.build()[0]._settings, stage)

    def _among(self, keys: Sequence[Any] | None, axes: Mapping[str, Axis]) -> Any:
        if keys is None:
            return None
        order = list(self.axes)
        names = [key if isinstance(key, str) else order[key] for key in keys]
        return [name for name in names if name in axes]


class Warner:
    """Gives each warning once, though every proposal reads all the trials again."""

    def __init__(self) -> None:
        self._said: set[Any] = set()

    def warn(self, message: str) -> None:
        """Warn, unless this warning has been given."""
        if message not in self._said:
            warnings.warn(message, stacklevel=2)
            self._said.add(message)

    def warn_of_trials(self, numbers: Sequence[int], message: str) -> None:
        """Warn about those of the trials that have not had this warning."""
        if new := [number for number in numbers if (number, message) not in self._said]:
            listed = ", ".join(map(str, new[:10])) + (", ..." if new[10:] else "")
            self.warn(f"Trial{'s' if new[1:] else ''} {listed}: {message}")
            self._said.update((number, message) for number in new)


def has_input_constraints(options: Mapping[str, Any]) -> bool:
    """Whether any of the constraints among options may read the parameters."""
    constraints = as_list(options.get("constraints") or [])
    return not all(isinstance(item, Constraint | Mapping) for item in constraints)


def can_stop(options: Mapping[str, Any]) -> bool:
    """Whether the options have a stopping rule."""
    return any(options.get(name) is not None for name in STOPPING_RULES)


def as_names(names: Sequence[str] | None) -> Any:
    """Return names as a list, with a lone string as one name."""
    if names is None:
        return None
    return [names] if isinstance(names, str) else list(names)


def check_names(names: Sequence[Any] | None, known: Sequence[str]) -> None:
    """Refuse a stage's parameter that the framework does not have."""
    for name in names or ():
        valid = known if isinstance(name, str) else range(-len(known), len(known))
        if name not in valid:
            raise ValueError(
                f"There is no parameter {name!r}. Use one of {list(known)}."
            )


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse wrong options now, before any trial is spent."""
    for name in options.keys() & _SET_BY_THE_FRAMEWORK.keys():
        raise TypeError(f"Leave out the option {name!r}. {_SET_BY_THE_FRAMEWORK[name]}")
    accepted = inspect.signature(NestedOptimizer).parameters.keys()
    check_option_names(options, sorted(accepted - _SET_BY_THE_FRAMEWORK.keys()))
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
