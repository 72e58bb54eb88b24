"""A study's model of every stage, to call in place of the simulators."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_nested.graph import Stage
from botorch_nested.loop.prediction import check_levels_were_run
from botorch_nested.strategy.goals.learning import Exploration
from botorch_nested.study.data import StudyData
from botorch_nested.study.names import Layout
from botorch_nested.study.runs import Study
from botorch_nested.study.settings import Settings
from botorch_nested.study.storage import StudyFile, read_study
from botorch_nested.study.stored import MISSING_FUNCTION, load_settings
from botorch_nested.study.tables import as_points

_DRAWS, _CHUNK_VALUES = 256, 2**23


class Prediction(NamedTuple):
    """Tables with a row for each point and a column for each output of each stage."""

    median: pd.DataFrame
    low: pd.DataFrame
    high: pd.DataFrame


class Emulator:
    """Predicts every output of a study, in the user's own names and units.

    Get one as `result.emulator`, or from `Emulator.load`. It is fitted on first use.

    Example:
        >>> explore(inner, outer, bounds, 60).emulator.save("emulator.json")
        >>> median, low, high = Emulator.load("emulator.json")({"t": [2, 3], "n": 4})
    """

    def __init__(self, study: Study, settings: Settings | None = None) -> None:
        self._study, self._settings = study, settings

    @classmethod
    def load(cls, path: str | os.PathLike[str], **functions: Any) -> Emulator:
        """Read a saved emulator, or any study file. No simulator is needed.

        Args:
            path: The file.
            **functions: The `Cheap` stages by name, such as `outer=Cheap(cost)`. No
                file holds those, so one that is left out is learned from its results.
        """
        study = read_study(path)
        return cls(study, settings_without_code(study, functions))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the runs and settings as a study file, which holds no code.

        Args:
            path: The file. It may exist only if it has no runs that this one lacks.
        """
        with (file := StudyFile(path)).lock():
            stored, points = file.read(), [run.x for run in self._study.runs]
            if stored and [run.x for run in stored.runs] != points[: len(stored.runs)]:
                raise FileExistsError(f"{path} holds other runs. Name another file.")
            file.write(self._study)

    @property
    def error(self) -> float:
        """The cross-validated error, as the option `accuracy` measures it."""
        return self._goal.error

    def __call__(self, X: Any, level: float = 0.95) -> Prediction:
        """Predict the outputs without any noise. Warns of points outside the bounds.

        Args:
            X: `n x d` points, or one; or a mapping or a DataFrame, by name.
            level: The probability between low and high.
        """
        if not 0 < level < 1:
            raise ValueError(f"level is {level}. Give a probability, such as 0.95.")
        data, emulation = self._goal.data, self._goal.emulation
        space, names = data.settings.space, data.settings.names
        points = as_points("X", X, space)
        is_unknown = ~space.takes(points) & (space.unordered | space.fixed)
        was_run = (points[:, None] == data.X).any(1)
        for row, column in np.argwhere(is_unknown & ~was_run):
            raise ValueError(f"Row {row} has a {space.names[column]} that no run had.")
        check_levels_were_run(data, points)
        true = space.at_level(points, -1)
        if (is_outside := ((true < space.low) | (true > space.high)).any(-1)).any():
            outside = np.flatnonzero(is_outside).tolist()
            warnings.warn(f"Rows {outside!s:.80} are outside the bounds.", stacklevel=2)
        layouts = {name: data.study.layout(name) for name in names}
        layout = Layout.joined(layouts, tuple(space.names))
        U, tables = space.to_unit(points), np.empty((3, len(points), layout.width))
        nodes = emulation.nodes(_DRAWS)
        size = max(_CHUNK_VALUES // (_DRAWS * layout.width), 1)
        for rows in (slice(k, k + size) for k in range(0, len(U), size)):
            medians = emulation.medians(U[rows])
            drawn = emulation.outputs(U[rows], nodes)
            median = np.hstack([medians[name] for name in names])
            draws = np.dstack([drawn[name] for name in names])
            low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], 0)
            # Where a stage is flat, every draw may lie to one side of the median.
            tables[:, rows] = median, np.fmin(low, median), np.fmax(high, median)
        index = X.index if isinstance(X, pd.DataFrame) else None
        return Prediction(*(pd.DataFrame(t, index, layout.labels) for t in tables))

    @cached_property
    def _goal(self) -> Exploration:
        settings = self._settings or settings_without_code(self._study, {})
        return Exploration(StudyData(settings, self._study))

    def __getstate__(self) -> dict[str, Any]:
        # The settings may hold functions that no pickle can.
        return {"_study": self._study, "_settings": None}


def settings_without_code(study: Study, functions: Mapping[str, Any]) -> Settings:
    """Return a study's stored settings, which learn the known stages not given here."""
    settings = load_settings(study.settings)
    lost = lost_stages(settings)
    if unknown := functions.keys() - {stage.name for stage in lost}:
        raise ValueError(
            f"{unknown.pop()!r} is none of the Cheap stages {[s.name for s in lost]}."
        )
    for stage in (stage for stage in lost if stage.name not in functions):
        fix = f"Pass it to Emulator.load, as {stage.name}=Cheap(...)."
        if settings.free_columns[list(stage.inputs)].any():
            raise ValueError(
                f"Stage {stage.name!r} was only run at the best values of its own "
                f"variables, so it cannot be learned. {fix}"
            )
        message = f"Stage {stage.name!r} is learned, since its function is not stored."
        warnings.warn(f"{message} {fix}", stacklevel=3)
    return with_functions(settings, functions)


def lost_stages(settings: Settings) -> list[Stage]:
    """Return the known stages whose functions a file or a pickle could not hold."""
    return [stage for stage in settings.stages if stage.function is MISSING_FUNCTION]


def with_functions(settings: Settings, functions: Mapping[str, Any]) -> Settings:
    """Return a copy whose lost stages have these functions, or else are learned."""
    settings, lost = copy.copy(settings), {s.name for s in lost_stages(settings)}
    settings.stages = tuple(
        replace(s, function=functions.get(s.name)) if s.name in lost else s
        for s in settings.stages
    )
    return settings
