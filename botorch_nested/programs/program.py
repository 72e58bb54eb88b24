"""A simulator that is a program."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.programs.attached import AttachedProgram, runs_folder
from botorch_nested.programs.folders import Fingerprint, RunFolder
from botorch_nested.programs.jobs import Job
from botorch_nested.programs.outdated import read_again
from botorch_nested.programs.processes import StopFlag
from botorch_nested.programs.recipe import Recipe
from botorch_nested.study.storage import StudyFile

Place = str | os.PathLike[str]


class Program:
    """A simulator that fills templates, runs a command and reads named outputs.

    Each run has a folder, in which its stages run one after the other. A time limit,
    Ctrl-C or SIGTERM ends the program and every process that it started.

    The command, the templates and `env` may hold `{{name}}`, for a variable that the
    stage reads or an output of a parent. `{{name:10}}` fills exactly ten characters,
    and `{{name:10.3f}}` sets the format. `{{here}}`, `{{python}}`, `{{folder}}` and
    `{{inputs}}` are `here`, this interpreter, the run's folder, and a JSON file of all
    the values.

    Args:
        command: The program and its arguments, or a list of such commands, which run
            in turn. There is no shell.
        outputs: Names that it prints as `name = value`; or a mapping from names to
            options. Those are `file`; one of `label`, `regex`, `json` and `column`;
            and `after`, `before`, `row`, `last`, `take`, `against`, `at`, `decimal` and
            `encoding`. The manual's page on programs explains them.
        templates: Files to fill and write into the run's folder; or a mapping from
            names there to such files.
        files: Files and folders to copy there as they are, in the same way.
        stdin: A file in the run's folder, to be the program's standard input. For
            several commands, a list with a file or "" for each.
        env: Environment variables to add.
        timeout: The seconds that one attempt may take.
        retries: How often to try again after a failure.
        retry_wait: The seconds to wait before each retry.
        exit_codes: Those that mean success.
        fail_on: Texts that fail a run if it prints them, such as "not converged"; or
            mappings with `text` or `regex`, and the `file` to look in.
        here: Where relative paths of templates and files start.
        folder: Where the runs' folders go. By default it is `study.runs` for the path
            `study.json`, and without a path a new folder in the working directory.

    Example:
        >>> shape = Program(["shape", "{{width}}"], ["gap"], timeout=3600)
        >>> join = Program(["ccx", "joint"], ["stress"], templates=["joint.inp"])
        >>> minimize(shape, join, bounds, 60, ["width"], path="study.json")
    """

    def __init__(
        self,
        command: Sequence[Place | float] | Sequence[Sequence[Place | float]],
        outputs: Sequence[str] | Mapping[str, Mapping[str, Any]],
        *,
        templates: Sequence[Place] | Mapping[str, Place] = (),
        files: Sequence[Place] | Mapping[str, Place] = (),
        stdin: Place | Sequence[Place] | None = None,
        env: Mapping[str, Any] | None = None,
        timeout: float | None = None,
        retries: int = 0,
        retry_wait: float = 0,
        exit_codes: Sequence[int] = (0,),
        fail_on: str | Sequence[str | Mapping[str, str]] = (),
        here: Place = ".",
        folder: Place | None = None,
    ) -> None:
        inputs = {"templates": templates, "files": files, "stdin": stdin, "env": env}
        attempts = {"timeout": timeout, "retries": retries, "retry_wait": retry_wait}
        success = {"exit_codes": exit_codes, "fail_on": fail_on}
        options = {**inputs, **attempts, **success}
        self._recipe = Recipe(command, outputs, here=here, **options)
        self._folder = None if folder is None else Path(folder).expanduser().resolve()

    def __call__(
        self, *values: Mapping[str, Any], folder: Place | None = None
    ) -> dict[str, Any]:
        """Run the program once by itself, and return its outputs by name.

        Args:
            *values: Mappings from names to values, such as h and x.
            folder: Where to run; by default in a new folder. Files that are there stay
                for the program to use, but are never taken for its outputs.

        Raises:
            RuntimeError: With the exit code, the folder and the end of the log.
        """
        if not all(isinstance(part, Mapping) for part in values):
            raise TypeError(
                "A Program takes values by name, as in program({'width': 0.3}). To get "
                "the names from a study, pass the Program itself to minimize, and not "
                "inside Cheap or a function."
            )
        if folder is None:
            if self._folder is not None:
                self._folder.mkdir(parents=True, exist_ok=True)
            folder = tempfile.mkdtemp(".run", "unsaved-", self._folder or Path.cwd())
        path = Path(folder).expanduser().resolve()
        path.mkdir(parents=True, exist_ok=True)
        run = RunFolder(path)
        fingerprint = Fingerprint(f"program{len(run.stages) // 2 + 1}", "")
        run.finish(Fingerprint(f"before {fingerprint.stage}", ""))
        named = {name: value for part in values for name, value in part.items()}
        job = Job(self._recipe, named, fingerprint, (), path, 0, StopFlag(path))
        return job.run_in(run)

    def attached_to(
        self, optimizer: NestedOptimizer, stage: str, simulators: Mapping[str, Any]
    ) -> AttachedProgram:
        """Attach the program to a study, as `minimize` does before the first run.

        Args:
            optimizer: The study.
            stage: The name of the program's stage.
            simulators: The simulators of all stages, by name.
        """
        return AttachedProgram(optimizer, stage, *_recipes_and_folder(simulators))

    @staticmethod
    def _read_again(path: Any, simulators: Mapping[str, Any]) -> None:
        recipes, folder = _recipes_and_folder(simulators)
        read_again(path, recipes, folder or runs_folder(StudyFile(path).path))

    def __repr__(self) -> str:
        commands = [[word.text for word in words] for words in self._recipe.commands]
        command = commands if commands[1:] else commands[0]
        return f"Program({command}, {[output.name for output in self._recipe.outputs]})"


def _recipes_and_folder(
    simulators: Mapping[str, Any],
) -> tuple[dict[str, Recipe], Path | None]:
    programs = {n: s for n, s in simulators.items() if isinstance(s, Program)}
    folders = {program._folder for program in programs.values()} - {None}
    if len(folders) > 1:
        raise ValueError(
            f"The programs have the folders {sorted(map(str, folders))}, but a run's "
            "stages share one. Give the same to all, or give it once."
        )
    recipes = {name: program._recipe for name, program in programs.items()}
    return recipes, next(iter(folders), None)
