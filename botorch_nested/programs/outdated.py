"""Notices that a stage's program has changed, and deals with the runs from before.

A fingerprint maps each part of a program, such as "template joint.inp", to a hash. The
study stores the current one, and each older run the parts in which its own differed.
"""

from __future__ import annotations

import hashlib
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.programs.folders import (
    RunFolder,
    fingerprint_of,
    run_folders,
    unused_path,
)
from botorch_nested.programs.recipe import Recipe
from botorch_nested.programs.results import (
    FailureTextError,
    StageFiles,
    digest_of,
    file_hash,
)
from botorch_nested.study.names import Layout
from botorch_nested.study.runs import Run, Study, outdated_notice, stopped_at
from botorch_nested.study.settings import Settings
from botorch_nested.study.storage import StudyFile
from botorch_nested.study.stored import load_settings

_READERS = ("output ", "fail_on")
_NAMED_FILE = "the file "
_ADVICE = (
    "They still count. To change that, give outdated (--outdated in the command) as "
    '"reread" to read their folders again, "set-aside" to go on without them, or '
    '"keep" if the change does not affect results.'
)


def parts_of(recipe: Recipe) -> dict[str, str]:
    """Return the fingerprint of a program. It does not depend on where `here` is."""
    words = [[word.text for word in command] for command in recipe.commands]
    parts: dict[str, Any] = {"the command": (words, recipe.stdins)}
    parts["env"] = sorted((name, value.text) for name, value in recipe.env.items())
    for name, deck in recipe.decks.items():
        parts[f"template {name}"] = deck.template.text
    for name, source in recipe.files.items():
        parts[f"copied file {name}"] = _content(source)
    texts = [
        template.text for _, template, field in recipe.fields if field.name == "here"
    ]
    named = [
        name for text in texts for name in re.findall(r"}}[/\\]([^\s\"',;]+)", text)
    ]
    # A script is one word of the command, and a function is "file.py:name".
    named += [
        re.sub(r"^{{here}}[/\\]|:\w+$", "", w) for command in words for w in command
    ]
    for name in dict.fromkeys(named):
        is_own = not (os.path.isabs(name) or name in (*recipe.decks, *recipe.files))
        if is_own and os.path.isfile(recipe.here / name):
            parts[_NAMED_FILE + name] = _content(recipe.here / name)
    for output in recipe.outputs:
        parts[f"output {output.name}"] = _options(output)
    parts["fail_on"] = list(map(_options, recipe.fail_on))
    hashes = {
        name: hashlib.sha256(ascii(part).encode()) for name, part in parts.items()
    }
    return {name: sha.hexdigest()[:12] for name, sha in hashes.items() if parts[name]}


def review(
    optimizer: NestedOptimizer, recipes: Mapping[str, Recipe], root: Path, action: Any
) -> None:
    """Mark an open study's runs from other programs, and act on them or warn.

    Args:
        optimizer: The study.
        recipes: Its programs, by stage.
        root: Where its run folders are.
        action: The option `outdated`.
    """
    with optimizer._ledger() as ledger:
        study, settings = ledger.study, ledger.settings
        for stage, recipe in recipes.items():
            _check_names(study, stage, recipe)
            _mark(study, settings, stage, parts_of(recipe))
        rows = [row for row, run in enumerate(study.runs) if run.outdated]
        notice = outdated_notice(study.runs)
        if action == "keep":
            study.runs[:] = [replace(run, outdated={}) for run in study.runs]
        elif action == "set-aside" and rows:
            kept = f" {optimizer._file.back_up()} has them." if optimizer._file else ""
            notice += f" They are set aside.{kept}"
            _move_folders(study, settings, rows, root)
            ledger.remove(rows)
        else:
            notice += f" {_ADVICE}"
        for row, run in enumerate(study.runs):
            if run.status == "pending":  # Known stages may follow one read again.
                ledger.place(row, run)
    if rows and action != "keep":
        warnings.warn(notice, stacklevel=5)


def read_again(path: Any, recipes: Mapping[str, Recipe], root: Path) -> None:
    """Read the outputs of a stored study's runs from their folders once more.

    Args:
        path: The study's file, which is backed up first.
        recipes: Its programs, by stage.
        root: Where its run folders are.
    """
    with (file := StudyFile(path)).lock():
        if (before := file.read()) is None:
            return
        study, settings = before.copy(), load_settings(before.settings)
        folders = list(map(RunFolder, run_folders(root)))
        stages = [stage for stage in settings.simulated if stage in recipes]
        for stage in stages:
            _mark(study, settings, stage, parts_of(recipes[stage]))
        readings = [_Reading(study, settings, stage, recipes) for stage in stages]
        problems = [reading.enter(folders) for reading in readings]
        if study.runs != before.runs:
            study.set_revised_after(len(study.runs))
            backup = file.back_up()
            file.write(study)
            problems.append(
                f"The folders were read again. {backup} has the old values."
            )
        for reading in readings:
            reading.update_folders()
    for message in filter(None, problems):
        warnings.warn(message, stacklevel=5)


class _Reading:
    """Reads one stage again in each run's folder, and edits the study in place."""

    def __init__(
        self,
        study: Study,
        settings: Settings,
        stage: str,
        recipes: Mapping[str, Recipe],
    ) -> None:
        self.study, self.settings = study, settings
        self.stage, self.recipes = stage, recipes
        self.read: dict[int, tuple[RunFolder, dict[str, Any]]] = {}

    def enter(self, folders: list[RunFolder]) -> str:
        """Enter what can be read, and return a warning of the runs that cannot be."""
        study, stage, unread = self.study, self.stage, dict[int, str]()
        for row, run in enumerate(study.runs):
            was_misread = re.match(r".*, but (it wrote|.* cannot be read)", run.reason)
            if run.has(stage) or (
                was_misread and _failed_at(run, self.settings, stage)
            ):
                try:
                    folder = _folder_of(study, self.settings, row, stage, folders)
                    if folder is None:
                        raise ValueError("there is no folder")
                    self.read[row] = folder, self._values(folder)
                except FailureTextError as error:
                    self._fail(row, f"Stage {stage!r} ended, but {error}.")
                except ValueError as error:
                    unread |= {row: str(error)} if run.has(stage) else {}
        old, new = study.layout(stage), self._layout()
        rows, cause = list(unread), next(iter(unread.values()), "")
        problem = (
            f"Stage {stage!r} cannot be read again in runs {rows!s:.200}: {cause}."
        )
        if new.labels != old.labels and (unread or study.stage_runs):
            raise ValueError(
                f"{problem if unread else 'Runs of single stages have no folders.'} "
                "Every run needs the same outputs, so nothing was changed. Correct the "
                "output, or forget those runs."
            )
        for row, (_, values) in self.read.items():
            self._replace(row, values, old, new)
            study.layouts[stage] = new
        return f"{problem} They keep their values." if unread else ""

    def update_folders(self) -> None:
        """Let later stages find the folders by their new outputs."""
        for folder, values in self.read.values():
            folder.restate(self.stage, digest_of(values))

    def _values(self, folder: RunFolder) -> dict[str, Any]:
        recipe, names = self.recipes[self.stage], self.settings.names
        for name in names[names.index(self.stage) + 1 :]:
            if later := name in folder.stages and self.recipes.get(name):
                written = {*later.decks, *(output.file for output in later.outputs)}
                for output in (
                    o for o in recipe.outputs if o.file and o.file in written
                ):
                    raise ValueError(f"stage {name!r} has written {output.file} since")
        return StageFiles(recipe, folder, self.stage, has_run=True).read()

    def _layout(self) -> Layout:
        """Return the outputs that were read, with those that stay in their order."""
        old = self.study.layout(self.stage)
        shapes = [{n: np.shape(v) for n, v in r.items()} for _, r in self.read.values()]
        if not shapes:
            is_same = not self.study.width(self.stage) or set(old.names) == {
                output.name for output in self.recipes[self.stage].outputs
            }
            return old if is_same else Layout.of({})
        for other in (other for other in shapes if other != shapes[0]):
            raise ValueError(
                f"Stage {self.stage!r} gives the shapes {shapes[0]} in one folder and "
                f"{other} in another. Fix them with take or at; nothing was changed."
            )
        names = [name for name in (*old.names, *shapes[0]) if name in shapes[0]]
        return Layout.of({name: shapes[0][name] for name in names}, is_mapping=True)

    def _replace(
        self, row: int, values: dict[str, Any], old: Layout, new: Layout
    ) -> None:
        run, stage = self.study.runs[row], self.stage
        marks = dict(run.outdated)
        kept = marks.get(stage, {}).items()
        marks[stage] = {part: h for part, h in kept if not part.startswith(_READERS)}
        before = old.split(run.arrays[stage]) if run.has(stage) else {}
        changed = {
            n for n, v in before.items() if not np.array_equal(v, values.get(n, v))
        }
        for child in (s for s in self.settings.stages if stage in s.parents):
            if child.function is None and run.has(child.name):
                recipe = self.recipes.get(child.name)
                used = (
                    {field.name for *_, field in recipe.fields}
                    if recipe
                    else {"inputs"}
                )
                stale = changed if "inputs" in used else changed & used
                inputs = {f"its input {name}": "old" for name in sorted(stale)}
                marks[child.name] = {**marks.get(child.name, {}), **inputs}
        if not run.has(stage):
            run = replace(run, status="pending", reason="")
        flat = np.concatenate([np.ravel(values[name]) for name in new.names])
        self.study.runs[row] = replace(
            run,
            outputs={**run.outputs, stage: tuple(flat.tolist())},
            outdated={name: parts for name, parts in marks.items() if parts},
        )

    def _fail(self, row: int, reason: str) -> None:
        run, names = self.study.runs[row], self.settings.names
        earlier = run.with_stages(names[: names.index(self.stage)])
        self.study.runs[row] = replace(earlier, status="failed", reason=reason)


def _mark(study: Study, settings: Settings, stage: str, parts: dict[str, str]) -> None:
    """Store a stage's fingerprint, and note in each run how its own differs."""
    stored = study.fingerprints.get(stage, parts)
    if all(
        stored.get(k) == v for k, v in parts.items() if not k.startswith(_NAMED_FILE)
    ):
        # A file that was not there at first is one that the program writes.
        parts = {name: value for name, value in parts.items() if name in stored}
    study.fingerprints[stage] = parts
    for row, run in enumerate(study.runs) if parts != stored else ():
        if stage in run.outputs or _failed_at(run, settings, stage):
            own = {**stored, **run.outdated.get(stage, {})}
            old = {name: own.get(name, "") for name in own | parts}
            marks = {name: h for name, h in old.items() if h != parts.get(name, "")}
            outdated = {s: m for s, m in {**run.outdated, stage: marks}.items() if m}
            study.runs[row] = replace(run, outdated=outdated)


def _failed_at(run: Run, settings: Settings, stage: str) -> bool:
    return run.status == "failed" and stopped_at(run, settings.names) == stage


def _check_names(study: Study, stage: str, recipe: Recipe) -> None:
    names, layout = [o.name for o in recipe.outputs], study.layouts.get(stage)
    is_known = layout and layout.is_mapping and study.width(stage)
    if layout and is_known and set(names) != set(layout.names):
        raise ValueError(
            f"In the study, stage {stage!r} has the outputs {list(layout.names)}, not "
            f'{names}. Pass outdated="reread" to read them from the runs\' folders.'
        )


def _folder_of(
    study: Study, settings: Settings, row: int, stage: str, folders: list[RunFolder]
) -> RunFolder | None:
    """Return where a stage of a run ran: by its inputs, then its outputs and number."""
    wanted = fingerprint_of(settings, study.runs[row], stage)
    found = [
        f for f in folders if f.stages.get(stage, {}).get("inputs") == wanted.inputs
    ]
    found.sort(key=lambda f: (not f.has(wanted), f.path.name[:4] != f"{row:04d}"))
    return next(iter(found), None)


def _move_folders(
    study: Study, settings: Settings, rows: list[int], root: Path
) -> None:
    """Take runs' folders out of the way, since their points may be run again."""
    folders, aside = (
        list(map(RunFolder, run_folders(root))),
        unused_path(root / "set-aside"),
    )
    for row in rows:
        stage = next(iter(study.runs[row].outdated))
        if folder := _folder_of(study, settings, row, stage, folders):
            folders.remove(folder)
            aside.mkdir(exist_ok=True)
            folder.path.rename(aside / folder.path.name)


def _options(query: Any) -> list[tuple[str, Any]]:
    stated = {key: value for key, value in asdict(query).items() if value is not None}
    return sorted((key, np.asarray(value).tolist()) for key, value in stated.items())


def _content(path: Path) -> list[tuple[str, bytes]]:
    files = filter(Path.is_file, [path, *sorted(path.rglob("*"))])
    return [
        (file.relative_to(path).as_posix(), file_hash(file, file.stat().st_size)[0])
        for file in files
        if "__pycache__" not in file.parts
    ]
