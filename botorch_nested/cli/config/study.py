"""The whole config of a study, validated before anything runs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from botorch_nested.cli.config.data import read_points
from botorch_nested.cli.config.document import (
    PASSED_ON,
    TOP_KEYS,
    check_keys,
    get,
    get_path,
    load,
)
from botorch_nested.cli.config.graph import Graph
from botorch_nested.cli.config.stages import Network
from botorch_nested.cli.config.variables import read_variables
from botorch_nested.cli.config.workers import Workers
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.warm_start import warm_start
from botorch_nested.options import (
    DEFAULT_BUDGET,
    STOPPING_RULES,
    StudyOptions,
    declared,
)
from botorch_nested.programs.attached import runs_folder
from botorch_nested.programs.errors import OptionError, expect, within
from botorch_nested.study.constraints.outputs import Constraint
from botorch_nested.study.space import Space
from botorch_nested.study.storage import StudyFile, read_study

# A stopping rule that is deleted from the file is off, whatever the study has stored.
_SWITCHED_OFF: dict[str, Any] = dict.fromkeys(STOPPING_RULES, False)
# Any other option stays as it was stored. These always have a value.
_KEPT = declared(StudyOptions).keys() - {"seed", "n_init", "constraints", "goal"}


class StudyConfig:
    """A study as its config describes it.

    Args:
        file: The config.

    Attributes:
        options: For `NestedOptimizer`.
        settings: Those of a new study with these options.
        path: The study file.
        folder: Where the runs' folders are.
    """

    def __init__(self, file: Path) -> None:
        try:
            self._read(file.expanduser().absolute())
        except (ValueError, TypeError) as error:
            raise ValueError(f"{file}: {error}") from None

    def _read(self, file: Path) -> None:
        document, here = load(file), file.parent.resolve()
        check_keys(document, TOP_KEYS)
        given = {key: get(document, key, *kinds) for key, kinds in PASSED_ON.items()}
        options = {key: value for key, value in given.items() if value is not None}
        for key in ("budget", "workers", "timeout"):
            expect(options.get(key, 1) > 0, key, options.get(key), "a positive number")
        self.budget = options.pop("budget", DEFAULT_BUDGET)
        if math.isinf(self.budget) and not options.keys() & _SWITCHED_OFF:
            raise OptionError("budget", "it has no end. Add patience or max_seconds.")
        self.timeout = options.pop("timeout", None)
        self.progress = options.pop("progress", True)
        self.revise = options.pop("revise", False)
        self.workers = Workers(document, options.pop("workers", None), here)
        self.path = get_path(document, "path", here) or here / f"{file.stem}.json"
        folder = get_path(document, "folder", here)
        self.folder = folder or runs_folder(self.path)

        self.bounds = read_variables(document)
        with within("variables"):
            self.space = Space(self.bounds)
        self.graph = Graph(document, self.space)
        self.objectives = self.graph.objectives(document)
        constraints = self.graph.constraints(document)
        if self.objectives:
            self._check_all_used(constraints)
        self.network = Network(
            self.graph, list(self.objectives), here, folder, self.workers.is_local
        )
        directions = list(self.objectives.values()) or [False]
        self.options: dict[str, Any] = _SWITCHED_OFF | _implied_goal(self.path)
        self.options |= {**options, "constraints": constraints}
        self.options["maximize"] = directions[0] if len(directions) == 1 else directions
        self.options["objectives"] = len(directions)
        if (rows := get(document, "candidates", list, str, dict)) is not None:
            with within("candidates"):
                self.options["candidates"], _ = read_points(rows, here, self.space)
        self.initial = self._initial(document, here)
        # A study in memory gets every check of the loop, and leaves no file.
        draft = NestedOptimizer(self.bounds, stages=self.network.stages, **self.options)
        self.settings = draft._settings
        if complaint := self.settings.unknown_units(self.graph.owners):
            raise ValueError(complaint)
        if isinstance(self.initial, np.ndarray):
            warm_start(draft, self.initial, self.budget)

    def check_against_study(self, sets_aside: bool = False) -> None:
        """Refuse changes to the file under which stored runs would be misread.

        Args:
            sets_aside: Whether the runs of changed programs are about to leave.
        """
        if not self.path.exists() or (study := StudyFile(self.path).read()) is None:
            return
        for stage, layout in study.layouts.items():
            node = self.graph.nodes.get(stage)
            first = self.network.orders.get(stage, ())
            outputs = node.outputs if node else first
            if outputs and set(outputs) != set(layout.names):
                if sets_aside and stage in self.network.programs:
                    continue
                change = f"the outputs {list(layout.names)}, not {list(outputs)}"
            elif tuple(first) != layout.names[: len(first)]:
                change = f"{list(layout.names[: len(first)])} first, not {list(first)}"
            else:
                continue
            raise ValueError(
                f"In {self.path}, stage {stage!r} has {change}. Undo that, or set "
                "another path. To add or drop an output of a command, run it with "
                "--outdated reread or --outdated set-aside."
            )
        if study.runs and self.options.get("seed", 0) != study.settings["seed"]:
            _warn(f"The study keeps its seed, {study.settings['seed']}.")
        stated = set(self.options).union(*(n.table for n in self.graph.nodes.values()))
        for key in sorted(_KEPT - stated):
            if _is_set(study.settings.get(key)):
                _warn(f"The study keeps the {key} that it was last run with.")

    def _check_all_used(self, constraints: list[str | Constraint]) -> None:
        on_outputs = [c for c in constraints if isinstance(c, Constraint)]
        constrained = {c.stage for c in self.graph.vocabulary.single(on_outputs)}
        optimised = {self.graph.owners[name] for name in self.objectives}
        formulas = {n.name for n in self.graph.nodes.values() if n.kind == "formula"}
        used = constrained | optimised | formulas
        if idle := [stage for stage in self.graph.sinks if stage not in used]:
            raise OptionError(
                f"stages.{idle[0]}",
                "nothing uses its outputs. Name it among another stage's parents, "
                "constrain one of them, or remove it.",
            )

    def _initial(self, document: dict[str, Any], here: Path) -> Any:
        """Return points to run first, or earlier runs if they come with outputs."""
        simulated = {
            stage: [output.name for output in program._recipe.outputs]
            for stage, program in self.network.programs.items()
        }
        wanted = [name for outputs in simulated.values() for name in outputs]
        if (rows := get(document, "initial", list, str, dict)) is None:
            return None
        with within("initial"):
            X, told = read_points(rows, here, self.space, wanted)
        if not told:
            return X
        if missing := [name for name in wanted if name not in told]:
            raise OptionError(
                "initial",
                f"it has outputs, but not {missing[0]!r}. Give all of {wanted} for "
                "runs that are done, or none for points that are to be run.",
            )
        H = {stage: {n: told[n] for n in names} for stage, names in simulated.items()}
        return X, H, H.pop(self.network.stages[-1].name, None)


def _implied_goal(path: Path) -> dict[str, str]:
    """A goal that is deleted from the file is off too."""
    has_goal = path.is_file() and read_study(path).settings.get("goal")
    return {"goal": "auto"} if has_goal else {}


def _is_set(stored: Any) -> bool:
    values = stored.values() if isinstance(stored, Mapping) else [stored]
    return any(value not in (None, "auto") for value in values)


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=1)
