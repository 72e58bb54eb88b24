"""Output constraints: bounds on what the stages return."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from difflib import get_close_matches
from typing import Any, NamedTuple

from botorch_nested.study.names import Layout

# The stage of a constraint in text that names none: whichever has such an output.
ANY_STAGE = ""
# Names are this alike if they differ by one letter in five, or by two that are swapped.
_ALIKE = 0.8
EQUALITY_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Constraint:
    """Keep output `index` of a stage between `low` and `high`.

    The stages of a two-stage problem are "inner" and "outer". The last stage's
    outputs begin with the objectives.

    Args:
        stage: The stage's name.
        index: The output's position or name. The bounds on an array hold for each of
            its elements.
        low: The lower bound, if any.
        high: The upper bound, if any.
        equals: A value to meet, in place of bounds. It sets `low` and `high`.
        tolerance: How closely; by default to 1e-4 of that value, or to 1e-4 if it is 0.

    Example:
        >>> Constraint("inner", "mass", high=3.1)
        >>> Constraint("inner", 2, low=-0.1, high=0.1)
        >>> Constraint("inner", "lift", equals=0.9, tolerance=1e-4)
    """

    stage: str
    index: Any = 0
    _: KW_ONLY
    low: float | None = None
    high: float | None = None
    equals: InitVar[float | None] = None
    tolerance: InitVar[float | None] = None

    def __post_init__(self, equals: float | None, tolerance: float | None) -> None:
        if equals is not None or tolerance is not None:
            self._set_band(equals, tolerance)
        is_named = isinstance(self.index, str)
        if not is_named:
            object.__setattr__(self, "index", operator.index(self.index))
        for side in ("low", "high"):
            bound = getattr(self, side)
            is_absent = bound is None or math.isinf(bound)
            object.__setattr__(self, side, None if is_absent else float(bound))
        low, high = self.limits
        is_open = self.low is None and self.high is None
        if not low < high or is_open or (not is_named and self.index < 0):
            raise ValueError(
                f"{self} constrains nothing or allows nothing. Give a name or an index "
                "from 0, and low, high, or both with low below high."
            )

    def _set_band(self, equals: float | None, tolerance: float | None) -> None:
        if equals is None or not (self.low is None and self.high is None):
            raise ValueError(
                "A Constraint takes either low and high, or equals with its tolerance. "
                "Give one of the two."
            )
        if tolerance is None:
            tolerance = EQUALITY_TOLERANCE * (abs(equals) or 1)
        if not (math.isfinite(equals) and 0 < tolerance < math.inf):
            raise ValueError(
                f"A Constraint has equals={equals} and tolerance={tolerance}. Give "
                "finite numbers, with a positive tolerance: no run is exactly equal."
            )
        object.__setattr__(self, "low", equals - tolerance)
        object.__setattr__(self, "high", equals + tolerance)

    @property
    def limits(self) -> tuple[float, float]:
        """`low` and `high`, with an infinity for one that was left out."""
        low = -math.inf if self.low is None else self.low
        return low, math.inf if self.high is None else self.high


def just_beyond(bound: float, sign: float) -> float:
    """Return the bound that makes an inequality strict, above it for a `sign` of 1."""
    # Far from the smallest float, so that a scaled excess does not round to 0.
    return math.nextafter(bound, sign * math.inf) if bound else sign * 1e-200


def check_compatible(constraints: Sequence[Constraint]) -> None:
    """Refuse two constraints on one output that no value could meet together."""
    alike: dict[Any, list[Constraint]] = {}
    for constraint in constraints:
        name = constraint.index
        array = name.partition("[")[0] if isinstance(name, str) else name
        for other in alike.setdefault(array, []):
            is_one_stage = len({other.stage, constraint.stage} - {ANY_STAGE}) < 2
            overlaps = name == other.index or array in (name, other.index)
            lows, highs = zip(other.limits, constraint.limits, strict=True)
            if is_one_stage and overlaps and max(lows) > min(highs):
                raise ValueError(
                    f"The constraints on {name!r} ask for at least {max(lows):g} and "
                    f"at most {min(highs):g}, which no run can meet. Correct one."
                )
        alike[array].append(constraint)


class OutputBound(NamedTuple):
    """One side of a `Constraint`: `sign` times an output stays at or below `bound`."""

    stage: str
    column: int
    sign: float
    bound: float

    def excess(self, outputs: Any) -> Any:
        """Return by how much the stage's `... x m` outputs exceed the bound."""
        return self.sign * outputs[..., self.column] - self.bound


def by_column(
    constraints: Sequence[Constraint], layouts: Mapping[str, Layout]
) -> tuple[Constraint, ...]:
    """Return a constraint for each column that a name stands for, in any run so far."""
    resolved = []
    for constraint in constraints:
        if not isinstance(constraint.index, str):
            resolved.append(constraint)
            continue
        for stage in stages_with(constraint, layouts):
            columns = layouts[stage].columns(constraint.index)
            resolved += [replace(constraint, stage=stage, index=c) for c in columns]
    return tuple(resolved)


def stages_with(constraint: Constraint, layouts: Mapping[str, Layout]) -> list[str]:
    """Return the stages that have given the named output which a constraint reads."""
    return [
        stage
        for stage, layout in layouts.items()
        if constraint.stage in (stage, ANY_STAGE) and layout.columns(constraint.index)
    ]


def likely_typos(
    constraints: Sequence[Constraint], variables: Sequence[str], stage: str
) -> list[str]:
    """Return a warning for each output in text whose name is nearly a variable's.

    Only a run can show that no output has that name, and a run may take hours.

    Args:
        constraints: The output constraints.
        variables: The variables' names.
        stage: A stage to use as the example in the message.
    """
    names = dict.fromkeys(c.index for c in constraints if c.stage == ANY_STAGE)
    return [
        f"A constraint reads {name!r}, which is no variable, and so is taken for an "
        f"output. Did you mean {match!r}? If it is an output, name its "
        f"stage, as in '{stage}.{name}'."
        for name in names
        for match in resembled(name, variables)
    ]


def resembled(name: str, variables: Sequence[str]) -> list[str]:
    """Return the variable whose name is nearly this one, if there is any."""
    spellings = {variable.casefold(): variable for variable in variables}
    matches = get_close_matches(name.casefold(), spellings, 1, _ALIKE)
    return [spellings[match] for match in matches]


def check_owner(
    constraint: Constraint,
    layouts: Mapping[str, Layout],
    variables: Sequence[str],
    is_complete: bool,
) -> None:
    """Refuse a constraint in text on a name that two stages return, or none does.

    Args:
        constraint: One with `ANY_STAGE`.
        layouts: The names that the stages have returned so far.
        variables: The variables' names, for the message.
        is_complete: Whether every stage has run, so that no further name can appear.
    """
    name, owners = constraint.index, stages_with(constraint, layouts)
    if len(owners) > 1:
        raise ValueError(
            f"A constraint reads {name!r}, which each of the stages {owners} returns. "
            f"Say which, as in '{owners[0]}.{name}'."
        )
    if is_complete and not owners:
        outputs = [name for layout in layouts.values() for name in layout.names]
        raise ValueError(
            f"A constraint reads {name!r}, which is none of the variables {variables} "
            f"and none of the named outputs {outputs!s:.200}. Correct it, or have a "
            "stage return a mapping with that name."
        )
