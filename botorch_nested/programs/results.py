"""Reads a stage's outputs from the files that its program wrote."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from botorch_nested.programs.errors import NotFoundError
from botorch_nested.programs.folders import RunFolder, digest
from botorch_nested.programs.outputs import Output
from botorch_nested.programs.processes import Logs
from botorch_nested.programs.reading.streams import Section
from botorch_nested.programs.reading.text import BLOCK, blocks
from botorch_nested.programs.recipe import Recipe

# More than the coarsest clock of any file system.
_BACKDATE_NANOSECONDS = 10**10
# The ways of reading for which a file that has grown is a log.
_IN_LINES = ("label", "regex")


class FailureTextError(ValueError):
    """A program has written one of the texts of `fail_on`."""


class Snapshot(NamedTuple):
    """An output file as it was before the program ran."""

    size: int
    changed: int
    content: bytes
    lines: int

    @classmethod
    def of(cls, path: Path) -> Snapshot:
        status = path.stat()
        # Backdated, so that writing it again shows even within one tick of the clock.
        with suppress(OSError):
            earlier = status.st_mtime_ns - _BACKDATE_NANOSECONDS
            os.utime(path, ns=(status.st_atime_ns, earlier))
        content, lines = file_hash(path, status.st_size)
        return cls(status.st_size, path.stat().st_mtime_ns, content, lines)


class StageFiles:
    """The files of one stage in a run's folder. Each is read at most once.

    Args:
        recipe: The stage's program.
        folder: The run's folder.
        stage: The stage's name.
        has_run: Whether it has. If not, what the files hold now will not count.
    """

    def __init__(
        self, recipe: Recipe, folder: RunFolder, stage: str, has_run: bool
    ) -> None:
        self.recipe, self.folder, self.stage = recipe, folder, stage
        self.queries = (*recipe.outputs, *recipe.fail_on)
        files = {path for q in self.queries if q.file for path in folder.find(q.file)}
        self.before = {} if has_run else {path: Snapshot.of(path) for path in files}
        self._scans: dict[tuple[Any, ...], dict[int, Section]] = {}

    def read(self) -> dict[str, Any]:
        """Return the outputs, and record the file and the lines of each."""
        for text in self.recipe.fail_on:
            for path, old in self._written(text):
                found, line = self._reader(text, path, old).result()
                if found is not None:
                    where = f"{self._name(path)}, {line}"
                    raise FailureTextError(f"it wrote {found!r:.200} in {where}")
        values, sources = {}, {}
        for output in self.recipe.outputs:
            name, file = output.name, output.file or f"{self.stage}.stdout.log"
            try:
                values[name], sources[name] = self._find(output)
                value = np.ravel(values[name])
                if not np.isfinite(value).all():
                    raise ValueError(f"it holds {value[~np.isfinite(value)][0]}")
                if name in self.recipe.single and np.size(value) > 1:
                    raise ValueError(
                        f"it is {np.size(value)} numbers, and an objective is one. "
                        'Choose with take, such as take = "max"'
                    )
            except (ValueError, OSError) as error:
                message = f"{name!r} cannot be read from {file}: {error}"
                raise ValueError(message) from None
        write_json(self.folder.path / f"{self.stage}.sources.json", sources)
        return values

    def _find(self, output: Output) -> tuple[Any, str]:
        written, errors = self._written(output), []
        if output.file and len(names := [self._name(p) for p, _ in written]) > 1:
            raise ValueError(f"several files match: {names!s:.300}. Narrow the pattern")
        if output.file and not written:
            stale = "the file was there before, and the program did not write it"
            exists = self.folder.find(output.file)
            raise ValueError(stale if exists else "the program wrote no such file")
        for path, old in written:
            try:
                value, lines = self._reader(output, path, old).result()
                return value, f"{self._name(path)}, {lines}"
            except NotFoundError as error:
                errors.append(error)
        part = "in the part that the program added, " if old else ""
        raise ValueError(f"{part}{errors[0]}")

    def _reader(self, query: Output, path: Path, old: Snapshot | None) -> Section:
        """Return a query's reader, fed with a file apart from any old part."""
        kind = query.file, query.encoding
        if (key := (path, old, *kind)) not in self._scans:
            alike = [q for q in self.queries if (q.file, q.encoding) == kind]
            readers = {id(q): q.reader() for q in alike}
            text = blocks(path.open("rb"), query.encoding, old.size if old else 0)
            known = ["\n" * old.lines] if old else []  # For the lines' numbers.
            for block in chain(filter(None, chain(known, text)), [""]):
                for reader in readers.values():
                    reader.feed(block)
            self._scans[key] = readers
        return self._scans[key][id(query)]

    def _written(self, query: Output) -> list[tuple[Path, Snapshot | None]]:
        """Return the files to try, each with any part that was there before."""
        if query.file is None:
            return [(log, None) for log in logs_of(self.folder, self.stage)]
        written: list[tuple[Path, Snapshot | None]] = []
        for path in self.folder.find(query.file):
            old, status = self.before.get(path), path.stat()
            if old is None or file_hash(path, old.size)[0] != old.content:
                written.append((path, None))
            elif status.st_size > old.size or status.st_mtime_ns != old.changed:
                is_log = status.st_size > old.size and query.method in _IN_LINES
                written.append((path, old if is_log else None))
        return written

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder.path).as_posix()


def logs_of(folder: RunFolder, stage: str) -> Logs:
    """Return the files that take what a stage prints."""
    return Logs(*(folder.path / f"{stage}.{kind}.log" for kind in Logs._fields))


def digest_of(outputs: Mapping[str, Any]) -> str:
    """Return the hash of a stage's outputs that its run folder stores."""
    return digest(np.sort(np.concatenate([np.ravel(v) for v in outputs.values()])))


def write_json(path: Path, values: Mapping[str, Any]) -> None:
    """Write numbers, arrays and texts by name."""
    plain = {name: np.asarray(value).tolist() for name, value in values.items()}
    path.write_text(json.dumps(plain, indent=1) + "\n", encoding="utf-8")


def file_hash(path: Path, size: int) -> tuple[bytes, int]:
    """Return the hash of a file's first bytes, and the number of lines in them."""
    sha, lines = hashlib.sha256(), 0
    with path.open("rb") as file:
        while block := file.read(min(BLOCK, size - file.tell())):
            sha.update(block)
            lines += block.count(b"\n")
    return sha.digest(), lines
