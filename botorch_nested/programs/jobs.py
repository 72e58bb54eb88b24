"""Runs one stage of one run: writes its inputs, starts it, and reads its outputs."""

from __future__ import annotations

import hashlib
import json
import math
import os
import signal
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import chain
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any, NamedTuple

import numpy as np

from botorch_nested.programs.errors import NotFoundError
from botorch_nested.programs.folders import (
    Fingerprint,
    RunFolder,
    digest,
    locked_run_folder,
)
from botorch_nested.programs.outputs import Output
from botorch_nested.programs.processes import Logs, Outcome, StopFlag, run_program
from botorch_nested.programs.reading.streams import Section
from botorch_nested.programs.reading.text import BLOCK, blocks, tail
from botorch_nested.programs.recipe import Recipe

_POLL_SECONDS = 0.1
# More than the coarsest clock of any file system.
_BACKDATE_NANOSECONDS = 10**10
# Signals that come from outside, unlike a crash. The loop repeats a stage that got one.
_OUTSIDE = {1, 2, 9, 15}


class ProgramError(RuntimeError):
    """A program failed. The message has its exit code, its folder and its log's end."""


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
        return cls(
            status.st_size, path.stat().st_mtime_ns, *_hash(path, status.st_size)
        )


@dataclass(frozen=True)
class Job:
    """One stage of one run, as a callable for a worker.

    Attributes:
        recipe: How to run the program.
        values: Its inputs and its parents' outputs, by name.
        fingerprint: The stage and its inputs.
        finished: The programs that have already run for this run.
        root: Where the study's run folders are.
        number: The run's position in the study.
        stop_flag: Stops it early.
        seconds: What is left of the whole run's time limit.
    """

    recipe: Recipe
    values: Mapping[str, Any]
    fingerprint: Fingerprint
    finished: Sequence[Fingerprint]
    root: Path
    number: int
    stop_flag: StopFlag
    seconds: float | None = None

    def __call__(self, *_: Any) -> dict[str, Any]:
        """Return the outputs. The arguments are already among `values`."""
        if not self.root.is_dir():
            raise ProgramError(
                f"The worker cannot see {self.root}. Put the study, or its `folder`, "
                "on a file system that all workers share."
            )
        with (
            self.stop_flag.running(),
            locked_run_folder(
                self.root, self.number, self.finished, self.fingerprint
            ) as folder,
        ):
            return self.run_in(folder)

    def run_in(self, folder: RunFolder) -> dict[str, Any]:
        """Try the program until it works, or has no retries or time left."""
        deadline = time.monotonic() + (self.seconds or math.inf)
        attempt = 1
        while True:
            folder.begin(self.fingerprint)
            try:
                outputs = self._attempt(folder, attempt, deadline - time.monotonic())
            except ProgramError as error:
                is_last = attempt > self.recipe.retries or error.__cause__ is not None
                if is_last or not self._pause(deadline):
                    raise
                attempt += 1
            else:
                flat = np.concatenate([np.ravel(value) for value in outputs.values()])
                folder.finish(self.fingerprint._replace(outputs=digest(np.sort(flat))))
                return outputs

    def _pause(self, deadline: float) -> bool:
        """Wait before a retry, and return whether there is to be one."""
        end = time.monotonic() + self.recipe.retry_wait
        while end < deadline and not self.stop_flag.is_set():
            if time.monotonic() >= end:
                return True
            time.sleep(_POLL_SECONDS)
        return False

    def _attempt(self, folder: RunFolder, attempt: int, left: float) -> dict[str, Any]:
        recipe, path, stage = self.recipe, folder.path, self.fingerprint.stage
        logs = Logs(path / f"{stage}.stdout.log", path / f"{stage}.stderr.log")
        timeout = min(left, recipe.timeout or math.inf)
        outcome, cause = Outcome("unstartable"), None
        try:
            built_ins = recipe.built_ins(path, stage)
            values = {**built_ins, **self.values}
            _write_json(Path(built_ins["inputs"]), self.values)
            recipe.write_inputs(path, values)
            command = recipe.arguments(values)
            files = {f for o in recipe.outputs if o.file for f in folder.find(o.file)}
            before = {file: Snapshot.of(file) for file in files}
            outcome = run_program(
                command,
                path,
                logs,
                path / recipe.stdin if recipe.stdin else None,
                {name: value.filled(values) for name, value in recipe.env.items()},
                None if math.isinf(timeout) else timeout,
                self.stop_flag.is_set,
            )
        except (OSError, ValueError) as error:
            outcome = outcome._replace(error=str(error))
        what = _describe(outcome, timeout)
        if outcome.status == "exited" and outcome.code in recipe.exit_codes:
            try:
                return self._read(folder, logs, before)
            except ValueError as error:
                what += f", but {error}"
        elif (number := _outside_signal(outcome)) is not None:
            cause = CalledProcessError(-number, stage)
        tries = f" on attempt {attempt}" if attempt > 1 else ""
        lines = [f"Stage {stage!r}{tries} {what.rstrip('.')}."]
        lines += self._hints(folder, outcome)
        lines.append(f"Folder: {path}")
        lines += [f"End of {log.name}:\n{end}" for log in logs if (end := tail(log))]
        raise ProgramError("\n".join(lines)) from cause

    def _hints(self, folder: RunFolder, outcome: Outcome) -> list[str]:
        hints = []
        if outcome.status == "exited" and outcome.ended:
            hints.append(
                f"It left {outcome.ended} process(es) running, which were ended. If it "
                "starts the solver in the background, make it wait."
            )
        if lost := [s.stage for s in self.finished if s.stage not in folder.stages]:
            hints.append(f"The files of stage {lost[0]!r} were not found.")
        return hints

    def _read(
        self, folder: RunFolder, logs: Logs, before: Mapping[Path, Snapshot]
    ) -> dict[str, Any]:
        """Return the outputs, and record the file and the lines of each."""
        outputs, values, sources = self.recipe.outputs, {}, {}

        @cache
        def scan(path: Path, old: Snapshot | None, *options: Any) -> dict[str, Section]:
            """Read a file once for all its outputs, without any old part."""
            alike = [o for o in outputs if (o.file, o.encoding) == options]
            readers = {o.name: o.reader() for o in alike}
            text = blocks(path.open("rb"), options[1], old.size if old else 0)
            known = ["\n" * old.lines] if old else []  # For the lines' numbers.
            for block in chain(filter(None, chain(known, text)), [""]):
                for reader in readers.values():
                    reader.feed(block)
            return readers

        def find(output: Output) -> tuple[Any, str]:
            errors = []
            for path, old in _files_of(output, folder, logs, before):
                readers = scan(path, old, output.file, output.encoding)
                try:
                    value, lines = readers[output.name].result()
                    return value, f"{path.relative_to(folder.path).as_posix()}, {lines}"
                except NotFoundError as error:
                    errors.append(error)
            part = "in the part that the program added, " if old else ""
            raise ValueError(f"{part}{errors[0]}")

        for output in outputs:
            name, where = output.name, f"from {output.file or logs.stdout.name}"
            try:
                values[name], sources[name] = find(output)
                for number in np.extract(~np.isfinite(value := values[name]), value):
                    raise ValueError(f"it holds {number}")
                if name in self.recipe.single and np.size(value) > 1:
                    raise ValueError(
                        f"it is {np.size(value)} numbers, and an objective is one. "
                        'Choose with take, such as take = "max"'
                    )
            except (ValueError, OSError) as error:
                raise ValueError(f"{name!r} cannot be read {where}: {error}") from None
        _write_json(folder.path / f"{self.fingerprint.stage}.sources.json", sources)
        return values


def _files_of(
    output: Output, folder: RunFolder, logs: Logs, before: Mapping[Path, Snapshot]
) -> list[tuple[Path, Snapshot | None]]:
    """Return the files to try, each with any part that the program did not write."""
    if output.file is None:
        return [(log, None) for log in logs]
    written: list[tuple[Path, Snapshot | None]] = []
    for path in (paths := folder.find(output.file)):
        old, status = before.get(path), path.stat()
        if old is None or _hash(path, old.size)[0] != old.content:
            written.append((path, None))
        elif status.st_size > old.size or status.st_mtime_ns != old.changed:
            is_log = status.st_size > old.size and output.method in ("label", "regex")
            written.append((path, old if is_log else None))
    if len(names := [str(path.relative_to(folder.path)) for path, _ in written]) > 1:
        raise ValueError(f"several files match: {names!s:.300}. Narrow the pattern")
    if not written:
        stale = "the file was there before, and the program did not write it"
        raise ValueError(stale if paths else "the program wrote no such file")
    return written


def _write_json(path: Path, values: Mapping[str, Any]) -> None:
    plain = {name: np.asarray(value).tolist() for name, value in values.items()}
    path.write_text(json.dumps(plain, indent=1) + "\n", encoding="utf-8")


def _hash(path: Path, size: int) -> tuple[bytes, int]:
    """Return the hash of a file's first bytes, and the number of lines in them."""
    sha, lines = hashlib.sha256(), 0
    with path.open("rb") as file:
        while block := file.read(min(BLOCK, size - file.tell())):
            sha.update(block)
            lines += block.count(b"\n")
    return sha.digest(), lines


def _outside_signal(outcome: Outcome) -> int | None:
    """Return the signal with which something else ended the program, if it did."""
    if outcome.status in ("signalled", "stopped"):
        return signal.SIGTERM
    if outcome.status != "exited" or outcome.code is None:
        return None
    # A shell reports its child's signal as 128 more.
    number = -outcome.code if outcome.code < 0 else outcome.code - 128
    return number if number in _OUTSIDE else None


def _describe(outcome: Outcome, timeout: float) -> str:
    match outcome.status:
        case "unstartable":
            return f"could not be started: {outcome.error}"
        case "timeout":
            return f"passed its time limit of {timeout:.6g} s, and was ended"
        case "stopped" | "signalled":
            return "was stopped from outside"
    if outcome.code is not None and outcome.code < 0:
        name = signal.strsignal(-outcome.code)
        return f"ended with exit code {outcome.code}, by a signal ({name})"
    return f"ended with exit code {outcome.code}"
