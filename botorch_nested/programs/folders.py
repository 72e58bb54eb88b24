"""Gives each run a folder with its finished stages' files, and nothing stale.

A run's number does not identify its folder: `forget` renumbers runs, and a
partial run may reuse a stage of another. So each folder has a record of the inputs
that its stages were run with. Nothing is ever deleted.
"""

from __future__ import annotations

import hashlib
import itertools
import json
import os
import re
import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from botorch_nested.programs.processes import SUPERVISOR_LOCK
from botorch_nested.programs.supervisor import GRACE_SECONDS
from botorch_nested.study.runs import Run
from botorch_nested.study.settings import Settings

ATTEMPTS = "earlier-attempts"
_RECORD, _LOCK = ".run.json", ".run.lock"
_OWN = {ATTEMPTS, _RECORD, f"{_RECORD}.new", _LOCK, SUPERVISOR_LOCK}
_LOG = re.compile(r"\.(std(out|err)\.log|(inputs|sources)\.json)$")
_RUN_NAME = re.compile(r"\d{4,}(-\d+)?")


class Fingerprint(NamedTuple):
    """Identifies a stage of a run, by hashes of its inputs and of any outputs."""

    stage: str
    inputs: str
    outputs: str | None = None


def digest(values: Iterable[float]) -> str:
    """Return a short hash of numbers. Run folders store it."""
    return hashlib.sha256(repr([float(v) for v in values]).encode()).hexdigest()[:16]


def fingerprints(
    settings: Settings, run: Run, programs: Collection[str]
) -> list[Fingerprint]:
    """Return the fingerprints of a run's finished stages that are among `programs`."""
    finished = [name for name in settings.names if name in programs and run.has(name)]
    return [fingerprint_of(settings, run, name) for name in finished]


def fingerprint_of(settings: Settings, run: Run, stage: str) -> Fingerprint:
    """Hash the variables up to a stage, and its outputs if it has any."""
    # Later variables may still be chosen anew.
    reached = settings.up_to(stage)
    closing = settings.closing_stages
    inputs = digest(run.x[c] for s in reached if s not in closing for c in s.inputs)
    outputs = digest(sorted(run.outputs[stage])) if run.has(stage) else None
    return Fingerprint(stage, inputs, outputs)


class RunFolder:
    """One run's folder.

    Attributes:
        stages: For each stage that ran here, its fingerprint and the files it left.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.stages: dict[str, Any] = json.loads((path / _RECORD).read_bytes())
        except (OSError, ValueError):
            self.stages = {}

    def has(self, fingerprint: Fingerprint) -> bool:
        """Whether a stage ran here with these inputs and outputs."""
        entry = self.stages.get(fingerprint.stage, {})
        return (entry.get("inputs"), entry.get("outputs")) == fingerprint[1:]

    def has_inputs(self, fingerprint: Fingerprint) -> bool:
        """Whether a stage ran here with these inputs, whatever it gave."""
        entry = self.stages.get(fingerprint.stage, {})
        return bool(entry.get("inputs") == fingerprint.inputs)

    def find(self, pattern: str) -> list[Path]:
        """Return the file of that name, or else the program's files that match it."""
        if (self.path / pattern).is_file():
            return [self.path / pattern]
        names = (path.relative_to(self.path) for path in self.path.glob(pattern))
        names = (n for n in names if not (n.parts[0] in _OWN or _LOG.search(n.name)))
        return sorted(filter(Path.is_file, map(self.path.joinpath, names)))

    def belongs_to(self, fingerprints: Sequence[Fingerprint]) -> bool:
        """Whether all that ran here had the inputs of these stages."""
        if not self.stages:
            return not self._contents()
        same = {wanted.stage for wanted in fingerprints if self.has_inputs(wanted)}
        return same == self.stages.keys()

    def begin(self, fingerprint: Fingerprint) -> None:
        """Move aside what no finished stage left, so that an attempt cannot read it."""
        self.stages.pop(fingerprint.stage, None)
        kept = {name for entry in self.stages.values() for name in entry["files"]}
        if leftovers := [name for name in self._contents() if name not in kept]:
            aside = unused_path(self.path / ATTEMPTS / fingerprint.stage)
            for name in leftovers:
                if os.path.lexists(self.path / name):  # Unless it left with its folder.
                    (aside / name).parent.mkdir(parents=True, exist_ok=True)
                    (self.path / name).rename(aside / name)
        self._record(fingerprint, [])

    def finish(self, fingerprint: Fingerprint) -> None:
        """Record that a stage has finished, and which files there are now."""
        self._record(fingerprint, self._contents())

    def restate(self, stage: str, outputs: str) -> None:
        """Record the hash of a stage's outputs after they were read again."""
        entry = self.stages[stage]
        files = entry["files"] or self._contents()
        self._record(Fingerprint(stage, entry["inputs"], outputs), files)

    def copy_stages(
        self, source: RunFolder, fingerprints: Sequence[Fingerprint]
    ) -> None:
        """Copy in the files of stages that ran in another folder."""
        for name in source.stages[fingerprints[-1].stage]["files"]:
            original, copy = source.path / name, self.path / name
            if original.is_dir() and not original.is_symlink():
                copy.mkdir(exist_ok=True)
            elif os.path.lexists(original):
                remove_file(copy)
                shutil.copy2(original, copy, follow_symlinks=False)
        for fingerprint in fingerprints:
            self._record(fingerprint, source.stages[fingerprint.stage]["files"])

    def _record(self, fingerprint: Fingerprint, files: list[str]) -> None:
        stage, inputs, outputs = fingerprint
        self.stages[stage] = {"inputs": inputs, "outputs": outputs, "files": files}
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
def locked_run_folder(
    root: Path, number: int, finished: Sequence[Fingerprint], fingerprint: Fingerprint
) -> Iterator[RunFolder]:
    """Lock and yield the folder in which a stage is to run.

    Args:
        root: Where the study's run folders are.
        number: The run's position in the study.
        finished: Its earlier stages, whose files are copied in if they are elsewhere.
        fingerprint: The stage.
    """
    first = root / f"{number:04d}"
    for path in itertools.chain([first], _numbered(first, 2)):
        path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as held:
            try:
                held.enter_context(FileLock(path / _LOCK, blocking=False))
                # The supervisor of a dead worker may still be ending its program.
                with FileLock(path / SUPERVISOR_LOCK, timeout=3 * GRACE_SECONDS):
                    folder = RunFolder(path)
            except Timeout:
                continue
            if not folder.belongs_to([*finished, fingerprint]):
                continue
            entries = [folder.stages.get(earlier.stage, {}) for earlier in finished]
            is_whole = all(entry.get("outputs") for entry in entries)
            if not is_whole and (source := find_folder(root, finished)):
                folder.copy_stages(source, finished)
            yield folder
            return


def find_folder(
    root: Path, fingerprints: Sequence[Fingerprint], number: int = 0
) -> RunFolder | None:
    """Return a folder in which these stages ran, by preference the run's own."""
    paths = sorted(run_folders(root), key=lambda p: p.name[:4] != f"{number:04d}")
    folders = map(RunFolder, paths)
    return next((f for f in folders if all(map(f.has, fingerprints))), None)


def run_folders(root: Path) -> list[Path]:
    """Return the run folders of a study."""
    return sorted(path for path in root.glob("*") if _RUN_NAME.fullmatch(path.name))


def remove_file(path: Path) -> None:
    """Remove a file if it exists. Windows refuses that while it is read-only."""
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        path.chmod(0o600)
        path.unlink()


def unused_path(path: Path) -> Path:
    """Return the first of path-1, path-2 and so on that does not exist."""
    return next(path for path in _numbered(path, 1) if not os.path.lexists(path))


def _numbered(path: Path, first: int) -> Iterator[Path]:
    return (path.with_name(f"{path.name}-{k}") for k in itertools.count(first))
