"""Joins a program to a study, which knows the names of its values and its run."""

from __future__ import annotations

import re
import tempfile
import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.programs.folders import Stamp, digest, run_folders, unused
from botorch_nested.programs.jobs import Job
from botorch_nested.programs.outputs import OptionError
from botorch_nested.programs.processes import Switch
from botorch_nested.programs.recipe import BUILT_INS, Recipe
from botorch_nested.programs.text import choices
from botorch_nested.study.names import Layout
from botorch_nested.study.recording.matching import ForgottenRunError, Matcher
from botorch_nested.study.runs import Run, StageJob
from botorch_nested.study.settings import Settings
from botorch_nested.study.space import Space

# The programs of one call of `minimize` share their folders, and stop together.
_switches: WeakKeyDictionary[NestedOptimizer, Switch] = WeakKeyDictionary()


class AttachedProgram:
    """A stage's program, among the `recipes` of all stages that have one."""

    def __init__(
        self,
        optimizer: NestedOptimizer,
        stage: str,
        recipes: Mapping[str, Recipe],
        folder: Path | None,
    ) -> None:
        self.optimizer, self.recipes = optimizer, recipes
        settings = optimizer._settings
        if stage not in settings.names:
            raise ValueError(
                f"There is no stage {stage!r}. {choices(stage, settings.names)}"
            )
        self.stage = settings.stages[settings.names.index(stage)]
        self._check()
        if optimizer not in _switches:
            _switches[optimizer] = Switch(_root(optimizer, folder) / ".jobs")
        self.switch = _switches[optimizer]

    def for_job(self, job: StageJob, seconds: float | None) -> Job:
        """Return what a worker is to call."""
        settings, study = self.optimizer._settings, self.optimizer._study
        run = Run(job.point or ())
        with suppress(ForgottenRunError):  # The loop will drop its result.
            run = study.runs[Matcher(settings, study.runs).run_of(job)]
        # Only now may a parent that is no program have shown its names.
        self._check(is_final=True)
        values = variable_values(settings.space, self.stage.inputs, job.x)
        if isinstance(job.h, Mapping):
            values |= job.h
        elif job.h is not None:
            values |= self._inherited().split(np.asarray(job.h))
        return Job(
            self.recipes[self.stage.name],
            values,
            Stamp(self.stage.name, _inputs_digest(settings, run, self.stage.name)),
            stamps(settings, run, self.recipes),
            self.switch.folder.parent,
            job.run,
            self.switch,
            seconds,
        )

    def stop_jobs(self) -> None:
        self.switch.throw()

    def _inherited(self) -> Layout:
        study = self.optimizer._study
        return Layout.joined({name: study.layout(name) for name in self.stage.parents})

    def _check(self, is_final: bool = False) -> None:
        settings, study = self.optimizer._settings, self.optimizer._study
        layouts = {}
        for name in self.stage.parents:
            if name in self.recipes and not is_final:
                layouts[name] = Layout.of(
                    {o.name: () for o in self.recipes[name].outputs}
                )
            elif study.width(name):
                layouts[name] = study.layout(name)
        is_known = len(layouts) == len(self.stage.parents)
        inherited = Layout.joined(layouts).names if is_known else None
        recipe = self.recipes[self.stage.name]
        try:
            check_stage(recipe, self.stage, settings.stages, settings.space, inherited)
            if not is_final:
                earlier = settings.names[: settings.names.index(self.stage.name)]
                others = [self.recipes[n] for n in earlier if n in self.recipes]
                recipe.check_files(others, is_local=False)
        except OptionError as error:
            raise ValueError(f"Stage {self.stage.name!r}, {error}") from None


def busy_switches() -> list[Switch]:
    """Return what would stop the programs that are running for this process."""
    return [switch for switch in list(_switches.values()) if switch.has_jobs()]


def check_stage(
    recipe: Recipe,
    stage: Stage,
    stages: Sequence[Stage],
    space: Space,
    inherited: Collection[str] | None,
) -> None:
    """Require that a program uses its stage's inputs, and no other variable.

    `inherited` are the names of its parents' outputs, if they are known yet.
    """
    if re.search(r"[\\/\0]", stage.name) or stage.name.startswith("."):
        raise OptionError("name", "it cannot name a log file. Use letters and digits.")
    own = {space.names[column]: column for column in stage.inputs}
    if shared := [name for name in inherited or () if name in own]:
        raise OptionError(
            "inputs", f"{shared[0]!r} is also an output of a parent. Rename one."
        )
    known = [*own, *(inherited or ()), *BUILT_INS]
    for key, template, field in recipe.fields:
        start = f"{template.place(field.line)} has {{{{{field.name}}}}}"
        if field.name in BUILT_INS and known.count(field.name) > 1:
            raise OptionError(key, f"{start}, which is built in. Rename your own.")
        if field.name in space.names and field.name not in known:
            raise OptionError(
                key, f"{start}, which the stage does not read. Add it to its inputs."
            )
        if field.name not in known and inherited is not None:
            raise OptionError(
                key,
                f"{start}, which is neither an input of the stage nor an output of one "
                f"of its parents. {choices(field.name, known)}",
            )
        for value in _samples(space, own[field.name]) if field.name in own else ():
            try:
                template.written(field, {field.name: value})
            except ValueError as error:
                raise OptionError(key, str(error)) from None
    used = {field.name for *_, field in recipe.fields}
    # An earlier stage may have passed a variable on in its files.
    passed_on = {c for s in stages[: stages.index(stage)] for c in s.inputs}
    unused_names = [n for n, c in own.items() if n not in used and c not in passed_on]
    if unused_names and "inputs" not in used:
        raise OptionError(
            "inputs",
            f"the program never gets {unused_names[0]!r}. Put "
            f"{{{{{unused_names[0]}}}}} in its command or in a template.",
        )


def variable_values(space: Space, columns: Sequence[int], x: Any) -> dict[str, Any]:
    """Return variables as a program is to get them: labels, whole numbers or reals."""
    meanings = space.choices
    values = {}
    for column, number in zip(columns, map(float, x), strict=True):
        name = space.names[column]
        if name in meanings:
            values[name] = meanings[name].get(number, number)
        else:
            values[name] = round(number) if space.integer[column] else number
    return values


def stamps(settings: Settings, run: Run, programs: Collection[str]) -> list[Stamp]:
    """Return the stages of a run that have left files."""
    return [
        Stamp(
            name, _inputs_digest(settings, run, name), digest(sorted(run.outputs[name]))
        )
        for name in settings.names
        if name in programs and run.has(name)
    ]


def runs_folder(study: Path) -> Path:
    """Return where a study file's runs are, unless a program says otherwise."""
    return study.with_name(f"{study.name.removesuffix('.json')}.runs")


def _inputs_digest(settings: Settings, run: Run, stage: str) -> str:
    """Digest the variables up to a stage; later ones may still be chosen anew."""
    reached = settings.stages[: settings.names.index(stage) + 1]
    closing = settings.closing_stages
    return digest(run.x[c] for s in reached if s not in closing for c in s.inputs)


def _samples(space: Space, column: int) -> list[Any]:
    """Return the values of a variable that are the hardest to write."""
    name = space.names[column]
    if name in (meanings := space.choices):
        return list(meanings[name].values())
    low, high = space.low[column], space.high[column]
    step = getattr(space.variables[name], "step", None)
    inner = low + step if step and high > low else low + (high - low) / np.pi
    return [variable_values(space, [column], [x])[name] for x in (low, inner, high)]


def _root(optimizer: NestedOptimizer, folder: Path | None) -> Path:
    if folder is None and optimizer._file is None:
        return Path(tempfile.mkdtemp(".runs", "unsaved-", Path.cwd()))
    if folder is None and optimizer._file is not None:
        folder = runs_folder(optimizer._file.path)
        if run_folders(folder) and not optimizer.runs:
            aside = folder.rename(unused(folder.with_name(f"{folder.name}-old"), 1))
            warnings.warn(
                f"The study is new, so the folders of an earlier one went to {aside}.",
                stacklevel=1,
            )
    assert folder is not None
    folder.mkdir(parents=True, exist_ok=True)
    return folder
