"""Keeps a study in one JSON file that a crash cannot damage."""

from __future__ import annotations

import json
import math
import os
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock

from botorch_nested.study.names import Layout
from botorch_nested.study.runs import STATUSES, Run, StageRun, Study, json_numbers
from botorch_nested.study.stored import load_settings

FORMAT, VERSION = "botorch_nested study", 2
_RETRY_SECONDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0, 2.0)


class StudyFileError(ValueError):
    """A study file is damaged, or from a newer release. It has been left as it is."""


class StudyFile:
    """A study on disk. Hold `lock` from `read` to `write`, against other processes."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        if self.path.is_dir():
            raise ValueError(
                f"path is the folder {path}. Name a file, such as study.json."
            )
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._content: bytes | None = None

    @property
    def exists(self) -> bool:
        """Whether the last `read` or `write` found or left a study on disk."""
        return self._content is not None

    def lock(self, purpose: str = "lock", blocking: bool = True) -> FileLock:
        """Return a lock beside the study; the system frees it if the process dies."""
        return FileLock(self._beside(purpose), blocking=blocking)

    def read(self) -> Study | None:
        """Return the stored study, or None if there is none or nothing has changed."""
        try:
            content = _with_retries(self.path.read_bytes)
        except FileNotFoundError:
            content = None
        if content is None or content == self._content:
            self._content = content
            return None
        study = self._parse(content)
        self._content = content
        return study

    def forget(self) -> None:
        """Make the next `read` return the stored study, changed or not."""
        self._content = None

    def write(self, study: Study) -> None:
        """Replace the file in one step, once the new content is safely on disk."""
        content = _serialise(study)
        if content == self._content:
            return
        draft = self._beside("tmp")
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if self.path.exists():
                shutil.copymode(self.path, draft)
            _with_retries(lambda: os.replace(draft, self.path))
        except OSError as error:
            error.add_note(
                f"{self.path} still holds every earlier run, but not this change. Free "
                "some space or fix the permissions, then repeat the call."
            )
            raise
        finally:
            draft.unlink(missing_ok=True)
        self._content = content
        _flush_folder(self.path.parent)

    def back_up(self) -> Path:
        """Copy the file to a new name beside it, before an edit that drops results."""
        names = (self.path.with_stem(f"{self.path.stem}-before-{k}") for k in count(1))
        backup = next(name for name in names if not name.exists())
        shutil.copy2(self.path, backup)
        return backup

    def _beside(self, suffix: str) -> Path:
        return self.path.with_name(f".{self.path.name}.{suffix}")

    def _parse(self, content: bytes) -> Study:
        try:
            document = json.loads(content)
            if document["format"] != FORMAT:
                raise ValueError(f"its format is {document['format']!r}")
            if document["version"] <= VERSION:
                return _study(document)
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise StudyFileError(
                f"{self.path} is damaged or is not a study ({cause}). It was left as "
                "it is. Fix it in an editor, restore a backup, or use another path."
            ) from error
        raise StudyFileError(
            f"{self.path} has format version {document['version']}, which is newer "
            f"than this release's {VERSION}. It was left as it is. Upgrade "
            "botorch_nested."
        )


def read_study(path: str | os.PathLike[str]) -> Study:
    """Read a study that has to exist, without a lock and without making any folder."""
    study = StudyFile(path).read() if os.path.exists(os.path.expanduser(path)) else None
    if study is None:
        raise FileNotFoundError(
            f"There is no study at {path}. Check the path, or start the study."
        )
    return study


def _with_retries(action: Callable[[], Any]) -> Any:
    """Windows refuses to replace a file that is being read, and the other way round."""
    for pause in _RETRY_SECONDS:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def _flush_folder(folder: Path) -> None:
    """Make a rename survive a power cut, where the file system allows it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _serialise(study: Study) -> bytes:
    def block(lines: Sequence[bytes]) -> list[bytes]:
        return [b"\n    ", b",\n    ".join(lines), b"\n  "] if lines else []

    def entries(items: Mapping[str, Any]) -> list[bytes]:
        return block([_line(key) + b": " + _line(item) for key, item in items.items()])

    layouts = {stage: asdict(layout) for stage, layout in study.layouts.items()}
    programs = b'  "fingerprints": {', *entries(study.fingerprints), b"},\n"
    runs = [_run_line(run) for run in study.runs]
    stage_runs = [_line(run._asdict()) for run in study.stage_runs]
    return b"".join(
        [
            f'{{\n  "format": "{FORMAT}",\n  "version": {VERSION},\n'.encode(),
            *(b'  "settings": {', *entries(study.settings), b"},\n"),
            *(b'  "names": {', *entries(layouts), b"},\n"),
            *(programs if study.fingerprints else ()),
            *(b'  "runs": [', *block(runs), b"],\n"),
            *(b'  "stage_runs": [', *block(stage_runs), b"]\n}\n"),
        ]
    )


def _line(value: Any) -> bytes:
    return json.dumps(value, ensure_ascii=False, allow_nan=False).encode()


def _run_line(run: Run) -> bytes:
    """Write each run's numbers out once: with long outputs, that is most of a save."""
    if "line" not in run.derived:
        run.derived["line"] = _line(_record(run))
    return run.derived["line"]


def _record(run: Run) -> dict[str, Any]:
    record: dict[str, Any] = {"status": run.status, "origin": run.origin, "x": run.x}
    record["outputs"] = _by_stage(run.outputs)
    # A simulator's message may hold bytes that are no valid text.
    reason = run.reason.encode(errors="replace").decode()
    optional = {
        "reused": run.reused,
        "reason": reason,
        "noise": _by_stage(run.noise),
        "losses": run.losses,
        "outdated": run.outdated,
    }
    return record | {key: value for key, value in optional.items() if value}


def _by_stage(numbers: Mapping[str, Sequence[float]]) -> dict[str, list[Any]]:
    return {stage: json_numbers(values) for stage, values in numbers.items()}


def _study(document: dict[str, Any]) -> Study:
    """Build a study, and check all that the loop will rely on.

    Version 2 only added keys, so version 1 is migrated by taking their defaults.
    """
    stored = document["settings"]
    names = load_settings(stored).names
    study = Study(stored, fingerprints=_hashes(document.get("fingerprints", {})))
    for position, record in enumerate(document["runs"]):
        study.runs.append(run := _run(record))
        sizes = {name: len(values) for name, values in run.arrays.items()}
        if not (
            run.status in STATUSES
            and len(run.x) == len(stored["variables"])
            and all(map(math.isfinite, run.x))
            and set(run.noise) <= set(run.outputs) <= set(names)
            and all(len(v) in (1, sizes[n]) for n, v in run.noise.items() if n in sizes)
            and (run.status != "done" or all(map(run.has, names)))
            and all(size == study.width(name) for name, size in sizes.items())
        ):
            raise ValueError(f"run {position} does not fit the settings")
    for record in document["stage_runs"]:
        if record["stage"] not in names:
            raise ValueError(f"it has a run of the unknown stage {record['stage']!r}")
        inputs, values = _numbers(record["inputs"]), _numbers(record["outputs"])
        study.stage_runs.append(StageRun(record["stage"], inputs, values))
    for stage, record in document.get("names", {}).items():
        shapes = [tuple(map(int, shape)) for shape in record["shapes"]]
        named = dict(zip(map(str, record["names"]), shapes, strict=True))
        flags = bool(record["is_mapping"]), bool(record.get("is_positional"))
        study.layouts[stage] = layout = Layout(tuple(named), tuple(shapes), *flags)
        if stage not in names or study.width(stage) not in (None, layout.width):
            raise ValueError(f"the names of stage {stage!r} do not fit its runs")
    return study


def _run(record: Mapping[str, Any]) -> Run:
    """Undo `_record`."""
    return Run(
        x=_numbers(record["x"]),
        status=record["status"],
        origin=str(record["origin"]),
        outputs={name: _numbers(v) for name, v in record["outputs"].items()},
        reused=tuple(record.get("reused", ())),
        reason=str(record.get("reason", "")),
        noise={name: _numbers(v) for name, v in record.get("noise", {}).items()},
        losses=int(record.get("losses", 0)),
        outdated=_hashes(record.get("outdated", {})),
    )


def _hashes(by_stage: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    return {stage: dict(parts.items()) for stage, parts in by_stage.items()}


def _numbers(values: Any) -> tuple[float, ...]:
    if not isinstance(values, list) or not values:
        raise ValueError(f"{values!r} is not a list of numbers")
    return tuple(map(float, values))
