"""What a report calls the inputs and outputs of a study."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from botorch_nested.known import Misfit
from botorch_nested.report.wording import digits_apart, listed, number
from botorch_nested.strategy.emulation import Outputs
from botorch_nested.strategy.goals import Goal
from botorch_nested.study.constraints.combined import COMBINED
from botorch_nested.study.names import Layout
from botorch_nested.study.variables.kinds import Choice

# A longer array is a curve or a field, and is cut into a few stretches.
SHORT_ARRAY, STRETCHES = 6, 4
# With more parts, arrays stay whole. With more names, neighbours are joined.
MOST_PARTS, MOST_NAMES = 24, 64


class Part(NamedTuple):
    """One output of a stage, or some neighbouring ones that are reported together."""

    stage: str
    label: str
    start: int
    stop: int

    @property
    def columns(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def is_single(self) -> bool:
        return self.stop - self.start == 1

    def of(self, outputs: Outputs) -> np.ndarray:
        """Pick its columns from all stages' `n x m` outputs."""
        return outputs[self.stage][:, self.columns]


class Labels:
    """The names of a study's columns, which are those of `to_dataframe`.

    Attributes:
        layouts: Each stage's, with names that no other stage or variable has.
        objectives: The labels of the objectives.
        parts: Each stage's outputs in a few parts; none before it has given any.
        all_parts: Those of every stage, with the last stage's first.
        objective_parts: Those that are the objectives.
    """

    def __init__(self, goal: Goal) -> None:
        settings, study = goal.settings, goal.data.study
        self._space, last = settings.space, settings.stages[-1]
        self._formulas = settings.combinations
        self._extremes = {
            stage: [end.reduce(table, initial=np.nan) for end in (np.fmin, np.fmax)]
            for stage, table in goal.data.outputs.items()
        }
        given = {name: study.layout(name) for name in settings.names}
        if last.name == "outer" and last.name not in study.layouts:
            given[last.name] = _default_layout(goal, given[last.name].width)
        elif given[last.name].width < settings.objectives:
            given[last.name] = Layout.unnamed(last.name, settings.objectives)
        names = iter(Layout.joined(given, taken=tuple(self._space.names)).names)
        self.layouts = {
            stage: Layout(tuple(next(names) for _ in layout.names), layout.shapes)
            for stage, layout in given.items()
        }
        if not set(given[last.name].names) & set(self._space.names):
            # An objective keeps its name, also if an earlier stage has passed it on.
            self.layouts[last.name] = given[last.name]
        self.objectives = self.layouts[last.name].labels[: settings.objectives]
        self._units = units = dict(settings.units or {})
        for stage, layout in self.layouts.items():
            for own, name in zip(given[stage].names, layout.names, strict=True):
                roles = ["objective", "misfit"] * (name in self.objectives)
                keys = f"{stage}.{own}", own, *roles, stage
                units.setdefault(name, next((units[k] for k in keys if k in units), ""))
        self.parts = {
            stage: _parts(stage, layout, settings.objectives * (stage == last.name))
            if study.width(stage)
            else []
            for stage, layout in self.layouts.items()
        }
        order = last.name, *settings.names[:-1]
        self.all_parts = [part for stage in order for part in self.parts[stage]]
        self.objective_parts = self.parts[last.name][: settings.objectives]

    def layout(self, stage: str) -> Layout:
        """Return the layout of a stage, or of the constraints' formulas."""
        if self._formulas is not None and stage == COMBINED:
            return self._formulas.layout
        return self.layouts[stage]

    def unit(self, name: str) -> str:
        """Return the unit of a variable, an output, an element of one, or an axis."""
        return self._units.get(name) or self._units.get(name.partition("[")[0], "")

    def heading(self, name: str) -> str:
        """Return "mass (kg)", or only the name if it has no unit."""
        return f"{name} ({unit})" if (unit := self.unit(name)) else name

    def amount(self, text: str, name: str) -> str:
        """Put a quantity's unit after a value of it."""
        return f"{text} {self.unit(name)}".rstrip()

    def equation(self, name: str, text: str) -> str:
        """Return "mass = 3 kg"."""
        return self.amount(f"{name} = {text}", name)

    def value(self, column: int, value: float) -> str:
        """Write a category, or a value finely enough to tell designs apart."""
        space = self._space
        if isinstance(meaning := space.decode(space.names[column], value), str):
            return meaning
        if space.fixed[column] or space.discrete[column]:
            return number(value, 12)
        needed = digits_apart(space.low[column], space.high[column], least=0) + 2
        return number(value, max(needed, 6))

    def output(self, stage: str, column: int, value: float) -> str:
        """Write a value of a stage's output, finely enough to tell the runs apart."""
        low, high = (values[column] for values in self._extremes[stage])
        # Runs that agree to more digits differ only by rounding.
        needed = digits_apart(low, high, least=0) + 2
        return number(value, max(needed, 6) if needed <= 14 else 6)

    def axis(self, column: int) -> str:
        """Return the title of a variable's axis, with a key to any categories."""
        name = self._space.names[column]
        categories = self._space.categories.get(name, {}).items()
        key = ", ".join(f"{position:g} is {text}" for position, text in categories)
        return f"{name} ({key})" if key else self.heading(name)

    def ticks(self, column: int) -> list[str]:
        """Return what to write under an axis that spans a variable's range."""
        space = self._space
        if space.unordered[column]:
            return [self.value(column, held) for held in space.levels[column].all()]
        low, high = (self.value(column, end[column]) for end in (space.low, space.high))
        return [low, "log" if space.log[column] else "", high]

    def is_whole(self, column: int) -> bool:
        """Whether a variable's stored values are whole numbers."""
        space = self._space
        return bool(space.integer[column]) or space.names[column] in space.categories

    def range(self, column: int) -> str:
        """Say which values a variable may take."""
        space = self._space
        variable = space.variables[space.names[column]]
        if space.fixed[column]:
            return "the true level" if space.is_fidelity[column] else "fixed"
        if isinstance(variable, Choice):
            values = [self.value(column, held) for held in variable.numbers]
            return listed(values, 8, "or")
        ends = (self.value(column, side[column]) for side in (space.low, space.high))
        text = " to ".join(ends)
        if variable.step is not None:
            text += f", in steps of {number(variable.step, 12)}"
        elif variable.integer:
            text += ", whole numbers"
        return f"{text}, log scale" if variable.log else text


def _default_layout(goal: Goal, width: int) -> Layout:
    """Name the objectives of the stage "outer", since the user never chose that."""
    count, last = goal.settings.objectives, goal.settings.stages[-1]
    stem = "misfit" if isinstance(last.function, Misfit) else "objective"
    names = [stem] if goal.is_scalar else [f"{stem} {k}" for k in range(count)]
    names += [f"outer[{k}]" for k in range(count, width)]
    return Layout.of(dict.fromkeys(names, ()))


def _parts(stage: str, layout: Layout, alone: int) -> list[Part]:
    """Cut a stage's outputs into parts. The first `alone` columns are one each."""
    edges = {0}
    for columns, _ in layout.places.values():
        size = columns.stop - columns.start
        edges.update(_cuts(columns, size if size <= SHORT_ARRAY else STRETCHES))
    if len(edges) > MOST_PARTS:
        edges = {0, *(columns.stop for columns, _ in layout.places.values())}
    if len(layout.names) > MOST_NAMES:
        edges = set(_cuts(slice(0, layout.width), MOST_PARTS // 2))
    whole = {(c.start, c.stop): name for name, (c, _) in layout.places.items()}
    return [
        Part(stage, whole.get(ends) or _span(layout.labels[slice(*ends)]), *ends)
        for ends in pairwise(sorted(edges | set(range(alone + 1))))
    ]


def _cuts(columns: slice, pieces: int) -> list[int]:
    edges = np.linspace(columns.start, columns.stop, pieces + 1)
    return edges.round().astype(int).tolist()


def _span(labels: list[str]) -> str:
    """Join "curve[0]" to "curve[49]" as "curve[0–49]"."""
    first, last = labels[0], labels[-1]
    if len(labels) == 1:
        return first
    stem, _, index = last.rpartition("[")
    if stem and first.startswith(f"{stem}["):
        return f"{first[:-1]}–{index}"
    return f"{first} to {last}"
