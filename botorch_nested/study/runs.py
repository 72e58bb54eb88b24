"""The records that a study is made of."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from botorch_nested.checks import LARGEST_VALUE
from botorch_nested.study.names import Layout
from botorch_nested.study.outputs import Table, aligned, matches_by_position_only
from botorch_nested.study.tables import OutputShapeError

STATUSES = ("pending", "paused", "done", "failed")
# The origins of a run that shows whether the simulator still works, and of one that
# the user asked for.
CHECK, CHOSEN = "check", "chosen"


def usable(values: Sequence[float] | np.ndarray) -> bool:
    """Whether a model can take these numbers: none is NaN, infinite or huge."""
    return bool((np.abs(values) <= LARGEST_VALUE).all())


@dataclass(frozen=True)
class Run:
    """One point and what is known of it.

    Attributes:
        x: The `d` inputs.
        status: "pending" while it runs, "paused" if it was left between two stages,
            and then "done" or "failed".
        origin: The kind of step that proposed it, or "told".
        outputs: The outputs of the stages that have ended, by name.
        reused: The stages whose outputs were copied from an earlier run.
        reason: Why it failed.
        noise: The variances that were told with a stage's outputs, by name: one for
            all of them or one for each, with NaN where it is not known.
        losses: How often the worker or program running its current stage was killed.
        marked: In a result, the stages whose outputs are set aside because of a
            sentinel value such as 1e10.
        outdated: The stages whose `Program` has changed since the run, each with the
            parts that differ, such as "template joint.inp", and their old hashes.
    """

    x: tuple[float, ...]
    status: str = "pending"
    origin: str = "told"
    outputs: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    reused: tuple[str, ...] = ()
    reason: str = ""
    noise: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    losses: int = 0
    marked: tuple[str, ...] = ()
    outdated: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    def has(self, stage: str) -> bool:
        """Whether a stage has ended with usable outputs.

        Args:
            stage: The stage's name.
        """
        return stage in self.arrays

    def with_stages(self, stages: Collection[str]) -> Run:
        """Return the run without what is known of any other stage.

        Args:
            stages: The names of those to keep.
        """
        kept: dict[str, Any] = {
            key: {name: v for name, v in getattr(self, key).items() if name in stages}
            for key in ("outputs", "noise", "outdated")
        }
        return replace(self, **kept, marked=())

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """The usable outputs as arrays, converted once since they may be long."""
        arrays = {name: np.array(values) for name, values in self.outputs.items()}
        kept = [name for name in arrays if name not in self.marked]
        return {name: arrays[name] for name in kept if usable(arrays[name])}

    @cached_property
    def derived(self) -> dict[str, Any]:
        """A cache for what other modules compute from this record."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Through the constructor, so that fields which a pickle lacks get defaults.
        self.__dict__.update(vars(Run(**state)))


def stopped_at(run: Run, stages: Sequence[str]) -> str | None:
    """Return the first of a study's stages that has given a run no usable outputs."""
    return next((name for name in stages if not run.has(name)), None)


def outdated_notice(runs: Sequence[Run], best: Run | None = None) -> str:
    """Say how many runs come from programs that have changed since, and in what."""
    changes: dict[str, dict[str, str]] = {}
    for stage, parts in (item for run in runs for item in run.outdated.items()):
        changes.setdefault(stage, {}).update(parts)
    if not changes:
        return ""
    each = [f"stage {s!r} ({', '.join(parts):.300})" for s, parts in changes.items()]
    count = sum(bool(run.outdated) for run in runs)
    among = ", the best among them," if best and best.outdated else ""
    return f"{count} run(s){among} date from before a change to {' and '.join(each)}."


def json_numbers(values: Sequence[float]) -> list[float | str]:
    """Return numbers for JSON, which needs NaN and the infinities as text."""
    return [value if math.isfinite(value) else str(value) for value in values]


class StageRun(NamedTuple):
    """A run of one stage alone. Its inputs are its parents' outputs, then its own."""

    stage: str
    inputs: tuple[float, ...]
    outputs: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class StageJob:
    """One stage of one run, ready to be simulated.

    Attributes:
        run: The run's position in the study.
        stage: The stage's name.
        x: The stage's own inputs.
        h: Its parents' outputs side by side, or a mapping if they have names. None if
            it has no parents.
        point: All `d` inputs of the run.
    """

    run: int
    stage: str
    x: np.ndarray
    h: Any
    point: tuple[float, ...] | None = None

    @property
    def arguments(self) -> tuple[Any, ...]:
        """What to call the simulator with: `(x,)` or `(h, x)`."""
        return (self.x,) if self.h is None else (self.h, self.x)


@dataclass
class Study:
    """Everything that is stored. `settings` is `Settings.describe()`.

    `layouts` has the names of outputs, for the stages that gave any. `fingerprints`
    has a hash of each part of a stage's `Program`.
    """

    settings: dict[str, Any]
    runs: list[Run] = field(default_factory=list)
    stage_runs: list[StageRun] = field(default_factory=list)
    layouts: dict[str, Layout] = field(default_factory=dict)
    fingerprints: dict[str, dict[str, str]] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(vars(Study(**state)))

    def copy(self) -> Study:
        parts = list(self.runs), list(self.stage_runs), dict(self.layouts)
        return Study(self.settings, *parts, dict(self.fingerprints))

    def set_revised_after(self, count: int) -> None:
        """Store how many runs came before the last change to the problem."""
        self.settings = {**self.settings, "revised_after": count}

    def layout(self, stage: str) -> Layout:
        """Return the names of a stage's outputs, or else the stage's own for all."""
        return self.layouts.get(stage) or Layout.unnamed(stage, self.width(stage) or 1)

    def inherited(self, parents: Sequence[str]) -> Layout | None:
        """Return the names in the h that these parents give, if any of them has any."""
        if not any(parent in self.layouts for parent in parents):
            return None
        if len(parents) == 1:
            return self.layouts[parents[0]]
        return Layout.joined({parent: self.layout(parent) for parent in parents})

    def admit(
        self, stage: str, name: str, table: Table, needs_names: bool = True
    ) -> np.ndarray:
        """Return `n x m` outputs in the stage's order, and record any new names.

        The first names that a stage gives fix that order.

        Args:
            stage: The stage's name.
            name: What to call the outputs in an error.
            table: The outputs.
            needs_names: Whether other labels than before are an error. Otherwise the
                stage is read by position from then on.
        """
        layout = self.layouts.get(stage)
        # The names of runs that partly failed hold only until others differ.
        is_provisional = self.width(stage) is None and np.isfinite(table.values).any()
        labels = set(table.layout.labels) if table.layout else None
        is_other = layout is not None and labels != set(layout.labels)
        if is_provisional and is_other and any(stage in r.outputs for r in self.runs):
            del self.layouts[stage]
            layout = None
        if needs_names and table.layout is not None and table.layout.is_positional:
            raise OutputShapeError(
                f"{name} has other labels in some runs than in others, but they are "
                "read by name. Give the same outputs every time."
            )
        if layout and not needs_names and matches_by_position_only(table, layout):
            layout = replace(layout, is_positional=True)
        width = layout.width if layout else self.width(stage)
        values = aligned(name, table, layout, width)
        is_informative = any(map(usable, values)) or (is_provisional and not layout)
        if table.layout is not None and is_informative:
            if layout is None:
                layout = table.layout
            elif table.layout.is_mapping and not layout.is_mapping:
                layout = _as_mapping(replace(layout, is_positional=False), table.layout)
            self.layouts[stage] = layout
        return values

    def width(self, stage: str) -> int | None:
        """Return how many outputs a stage has, once it has given any."""
        seen = (run.outputs[stage] for run in self.runs if run.has(stage))
        alone = (run.outputs for run in self.stage_runs if run.stage == stage)
        return next(map(len, seen), None) or next(map(len, alone), None)

    def table(self, stage: str) -> np.ndarray:
        """Return a stage's `n x m` outputs, with NaN where a run has none."""
        blank = np.full(self.width(stage) or 1, np.nan)
        rows = [run.arrays.get(stage, blank) for run in self.runs]
        return np.array(rows, dtype=float).reshape(len(rows), len(blank))


def _as_mapping(stored: Layout, given: Layout) -> Layout:
    """Return the layout of a stage that was told as a table and returns a mapping."""
    column_of = {label: column for column, label in enumerate(stored.labels)}
    if set(given.labels) == set(column_of):
        # The table's columns "spectrum[0]", "spectrum[1]" become one array again.
        starts = [given.labels[columns.start] for columns, _ in given.places.values()]
        order = np.argsort([column_of[label] for label in starts])
        merged = Layout.of({given.names[k]: given.shapes[k] for k in order}, True)
        if merged.labels == stored.labels:
            return merged
    return replace(stored, is_mapping=True)
