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
from botorch_nested.programs import results
from botorch_nested.programs.folders import (
    RunFolder,
    fingerprint_of,
    run_folders,
    unused_path,
)
from botorch_nested.programs.recipe import Recipe
from botorch_nested.study.names import Layout
from botorch_nested.study.runs import (
    CHECK,
    CHOSEN,
    Run,
    Study,
    outdated_notice,
    stopped_at,
)
from botorch_nested.study.settings import Settings
from botorch_nested.study.storage import StudyFile
from botorch_nested.study.stored import load_settings

_Recipes = Mapping[str, Recipe]

_READERS = ("output ", "fail_on")
_NAMED_FILE, _ABSENT = "the file ", "absent"
# The reason of a run whose program worked, and that failed only on reading.
_MISREAD = re.compile(r".*, but (it wrote|.* cannot be read)")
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
    named = {_NAMED_FILE + name: recipe.here / name for name in _named_files(recipe)}
    parts |= {part: _content(p) for part, p in named.items() if os.path.isfile(p)}
    for output in recipe.outputs:
        parts[f"output {output.name}"] = _options(output)
    parts["fail_on"] = list(map(_options, recipe.fail_on))
    texts = {name: ascii(part).encode() for name, part in parts.items() if part}
    hashes = {name: hashlib.sha256(t).hexdigest()[:12] for name, t in texts.items()}
    return hashes | {part: _ABSENT for part in named if part not in hashes}


def review(
    optimizer: NestedOptimizer, recipes: _Recipes, root: Path, action: Any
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
            _mark(study, settings, stage, parts_of(recipe))
        rows = [row for row, run in enumerate(study.runs) if run.outdated]
        notice = outdated_notice(study.runs)
        aside = {row: study.runs[row] for row in rows if action == "set-aside"}
        if action == "keep":
            study.runs[:] = [replace(run, outdated={}) for run in study.runs]
        elif aside:
            ledger.remove(rows)
        # Only now, since runs that are set aside need not have the new outputs.
        for stage, recipe in recipes.items():
            _check_names(study, stage, recipe)
        if aside:
            kept = f" {optimizer._file.back_up()} has them." if optimizer._file else ""
            notice += f" They are set aside.{kept}"
            _move_folders(settings, aside, root)
        else:
            notice += f" {_ADVICE}"
        for row, run in enumerate(study.runs):
            if run.status == "pending":  # Known stages may follow one read again.
                ledger.place(row, run)
    if rows and action != "keep":
        warnings.warn(notice, stacklevel=5)


def read_again(path: Any, recipes: _Recipes, root: Path) -> None:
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
        notes = [reading.enter(folders) for reading in readings]
        if study.runs != before.runs:
            study.set_revised_after(len(study.runs))
            backup = file.back_up()
            file.write(study)
            notes.append(f"The folders were read again. {backup} has the old values.")
        for reading in readings:
            reading.update_folders()
    for message in filter(None, notes):
        warnings.warn(message, stacklevel=5)


class _Reading:
    """Reads one stage again in each run's folder, and edits the study in place."""

    def __init__(
        self, study: Study, settings: Settings, stage: str, recipes: _Recipes
    ) -> None:
        self.study, self.settings = study, settings
        self.stage, self.recipes = stage, recipes
        self.read: dict[int, tuple[RunFolder, dict[str, Any]]] = {}

    def enter(self, folders: list[RunFolder]) -> str:
        """Enter what can be read, and return a warning of the runs that cannot be."""
        study, stage, unread = self.study, self.stage, dict[int, str]()
        for row, run in enumerate(study.runs):
            was_misread = _MISREAD.match(run.reason) is not None
            was_misread &= _failed_at(run, self.settings, stage)
            if not (run.has(stage) or was_misread):
                continue
            try:
                if not (folder := _folder_of(self.settings, run, row, stage, folders)):
                    raise ValueError("there is no folder")
                self.read[row] = folder, self._values(folder)
            except results.FailureTextError as error:
                self._fail(row, f"Stage {stage!r} ended, but {error}.")
            except ValueError as error:
                if run.has(stage):
                    unread[row] = str(error)
        old, new = study.layout(stage), self._layout()
        where = f"in runs {list(unread)!s:.200}: {next(iter(unread.values()), '')}"
        problem = f"Stage {stage!r} cannot be read again {where}."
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
            folder.restate(self.stage, results.digest_of(values))

    def _values(self, folder: RunFolder) -> dict[str, Any]:
        recipe, names = self.recipes[self.stage], self.settings.names
        for name in names[names.index(self.stage) + 1 :]:
            if name in folder.stages and (later := self.recipes.get(name)):
                written = {*later.decks, *(o.file for o in later.outputs if o.file)}
                if lost := [o.file for o in recipe.outputs if o.file in written]:
                    raise ValueError(f"stage {name!r} has written {lost[0]} since")
        return results.StageFiles(recipe, folder, self.stage, has_run=True).read()

    def _layout(self) -> Layout:
        """Return the outputs that were read, with those that stay in their order."""
        old = self.study.layout(self.stage)
        shapes = [{n: np.shape(v) for n, v in r.items()} for _, r in self.read.values()]
        if not shapes:
            stated = {output.name for output in self.recipes[self.stage].outputs}
            is_same = not self.study.width(self.stage) or set(old.names) == stated
            return old if is_same else Layout.of({})
        if others := [other for other in shapes if other != shapes[0]]:
            raise ValueError(
                f"Stage {self.stage!r} gives the shapes {shapes[0]} in one folder and "
                f"{others[0]} in another. Fix them with take or at; nothing was "
                "changed."
            )
        names = [name for name in (*old.names, *shapes[0]) if name in shapes[0]]
        return Layout.of({name: shapes[0][name] for name in names}, is_mapping=True)

    def _replace(
        self, row: int, values: dict[str, Any], old: Layout, new: Layout
    ) -> None:
        run, stage = self.study.runs[row], self.stage
        marks = {**run.outdated, stage: self._lasting_marks(run)}
        before = old.split(run.arrays[stage]) if run.has(stage) else {}
        changed = [n for n in before if n in values]
        changed = [n for n in changed if not np.array_equal(before[n], values[n])]
        for child in self.settings.stages:
            is_simulated = child.function is None and run.has(child.name)
            if is_simulated and stage in child.parents:
                used = self._used(child.name, changed)
                stale = {f"its input {name}": "old" for name in used}
                marks[child.name] = {**marks.get(child.name, {}), **stale}
        if not run.has(stage):
            run = replace(run, status="pending", reason="")
        flat = np.concatenate([np.ravel(values[name]) for name in new.names])
        run = replace(run, outputs={**run.outputs, stage: tuple(flat.tolist())})
        self.study.runs[row] = _with_marks(run, marks)

    def _lasting_marks(self, run: Run) -> dict[str, str]:
        """Return those of the stage's marks that no reading can undo."""
        marks = run.outdated.get(self.stage, {})
        return {part: h for part, h in marks.items() if not part.startswith(_READERS)}

    def _used(self, child: str, names: list[str]) -> list[str]:
        """Return those of its parent's outputs that a later simulator gets."""
        if child not in self.recipes:
            return names
        used = {field.name for *_, field in self.recipes[child].fields}
        return [name for name in names if name in used or "inputs" in used]

    def _fail(self, row: int, reason: str) -> None:
        run, names = self.study.runs[row], self.settings.names
        kept = run.with_stages(names[: names.index(self.stage)])
        # The stage's marks stay, since another reading may revive the run.
        marks = {**kept.outdated, self.stage: self._lasting_marks(run)}
        # A check that worked at the time is no sign of an outage.
        origin = CHOSEN if run.origin == CHECK else run.origin
        failed = replace(kept, status="failed", reason=reason, origin=origin)
        self.study.runs[row] = _with_marks(failed, marks)


def _mark(study: Study, settings: Settings, stage: str, parts: dict[str, str]) -> None:
    """Store a stage's fingerprint, and note in each run how its own differs."""
    stored = study.fingerprints.get(stage, parts)
    # A file that was not there at first is one that the program writes.
    parts |= {name: _ABSENT for name in parts if stored.get(name) == _ABSENT}
    own = {name: h for name, h in parts.items() if not name.startswith(_NAMED_FILE)}
    if own.items() <= stored.items():  # So no new name can have been stated.
        parts = {name: value for name, value in parts.items() if name in stored}
    study.fingerprints[stage] = parts
    if parts == stored:
        return
    for row, run in enumerate(study.runs):
        if stage in run.outputs or _failed_at(run, settings, stage):
            ran_with = {**stored, **run.outdated.get(stage, {})}
            old = {name: ran_with.get(name, "") for name in ran_with | parts}
            marks = {name: h for name, h in old.items() if h != parts.get(name, "")}
            study.runs[row] = _with_marks(run, {**run.outdated, stage: marks})


def _with_marks(run: Run, marks: Mapping[str, Mapping[str, str]]) -> Run:
    return replace(run, outdated={stage: m for stage, m in marks.items() if m})


def _failed_at(run: Run, settings: Settings, stage: str) -> bool:
    return run.status == "failed" and stopped_at(run, settings.names) == stage


def _check_names(study: Study, stage: str, recipe: Recipe) -> None:
    names, layout = [o.name for o in recipe.outputs], study.layouts.get(stage)
    if not (layout and layout.is_mapping and study.width(stage)):
        return
    if set(names) != set(layout.names):
        raise ValueError(
            f"In the study, stage {stage!r} has the outputs {list(layout.names)}, not "
            f'{names}. Pass outdated="reread" to read them from the runs\' folders, '
            'or "set-aside" to go on without those runs.'
        )


def _folder_of(
    settings: Settings, run: Run, row: int, stage: str, folders: list[RunFolder]
) -> RunFolder | None:
    """Return where a stage of a run ran: by its inputs, then its outputs and number."""
    wanted = fingerprint_of(settings, run, stage)
    found = [f for f in folders if f.has_inputs(wanted)]
    found.sort(key=lambda f: (not f.has(wanted), f.path.name[:4] != f"{row:04d}"))
    return next(iter(found), None)


def _move_folders(settings: Settings, runs: Mapping[int, Run], root: Path) -> None:
    """Take runs' folders out of the way, since their points may be run again."""
    folders = list(map(RunFolder, run_folders(root)))
    aside = unused_path(root / "set-aside")
    for row, run in runs.items():
        stage = next(iter(run.outdated))
        if folder := _folder_of(settings, run, row, stage, folders):
            folders.remove(folder)
            aside.mkdir(exist_ok=True)
            folder.path.rename(aside / folder.path.name)


def _named_files(recipe: Recipe) -> list[str]:
    """Return the files under `here` that a program names, and does not copy."""
    names = []
    for _, template, field in recipe.fields:
        if field.name == "here":
            names += re.findall(r"}}[/\\]([^\s\"',;]+)", template.text)
    # A script is one word of the command, and a function is "file.py:name".
    for word in (word.text for command in recipe.commands for word in command):
        name = re.sub(r"^{{here}}[/\\]|:\w+$", "", word)
        names += [name] if os.path.isfile(recipe.here / name) else []
    copied = {*recipe.decks, *recipe.files}
    return [name for name in names if not (os.path.isabs(name) or name in copied)]


def _options(query: Any) -> list[tuple[str, Any]]:
    stated = {key: value for key, value in asdict(query).items() if value is not None}
    return sorted((key, np.asarray(value).tolist()) for key, value in stated.items())


def _content(path: Path) -> list[tuple[str, bytes]]:
    hashes = []
    for file in (path, *sorted(path.rglob("*"))):
        if file.is_file() and "__pycache__" not in file.parts:
            content, _ = results.file_hash(file, file.stat().st_size)
            hashes.append((file.relative_to(path).as_posix(), content))
    return hashes
