"""Keeps a study the same in memory and on disk, across threads and processes."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from botorch_nested.study.runs import Study
from botorch_nested.study.storage import StudyFile
from botorch_nested.study.stored import check_same_problem


class StudyStore:
    """Locked, transactional access to a study.

    Args:
        settings: Those of a new study, as `Settings.describe` gives them.
        path: The file that holds the study, if any.
    """

    def __init__(
        self, settings: dict[str, Any], path: str | os.PathLike[str] | None
    ) -> None:
        self._file = None if path is None else StudyFile(path)
        self._study = (self._file and self._file.read()) or Study(settings)
        self._thread_lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_thread_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _thread_lock=threading.RLock())

    @property
    def _is_stored(self) -> bool:
        return self._file is None or self._file.exists

    def _current(self) -> Study:
        """Return the study, with whatever other processes have added."""
        with self._guarded():
            if self._file is not None and (stored := self._file.read()) is not None:
                known = self._study.settings
                check_same_problem(stored.settings, known, self._file.path)
                self._study = stored
            return self._study

    @contextmanager
    def _editing(self) -> Iterator[Study]:
        """Yield a copy of the study, which replaces it only once it is on disk."""
        with self._guarded(), self._file.lock() if self._file else nullcontext():
            before = self._current()
            study = before.copy()
            yield study
            if self._file is not None and not (study == before and self._is_stored):
                self._file.write(study)
            self._study = study

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Keep other threads out, and after an error or Ctrl-C trust only the file."""
        with self._thread_lock:
            try:
                yield
            except BaseException:
                if self._file is not None:
                    self._file.forget()
                raise
