"""Runs one stage of one run: writes its inputs, starts it, and reads its outputs."""

from __future__ import annotations

import math
import os
import re
import signal
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from subprocess import CalledProcessError
from typing import Any

from botorch_nested.programs.commands import launch_line
from botorch_nested.programs.folders import Fingerprint, RunFolder, locked_run_folder
from botorch_nested.programs.processes import Logs, Outcome, StopFlag, run_program
from botorch_nested.programs.reading.text import tail
from botorch_nested.programs.recipe import Recipe
from botorch_nested.programs.results import StageFiles, digest_of, logs_of, write_json

_POLL_SECONDS = 0.1
# A solver's log must not steer the terminal that shows it.
_ESCAPES = re.compile(r"\x1b\][^\x07\x1b\n]*|[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# Signals that come from outside, unlike a crash. The loop repeats a stage that got one.
_OUTSIDE = {1, 2, 9, 15}


class ProgramError(RuntimeError):
    """A program failed. The message has its exit code, its folder and its log's end."""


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
        place = self.root, self.number, self.finished, self.fingerprint
        with self.stop_flag.running(), locked_run_folder(*place) as folder:
            return self.run_in(folder)

    def run_in(self, folder: RunFolder) -> dict[str, Any]:
        """Try the program until it works, or has no retries or time left."""
        deadline = time.monotonic() + (self.seconds or math.inf)
        attempt = 1
        while True:
            folder.begin(self.fingerprint)
            try:
                outputs = self._attempt(folder, attempt, deadline)
            except ProgramError as error:
                is_last = attempt > self.recipe.retries or error.__cause__ is not None
                if is_last or not self._pause(deadline):
                    raise
                attempt += 1
            else:
                folder.finish(self.fingerprint._replace(outputs=digest_of(outputs)))
                return outputs

    def _pause(self, deadline: float) -> bool:
        """Wait before a retry, and return whether there is to be one."""
        end = time.monotonic() + self.recipe.retry_wait
        while end < deadline and not self.stop_flag.is_set():
            if time.monotonic() >= end:
                return True
            time.sleep(_POLL_SECONDS)
        return False

    def _attempt(
        self, folder: RunFolder, attempt: int, deadline: float
    ) -> dict[str, Any]:
        recipe, path, stage = self.recipe, folder.path, self.fingerprint.stage
        timeout = min(deadline - time.monotonic(), recipe.timeout or math.inf)
        logs, cause, step = logs_of(folder, stage), None, ""
        try:
            built_ins = recipe.built_ins(path, stage)
            values = {**built_ins, **self.values}
            write_json(Path(built_ins["inputs"]), self.values)
            recipe.write_inputs(path, values)
            results = StageFiles(recipe, folder, stage, has_run=False)
            outcome, step = self._run_commands(path, logs, values, timeout)
        except (OSError, ValueError) as error:
            outcome = Outcome("unstartable", error=str(error))
        what = _describe(outcome, timeout) + step
        if self._has_worked(outcome):
            try:
                return results.read()
            except ValueError as error:
                what += f", but {error}"
        elif (number := _outside_signal(outcome)) is not None:
            cause = CalledProcessError(-number, stage)
        tries = f" on attempt {attempt}" if attempt > 1 else ""
        lines = [f"Stage {stage!r}{tries} {what.rstrip('.')}."]
        lines += self._hints(folder, outcome)
        lines.append(f"Folder: {path}")
        lines += [f"End of {log.name}:\n{end}" for log in logs if (end := tail(log))]
        raise ProgramError(_ESCAPES.sub("", "\n".join(lines))) from cause

    def _run_commands(
        self, folder: Path, logs: Logs, values: Mapping[str, Any], timeout: float
    ) -> tuple[Outcome, str]:
        """Run them until one fails. Returns the last outcome, and which it is of."""
        recipe, deadline = self.recipe, time.monotonic() + timeout
        env = {name: value.filled(values) for name, value in recipe.env.items()}
        for log in logs:
            log.write_bytes(b"")
        must_stop = self.stop_flag.is_set
        pairs = zip(recipe.commands, recipe.stdins, strict=True)
        for number, (command, stdin) in enumerate(pairs, 1):
            words = [word for part in command for word in part.arguments(values)]
            line = launch_line(words, folder, env.get("PATH", ""))
            source = folder / stdin if stdin else None
            left = None if math.isinf(timeout) else deadline - time.monotonic()
            outcome = run_program(line, folder, logs, source, env, left, must_stop)
            if recipe.commands[1:] and not self._has_worked(outcome):
                return outcome, f" (command {number}, {os.path.basename(words[0])})"
        return outcome, ""

    def _has_worked(self, outcome: Outcome) -> bool:
        return outcome.status == "exited" and outcome.code in self.recipe.exit_codes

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
