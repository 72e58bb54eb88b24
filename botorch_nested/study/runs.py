"""The records that a study is made of."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from botorch_nested.checks import LARGEST_VALUE

STATUSES = ("pending", "paused", "done", "failed")


def usable(values: Sequence[float] | np.ndarray) -> bool:
    """Whether a model can take these numbers: none is NaN, infinite or absurd."""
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
    """

    x: tuple[float, ...]
    status: str = "pending"
    origin: str = "told"
    outputs: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    reused: tuple[str, ...] = ()
    reason: str = ""
    noise: Mapping[str, tuple[float, ...]] = field(default_factory=dict)

    def has(self, stage: str) -> bool:
        """Whether a stage has ended with usable outputs."""
        return stage in self.arrays

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """The usable outputs as arrays, converted once since they may be long."""
        arrays = {name: np.array(values) for name, values in self.outputs.items()}
        return {name: values for name, values in arrays.items() if usable(values)}

    @cached_property
    def derived(self) -> dict[str, Any]:
        """A place for other modules to keep what they work out from this record."""
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Through the constructor, so that fields which a pickle lacks get defaults.
        self.__dict__.update(vars(Run(**state)))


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
        h: Its parents' outputs side by side, or None if it has no parents.
    """

    run: int
    stage: str
    x: np.ndarray
    h: np.ndarray | None

    @property
    def arguments(self) -> tuple[np.ndarray, ...]:
        """What to call the simulator with: `(x,)` or `(h, x)`."""
        return (self.x,) if self.h is None else (self.h, self.x)


@dataclass
class Study:
    """Everything that is stored. `settings` is `Settings.describe()`."""

    settings: dict[str, Any]
    runs: list[Run] = field(default_factory=list)
    stage_runs: list[StageRun] = field(default_factory=list)

    def copy(self) -> Study:
        return Study(self.settings, list(self.runs), list(self.stage_runs))

    def width(self, stage: str) -> int | None:
        """Return how many outputs a stage has, once it has given any."""
        seen = (run.outputs[stage] for run in self.runs if run.has(stage))
        alone = (run.outputs for run in self.stage_runs if run.stage == stage)
        return next(map(len, seen), None) or next(map(len, alone), None)

    def table(self, stage: str, runs: Sequence[Run]) -> np.ndarray:
        """Return a stage's `n x m` outputs, with NaN where a run has none."""
        blank = np.full(self.width(stage) or 1, np.nan)
        rows = [run.arrays.get(stage, blank) for run in runs]
        return np.array(rows, dtype=float).reshape(len(runs), len(blank))
