"""Says where a program leaves an output, and reads it from there."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

import numpy as np

from botorch_nested.programs import readers
from botorch_nested.programs.numerals import leading_numbers
from botorch_nested.programs.readers import NotFoundError
from botorch_nested.programs.tables import read_column
from botorch_nested.programs.text import choices

_REDUCTIONS: dict[str, Callable[[np.ndarray], Any]] = {
    "min": np.min,
    "max": np.max,
    "absmax": lambda values: np.abs(values).max(),
    "mean": np.mean,
    "sum": np.sum,
}
TAKES = ("last", "first", "all", *_REDUCTIONS)
_WAYS = ("label", "regex", "json", "column")
# Printed abscissae are rounded, so the ends of a curve may fall short by this share.
_ROUNDING = 1e-6


class OptionError(ValueError):
    """A mistake in an option. The key is its path, such as "outputs.gap.regex"."""

    def __init__(self, key: str, complaint: str) -> None:
        super().__init__(key, complaint)
        self.key, self.complaint = key, complaint

    def __str__(self) -> str:
        return f"{self.key}: {self.complaint}"

    def under(self, key: str) -> OptionError:
        """Return the same mistake, as seen from the table that holds the option."""
        return OptionError(f"{key}.{self.key}", self.complaint)


@dataclass(frozen=True)
class Output:
    """One output of a program. `Program` documents the options."""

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
    decimal: str = "."
    encoding: str | None = None

    @classmethod
    def of(cls, name: str, options: Any) -> Output:
        """Return the output that a mapping of options describes, having checked it."""
        if not isinstance(options, Mapping):
            raise OptionError(
                name,
                f'{options!r:.60} is no table of options. Write {{ file = "out.txt" }} '
                "or the like, or {} for a printed line.",
            )
        try:
            return cls.checked(name, options)
        except OptionError as error:
            raise error.under(name) from None

    @classmethod
    def checked(cls, name: str, options: Mapping[str, Any]) -> Output:
        """Do the same, with errors that name the option alone."""
        known = [field.name for field in fields(cls)][1:]
        for key in options:
            if key not in known:
                raise OptionError(key, f"there is no such key. {choices(key, known)}")
        output = cls(name, **options)
        output._check()
        return output

    @property
    def way(self) -> str:
        """Which of a label, a regex, a JSON path and a column finds the value."""
        for way in _WAYS:
            if getattr(self, way) is not None:
                return way
        return "json" if (self.file or "").lower().endswith(".json") else "label"

    @property
    def source(self) -> str:
        """Where it is read, in words."""
        place = {
            "label": f"the line '{self.label or self.name} = ...'",
            "regex": f"the regex '{self.regex}'",
            "json": f"the JSON key {self.json or self.name!r}",
            "column": f"column {self.column!r}",
        }[self.way]
        choice = f"{self.take} of " if self.take else ""
        return f"{choice}{place} in {self.file or 'the printed text'}"

    def read(self, text: str) -> float | np.ndarray:
        """Return the output's number, or its array, from the text of its file."""
        text, first_line = self.section(text)
        if self.way == "column":
            return self._curve(text, first_line)
        if self.way == "json":
            found = readers.from_json(text, self.json or self.name, self.decimal)
            try:
                return self._taken(np.array(found, dtype=float))
            except ValueError:
                raise ValueError("its lists differ in length") from None
        if self.regex is not None:
            finds = readers.matching(text, re.compile(self.regex, re.MULTILINE))
        else:
            finds = readers.labelled(text, self.label or self.name, self.decimal)
        # A solver that prints a value at each iteration means the last.
        if is_one := self.take in (None, "last", "first"):
            finds = finds[:1] if self.take == "first" else finds[-1:]
        values = []
        for find in finds:
            try:
                values += leading_numbers(find.text, self.decimal)
            except ValueError as error:
                line = first_line + text.count("\n", 0, find.offset)
                raise ValueError(f"line {line}: {error}") from None
        if is_one:
            return values[0] if len(values) == 1 else np.array(values)
        return self._taken(np.array(values))

    def section(self, text: str) -> tuple[str, int]:
        """Return the text between the markers, and the number of its first line."""
        start, end = 0, len(text)
        if self.after is not None:
            if (start := text.rfind(self.after)) < 0:
                raise NotFoundError(f"the text {self.after!r} of `after` is not there")
            start += len(self.after)
            if self.way == "column":  # The rest of a title is no row.
                start = text.find("\n", start) % (len(text) + 1)
        if self.before is not None and (end := text.find(self.before, start)) < 0:
            raise NotFoundError(f"the text {self.before!r} of `before` is not there")
        return text[start:end], text.count("\n", 0, start) + 1

    def _curve(self, text: str, first_line: int) -> float | np.ndarray:
        def column(key: Any) -> np.ndarray:
            return np.array(read_column(text, key, self.decimal, first_line))

        values = column(self.column)
        if self.at is not None:
            values = _interpolated(column(self.against), values, np.array(self.at))
        return self._taken(values)

    def _taken(self, values: np.ndarray) -> float | np.ndarray:
        if self.take in ("first", "last") and values.ndim:
            values = values[0 if self.take == "first" else -1]
        elif self.take in _REDUCTIONS:
            values = _REDUCTIONS[self.take](values)
        return values if values.ndim else float(values)

    def _check(self) -> None:
        for key in ("file", "label", "regex", "json", "after", "before", "encoding"):
            value = getattr(self, key)
            if value is not None and not (isinstance(value, str) and value.strip()):
                raise OptionError(key, f"{value!r:.60} is no text. Put text in quotes.")
        if len(ways := [way for way in _WAYS if getattr(self, way) is not None]) > 1:
            raise OptionError(ways[1], f"it clashes with {ways[0]}. Keep one of them.")
        if self.file is not None:
            check_inside("file", self.file)
        if self.take not in (None, *TAKES):
            raise OptionError("take", f"no such choice. {choices(self.take, TAKES)}")
        if self.decimal not in (".", ","):
            raise OptionError("decimal", f'{self.decimal!r} is not "." or ",".')
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise OptionError("encoding", 'it is unknown. Try "cp1252".') from None
        self._check_regex()
        self._check_columns()

    def _check_regex(self) -> None:
        try:
            groups = re.compile(self.regex or "").groups
        except re.error as error:
            raise OptionError("regex", f"it is not valid: {error}.") from None
        if groups > 1:
            raise OptionError(
                "regex",
                f"it has {groups} groups. Put only the value in (...), and write the "
                "others as (?:...).",
            )

    def _check_columns(self) -> None:
        for key, value in (("column", self.column), ("against", self.against)):
            is_number = type(value) is int and value >= 1
            if not (value is None or is_number or isinstance(value, str) and value):
                raise OptionError(
                    key, f"{value!r} is no column. Give a heading, or a number from 1."
                )
        if self.at is None and self.against is None:
            return
        for key in ("column", "against", "at"):
            if getattr(self, key) is None:
                raise OptionError(
                    key, "it is missing. To interpolate, give column, against and at."
                )
        at = np.array(self.at, dtype=object)
        is_numbers = all(isinstance(x, int | float | np.number) for x in at.flat)
        if not (at.ndim == 1 and at.size and is_numbers and np.isfinite([*at]).all()):
            raise OptionError("at", f"{self.at!r:.60} is no list of finite numbers.")


def read_outputs_option(outputs: Any) -> tuple[Output, ...]:
    """Return the outputs of a list of names, or of a mapping to their options."""
    if isinstance(outputs, list | tuple) and all(isinstance(n, str) for n in outputs):
        if repeated := [name for name in outputs if outputs.count(name) > 1]:
            raise OptionError("outputs", f"{repeated[0]!r} is there twice. Drop one.")
        outputs = {name: {} for name in outputs}
    is_named = isinstance(outputs, Mapping) and all(
        isinstance(name, str) and name.strip() for name in outputs
    )
    if not (is_named and outputs):
        raise OptionError(
            "outputs",
            f'{outputs!r:.60} is no list of names, such as ["gap"], or table of them.',
        )
    try:
        return tuple(Output.of(name, options) for name, options in outputs.items())
    except OptionError as error:
        raise error.under("outputs") from None


def check_inside(key: str, name: str) -> None:
    """Require a path within the run's folder: any other is shared between runs."""
    for path in (PurePosixPath(name), PureWindowsPath(name)):
        if path.anchor or ".." in path.parts or not path.parts or "{{" in name:
            raise OptionError(
                key,
                f"{name!r} is not a plain path inside the run's folder. Give one such "
                'as "out.txt", so that runs cannot read each other\'s files.',
            )


def _interpolated(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Put a curve on a fixed grid, since a solver may choose its own steps."""
    if len(x) != len(y):
        raise ValueError(f"`against` has {len(x)} rows but `column` has {len(y)}")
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
