"""Gives each run a folder that holds its finished stages' files, and nothing stale.

A run's number is not enough to know its folder by: `forget` renumbers runs, and a
partial run may borrow a stage from another. So each folder has a record of the inputs
that its stages were run with. Nothing is ever deleted.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from botorch_nested.programs.processes import SUPERVISOR_LOCK
from botorch_nested.programs.supervisor import GRACE_SECONDS
from botorch_nested.study.locks import locked

ATTEMPTS = "earlier-attempts"
_RECORD, _LOCK = ".run.json", ".run.lock"
_OWN = {ATTEMPTS, _RECORD, f"{_RECORD}.new", _LOCK, SUPERVISOR_LOCK}
_RUN_NAME = re.compile(r"\d{4,}(-\d+)?")


class Stamp(NamedTuple):
    """A stage of a run, by digests of its inputs and of its outputs once it has any."""

    stage: str
    inputs: str
    outputs: str | None = None


def digest(values: Iterable[float]) -> str:
    return hashlib.sha256(repr([float(v) for v in values]).encode()).hexdigest()[:16]


class RunFolder:
    """One run's folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.stages: dict[str, Any] = json.loads((path / _RECORD).read_bytes())
        except (OSError, ValueError):
            self.stages = {}

    def has(self, stamp: Stamp) -> bool:
        """Whether this very simulation ran here."""
        entry = self.stages.get(stamp.stage, {})
        return (entry.get("inputs"), entry.get("outputs")) == stamp[1:]

    def belongs_to(self, stamps: Sequence[Stamp]) -> bool:
        """Whether all that ran here had the inputs of these stages."""
        if not self.stages:
            return not self._contents()
        inputs = {stamp.stage: stamp.inputs for stamp in stamps}
        return all(inputs.get(s) == entry["inputs"] for s, entry in self.stages.items())

    def begin(self, stamp: Stamp) -> None:
        """Move aside what no finished stage left, so that an attempt cannot read it."""
        self.stages.pop(stamp.stage, None)
        kept = {name for entry in self.stages.values() for name in entry["files"]}
        if leftovers := [name for name in self._contents() if name not in kept]:
            aside = unused(self.path / ATTEMPTS / f"{stamp.stage}", first=1)
            for name in leftovers:
                if os.path.lexists(self.path / name):  # Unless it left with its folder.
                    (aside / name).parent.mkdir(parents=True, exist_ok=True)
                    (self.path / name).rename(aside / name)
        self._note(stamp, [])

    def finish(self, stamp: Stamp) -> None:
        self._note(stamp, self._contents())

    def borrow(self, source: RunFolder, stamps: Sequence[Stamp]) -> None:
        """Copy in the files of stages that ran in another folder."""
        for name in source.stages[stamps[-1].stage]["files"]:
            original, copy = source.path / name, self.path / name
            if original.is_dir() and not original.is_symlink():
                copy.mkdir(exist_ok=True)
            elif os.path.lexists(original):
                copy.unlink(missing_ok=True)
                shutil.copy2(original, copy, follow_symlinks=False)
        for stamp in stamps:
            self._note(stamp, source.stages[stamp.stage]["files"])

    def _note(self, stamp: Stamp, files: list[str]) -> None:
        entry = {"inputs": stamp.inputs, "outputs": stamp.outputs, "files": files}
        self.stages[stamp.stage] = entry
        with open(draft := self.path / f"{_RECORD}.new", "w", encoding="utf-8") as file:
            json.dump(self.stages, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path / _RECORD)

    def _contents(self) -> list[str]:
        """List files and folders, with each folder before what it holds."""
        names = []
        for parent, folders, files in os.walk(self.path):
            within = Path(parent).relative_to(self.path)
            if not within.parts:
                folders[:] = [name for name in folders if name not in _OWN]
                files = [name for name in files if name not in _OWN]
            names += [(within / name).as_posix() for name in (*folders, *files)]
        return names


@contextmanager
def claimed(
    root: Path, number: int, finished: Sequence[Stamp], stamp: Stamp
) -> Iterator[RunFolder]:
    """Hold the folder in which a stage is to run, after the run's `finished` ones."""
    for path in _names(root / f"{number:04d}"):
        path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as held:
            try:
                held.enter_context(locked(path / _LOCK, blocking=False))
                # The supervisor of a dead worker may still be ending its program.
                with FileLock(path / SUPERVISOR_LOCK, timeout=3 * GRACE_SECONDS):
                    folder = RunFolder(path)
            except Timeout:
                continue
            if not folder.belongs_to([*finished, stamp]):
                continue
            is_whole = all(
                folder.stages.get(s.stage, {}).get("outputs") for s in finished
            )
            if not is_whole and (source := find(root, finished)):
                folder.borrow(source, finished)
            yield folder
            return


def find(root: Path, stamps: Sequence[Stamp], number: int = 0) -> RunFolder | None:
    """Return a folder in which these stages ran, by preference the run's own."""
    paths = sorted(run_folders(root), key=lambda p: p.name[:4] != f"{number:04d}")
    folders = map(RunFolder, paths)
    return next((folder for folder in folders if all(map(folder.has, stamps))), None)


def run_folders(root: Path) -> list[Path]:
    return sorted(path for path in root.glob("*") if _RUN_NAME.fullmatch(path.name))


def unused(path: Path, first: int = 2) -> Path:
    """Return the first of path-2, path-3 and so on that does not exist."""
    paths = (path.with_name(f"{path.name}-{k}") for k in itertools.count(first))
    return next(path for path in paths if not os.path.lexists(path))


def _names(path: Path) -> Iterator[Path]:
    yield path
    yield from (path.with_name(f"{path.name}-{k}") for k in itertools.count(2))
