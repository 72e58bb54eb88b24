"""Attaches a program to a study, which supplies its values and its run folder."""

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
from botorch_nested.programs import commands, folders, outdated
from botorch_nested.programs.errors import OptionError, did_you_mean
from botorch_nested.programs.jobs import Job
from botorch_nested.programs.processes import StopFlag
from botorch_nested.programs.recipe import BUILT_INS, Recipe
from botorch_nested.study.names import Layout
from botorch_nested.study.recording.matching import ForgottenRunError, Matcher
from botorch_nested.study.runs import Run, StageJob
from botorch_nested.study.space import Space

# The programs of one call of `minimize` share their folders, and stop together.
_stop_flags: WeakKeyDictionary[NestedOptimizer, StopFlag] = WeakKeyDictionary()


class AttachedProgram:
    """A stage's program in a study.

    Args:
        optimizer: The study.
        stage: The stage's name.
        recipes: The programs of all the stages that have one, by name.
        folder: Where the run folders go; by default beside the study file.
    """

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
                f"There is no stage {stage!r}. {did_you_mean(stage, settings.names)}"
            )
        self.stage = settings.stages[settings.names.index(stage)]
        self._check()
        if optimizer not in _stop_flags:
            _stop_flags[optimizer] = StopFlag(_root(optimizer, folder) / ".jobs")
        self.stop_flag = _stop_flags[optimizer]
        self.root = self.stop_flag.folder.parent

    def for_job(self, job: StageJob, seconds: float | None) -> Job:
        """Return the callable that runs a job on a worker.

        Args:
            job: The stage and its inputs.
            seconds: What is left of the whole run's time limit.
        """
        settings, study = self.optimizer._settings, self.optimizer._study
        run = Run(job.point or ())
        with suppress(ForgottenRunError):  # The loop will drop its result.
            run = study.runs[Matcher(settings, study.runs).run_of(job)]
        # The output names of a parent that is not a program are only known now.
        self._check(is_final=True)
        values = settings.space.named(job.x, self.stage.inputs)
        if isinstance(job.h, Mapping):
            values |= job.h
        elif job.h is not None:
            values |= self._inherited().split(np.asarray(job.h))
        fingerprint = folders.fingerprint_of(settings, run, self.stage.name)
        finished = folders.fingerprints(settings, run, self.recipes)
        place = fingerprint._replace(outputs=None), finished, self.root, job.run
        recipe = self.recipes[self.stage.name]
        return Job(recipe, values, *place, self.stop_flag, seconds)

    def stop_jobs(self) -> None:
        """End the study's running programs."""
        self.stop_flag.set()

    def review(self, action: str | None) -> None:
        """Mark the runs from before any of the study's programs changed."""
        outdated.review(self.optimizer, self.recipes, self.root, action)

    def _inherited(self) -> Layout:
        study = self.optimizer._study
        return Layout.joined({name: study.layout(name) for name in self.stage.parents})

    def _check(self, is_final: bool = False) -> None:
        settings, study = self.optimizer._settings, self.optimizer._study
        layouts = {}
        for name in self.stage.parents:
            if name in self.recipes and not is_final:
                outputs = self.recipes[name].outputs
                layouts[name] = Layout.of({output.name: () for output in outputs})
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


def busy_stop_flags() -> list[StopFlag]:
    """Return the stop flags of this process's studies that have programs running."""
    return [flag for flag in list(_stop_flags.values()) if flag.has_jobs()]


def check_stage(
    recipe: Recipe,
    stage: Stage,
    stages: Sequence[Stage],
    space: Space,
    inherited: Collection[str] | None,
) -> None:
    """Require that a program uses its stage's inputs, and no other variable.

    Args:
        recipe: The program.
        stage: Its stage.
        stages: All stages, at least up to this one.
        space: The variables.
        inherited: The names of its parents' outputs, if they are known yet.
    """
    if re.search(r"[\\/\0]", stage.name) or stage.name.startswith("."):
        raise OptionError("name", "it cannot name a log file. Use letters and digits.")
    own = {space.names[column]: column for column in stage.inputs}
    if shared := [name for name in inherited or () if name in own]:
        raise OptionError(
            "inputs", f"{shared[0]!r} is also an output of a parent. Rename one."
        )
    known = [*own, *(inherited or ()), *BUILT_INS]
    words = [command[0].text for command in recipe.commands]
    programs = [commands.find_on_path(word, "") or word for word in words]
    has_batch_file = any(map(commands.is_batch_file, programs))
    for key, template, field in recipe.fields:
        start = template.mention(field)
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
                f"of its parents. {did_you_mean(field.name, known)}",
            )
        for value in _test_values(space, own[field.name]) if field.name in own else ():
            try:
                words = template.written(field, {field.name: value})
                if key == "command" and has_batch_file:
                    list(map(commands.quoted_for_batch_file, words))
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


def runs_folder(study: Path) -> Path:
    """Return where a study file's runs are, unless a program says otherwise."""
    return study.with_name(f"{study.name.removesuffix('.json')}.runs")


def _test_values(space: Space, column: int) -> list[Any]:
    """Return the values of a variable that are the hardest to write."""
    name = space.names[column]
    if name in space.choices:
        return list(space.choices[name].values())
    low, high = space.low[column], space.high[column]
    step = getattr(space.variables[name], "step", None)
    inner = low + step if step and high > low else low + (high - low) / np.pi
    return [space.decode(name, x) for x in (low, inner, high)]


def _root(optimizer: NestedOptimizer, folder: Path | None) -> Path:
    """Create and return the folder that holds a study's run folders."""
    if folder is None:
        if optimizer._file is None:
            return Path(tempfile.mkdtemp(".runs", "unsaved-", Path.cwd()))
        folder = runs_folder(optimizer._file.path)
        if folders.run_folders(folder) and not optimizer.runs:
            aside = folders.unused_path(folder.with_name(f"{folder.name}-old"))
            folder.rename(aside)
            warnings.warn(
                f"The study is new, so the folders of an earlier one went to {aside}.",
                stacklevel=1,
            )
    folder.mkdir(parents=True, exist_ok=True)
    return folder
