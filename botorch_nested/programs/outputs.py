"""Says where a program leaves an output, and reads it from there."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

import numpy as np

from botorch_nested.programs.errors import (
    OptionError,
    did_you_mean,
    expect,
    refuse_unknown_keys,
    within,
)
from botorch_nested.programs.reading.columns import read_column
from botorch_nested.programs.reading.numbers import leading_numbers
from botorch_nested.programs.reading.text import section
from botorch_nested.programs.reading.values import (
    find_by_label,
    find_by_regex,
    find_in_json,
)

_REDUCTIONS: dict[str, Callable[[np.ndarray], Any]] = {
    "min": np.min,
    "max": np.max,
    "absmax": lambda values: np.abs(values).max(),
    "mean": np.mean,
    "sum": np.sum,
}
TAKES = ("last", "first", "all", *_REDUCTIONS)
_METHODS = ("label", "regex", "json", "column")
# Printed abscissae are rounded, so the ends of a curve may fall short by this share.
_ROUNDING = 1e-6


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
    decimal: str | None = None
    encoding: str | None = None

    @classmethod
    def of(cls, name: str, options: Any) -> Output:
        """Validate the options of an output, and return it.

        Args:
            name: The output's name.
            options: A mapping from this class's other fields to their values.
        """
        if not isinstance(options, Mapping):
            raise ValueError(
                f"{options!r:.60} is not a table of options. Write {{}} for a printed "
                'line, or { file = "out.txt" } or the like.'
            )
        refuse_unknown_keys(options, [field.name for field in fields(cls)][1:])
        output = cls(name, **options)
        output._check()
        return output

    @property
    def method(self) -> str:
        """Which of a label, a regex, a JSON path and a column finds the value."""
        for method in _METHODS:
            if getattr(self, method) is not None:
                return method
        return "json" if (self.file or "").lower().endswith(".json") else "label"

    @property
    def source(self) -> str:
        """Where it is read, in words."""
        place = {
            "label": f"the line '{self.label or self.name} = ...'",
            "regex": f"the regex '{self.regex}'",
            "json": f"the JSON key {self.json or self.name!r}",
            "column": f"column {self.column!r}",
        }[self.method]
        choice = f"{self.take} of " if self.take else ""
        return f"{choice}{place} in {self.file or 'the printed text'}"

    def read(self, text: str) -> float | np.ndarray:
        """Return the output's number, or its array, from the text of its file."""
        # In a table, the rest of a title's line is not a row.
        text, first_line = section(
            text, self.after, self.before, self.method == "column"
        )
        decimal = self.decimal or "."
        if self.method == "column":
            return self._curve(text, first_line)
        if self.method == "json":
            found = find_in_json(text, self.json or self.name, decimal)
            try:
                return self._reduced(np.array(found, dtype=float))
            except ValueError:
                raise ValueError("its lists differ in length") from None
        if self.regex is not None:
            matches = find_by_regex(text, re.compile(self.regex, re.MULTILINE))
        else:
            matches = find_by_label(text, self.label or self.name, decimal)
        # A solver that prints a value at each iteration means the last.
        if is_one := self.take in (None, "last", "first"):
            matches = matches[:1] if self.take == "first" else matches[-1:]
        values = []
        for match in matches:
            try:
                values += leading_numbers(match.text, decimal)
            except ValueError as error:
                line = first_line + text.count("\n", 0, match.offset)
                raise ValueError(f"line {line}: {error}") from None
        if is_one:
            return values[0] if len(values) == 1 else np.array(values)
        return self._reduced(np.array(values))

    def _curve(self, text: str, first_line: int) -> float | np.ndarray:
        def column(key: Any) -> np.ndarray:
            return np.array(read_column(text, key, self.decimal, first_line))

        values = column(self.column)
        if self.at is not None:
            values = _interpolated(column(self.against), values, np.array(self.at))
        return self._reduced(values)

    def _reduced(self, values: np.ndarray) -> float | np.ndarray:
        if self.take in ("first", "last") and values.ndim:
            values = values[0 if self.take == "first" else -1]
        elif self.take in _REDUCTIONS:
            values = _REDUCTIONS[self.take](values)
        return values if values.ndim else float(values)

    def _check(self) -> None:
        for key in ("file", "label", "regex", "json", "after", "before", "encoding"):
            value = getattr(self, key)
            is_text = isinstance(value, str) and value.strip()
            expect(value is None or is_text, key, value, "text in quotes")
        methods = [name for name in _METHODS if getattr(self, name) is not None]
        if len(methods) > 1:
            raise OptionError(
                methods[1], f"it clashes with {methods[0]}. Keep one of them."
            )
        if self.file is not None:
            check_inside("file", self.file)
        if self.take not in (None, *TAKES):
            raise OptionError(
                "take", f"no such choice. {did_you_mean(self.take, TAKES)}"
            )
        expect(self.decimal in (None, ".", ","), "decimal", self.decimal, '"." or ","')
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
            is_column = value is None or is_number or (isinstance(value, str) and value)
            expect(is_column, key, value, "a column's name, or its number from 1")
        if self.at is None and self.against is None:
            return
        for key in ("column", "against", "at"):
            if getattr(self, key) is None:
                raise OptionError(
                    key, "it is missing. To interpolate, give column, against and at."
                )
        at = np.array(self.at, dtype=object)
        is_numbers = all(isinstance(x, int | float | np.number) for x in at.flat)
        is_valid = at.ndim == 1 and at.size and is_numbers and np.isfinite([*at]).all()
        expect(is_valid, "at", self.at, "a list of finite numbers")


def parse_outputs(outputs: Any) -> tuple[Output, ...]:
    """Return the outputs of a list of names, or of a mapping to their options."""
    if isinstance(outputs, list | tuple) and all(isinstance(n, str) for n in outputs):
        if repeated := [name for name in outputs if outputs.count(name) > 1]:
            raise OptionError("outputs", f"{repeated[0]!r} is there twice. Drop one.")
        outputs = {name: {} for name in outputs}
    is_named = isinstance(outputs, Mapping) and all(
        isinstance(name, str) and name.strip() for name in outputs
    )
    expect(
        is_named and outputs, "outputs", outputs, 'names such as ["gap"], or a table'
    )
    checked = []
    for name, options in outputs.items():
        with within(f"outputs.{name}"):
            checked.append(Output.of(name, options))
    return tuple(checked)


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
    """Interpolate a curve on a fixed grid, since a solver may choose its own steps."""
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
