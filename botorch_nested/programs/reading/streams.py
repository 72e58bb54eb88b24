"""Reads a text block by block, and keeps no more of it than the result needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_nested.programs.errors import NotFoundError
from botorch_nested.programs.reading.text import BLOCK

# The characters kept ahead, for a match over several lines, and behind, for headings.
AHEAD, BEHIND = BLOCK // 4, 8192
TAKES = ("last", "first", "all", "min", "max", "absmax", "mean", "sum")
# Printed abscissae are rounded, so the ends of a curve may fall short by this share.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Query:
    """Where a value lies in a text. `Program` documents the options."""

    name: str
    file: str | None = None
    label: str | None = None
    regex: str | None = None
    json: str | None = None
    column: str | int | None = None
    after: str | None = None
    before: str | None = None
    take: str | None = None
    against: str | int | None = None
    at: Sequence[float] | None = None
    decimal: str | None = None
    encoding: str | None = None
    row: Mapping[str | int, str | float] | None = None
    last: int | None = None

    @property
    def keys(self) -> list[Any]:
        """The columns of the values, of their abscissae, and of `row`."""
        # In TOML, a column's number is text when it is a key.
        chosen = [int(k) if str(k).isdecimal() else k for k in self.row or ()]
        return [self.column, self.against or self.column, *chosen]


class Section:
    """Keeps the text from the last `after` to the next `before`. Subclasses scan it."""

    search = staticmethod(str.rfind)

    def __init__(self, query: Query) -> None:
        self.query, self.after, self.before = query, query.after, query.before
        # The window, how far it has been scanned, and the number of that line.
        self.text, self.position, self.line = "", 0, 1
        self.has_begun = self.is_open = query.after is None
        self.kept, self.first_line = "", 1

    def read(self, text: str) -> Any:
        """Return the result for a whole text."""
        self.text = text
        self.feed("")
        return self.result()

    def feed(self, block: str) -> None:
        """Take the next block. An empty one ends the text."""
        kept, after = min(self.position, BEHIND), self.after
        self.text, self.position = self.text[self.position - kept :] + block, kept
        if block and len(self.text) < BLOCK + kept:
            return
        while after and (k := self.search(self.text, after, self.position)) >= 0:
            self.begin(k + len(after))
            self.has_begun = self.is_open = True
        end = len(self.text)
        self.advance(self.text.rfind("\n", 0, end - AHEAD) + 1 if block else end, end)

    def result(self) -> tuple[Any, Any]:
        """Return the value, and the lines that it comes from."""
        if not self.has_begun:
            raise NotFoundError(f"the text {self.after!r} of `after` is not there")
        if self.is_open and self.before is not None:
            raise NotFoundError(f"the text {self.before!r} of `before` is not there")
        return self.value()

    def advance(self, stop: int, end: int) -> None:
        found = self.text.find(self.before, self.position, end) if self.before else -1
        if self.is_open and found >= 0:
            self.is_open = False
            self.scan(found, found)
        self.move_to(self.scan(stop, end) if self.is_open else stop)

    def move_to(self, position: int) -> None:
        self.line += self.text.count("\n", self.position, position)
        self.position = max(position, self.position)

    def begin(self, end: int) -> None:
        """Start again at the end of an occurrence of `after`."""
        self.move_to(end)
        self.text, self.position = self.text[end:], 0
        self.kept, self.first_line = "", self.line

    def scan(self, stop: int, end: int) -> int:
        """Take what starts before `stop` and ends by `end`; return where to go on."""
        self.kept += self.text[self.position : stop]
        return stop

    def value(self) -> tuple[Any, Any]:
        return self.kept, self.first_line


class Series:
    """Numbers with their lines, thinned as they arrive to those that may count."""

    def __init__(self, query: Query) -> None:
        self.take, self.last, self.at = query.take, query.last, query.at
        self.is_one = query.row and not (self.take or self.last) and self.at is None
        self.rows, self.count, self.total = np.empty((3, 0)), 0, 0.0

    def add(self, lines: Sequence[int], y: Sequence[float], x: Sequence[float]) -> None:
        """Append numbers `y` with their abscissae `x`."""
        if not y:
            return
        self.count, self.total = self.count + len(y), self.total + np.sum(y)
        rows = np.hstack([self.rows, [lines, y, x]])
        if self.last:
            rows = rows[:, -self.last :]
        elif self.at is not None:  # The rows around each abscissa, and any turns.
            bins = np.searchsorted(np.sort(self.at), rows[2])
            turns = np.diff(np.sign(np.diff(rows[2])), prepend=np.nan, append=np.nan)
            crossed = np.diff(bins, prepend=-1) | np.diff(bins, append=-1)
            rows = rows[:, (crossed != 0) | (turns != 0)]
        elif self.take not in (None, "all"):
            ends = [0, rows[1].argmin(), rows[1].argmax(), rows.shape[1] - 1]
            rows = rows[:, np.unique(ends)]
        self.rows = rows

    def value(self) -> tuple[Any, str]:
        """Return what `take` asks for, and the lines that it comes from."""
        if self.count < (self.last or 0):
            raise ValueError(f"it has {self.count} values, but `last` is {self.last}")
        lines, y, x = self.rows
        first, final = int(lines[0]), int(lines[-1])
        place = f"line {first}" if first == final else f"lines {first} to {final}"
        if self.is_one and self.count > 1:
            found = ", ".join(map("line {:.0f} has {:g}".format, lines[:6], y))
            raise ValueError(f"several rows match: {found}. Choose with take or after")
        if self.at is not None:
            return reduced(_interpolated(x, y, np.array(self.at)), self.take), place
        if self.take in ("sum", "mean") and not self.last:
            return float(self.total / (self.count if self.take == "mean" else 1)), place
        value = reduced(y, "last" if self.is_one else self.take)
        if self.take not in (None, "all", "sum", "mean"):
            found = lines[(abs(y) if self.take == "absmax" else y) == value]
            if len(found) and first < final:
                place = f"line {found[-(self.take == 'last')]:.0f} of {place}"
        return value, place


def reduced(numbers: Any, take: str | None) -> float | np.ndarray:
    """Return the part or the statistic of an array that `take` names."""
    values = np.array(numbers, dtype=float)
    if take in ("first", "last") and values.ndim:
        values = values[0 if take == "first" else -1]
    elif take is not None and take not in ("first", "last", "all"):
        values = abs(values).max() if take == "absmax" else getattr(values, take)()
    return values if values.ndim else float(values)


def _interpolated(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate a curve on a fixed grid, since a solver may choose its own steps."""
    if x[0] > x[-1]:
        x, y = x[::-1], y[::-1]
    if not (np.diff(x) >= 0).all():
        raise ValueError(
            "the column of `against` rises and falls. Mark one branch with after and "
            "before"
        )
    slack = _ROUNDING * np.abs(x).max()
    if at.min() < x[0] - slack or at.max() > x[-1] + slack:
        raise ValueError(
            f"the curve runs from {x[0]:g} to {x[-1]:g}, but `at` from {at.min():g} to "
            f"{at.max():g}. The program may have stopped early"
        )
    return np.interp(at, x, y)
