"""Says where a program leaves an output, and reads it from there."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Mapping
from dataclasses import fields
from numbers import Real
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
from botorch_nested.programs.reading.listings import Listing
from botorch_nested.programs.reading.streams import TAKES, Query, Section
from botorch_nested.programs.reading.values import Document, Matches

_METHODS = ("label", "regex", "json", "column")


class Output(Query):
    """One output of a program, with validated options."""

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

    def reader(self) -> Section:
        """Return what finds the value in the blocks of its file."""
        return {"column": Listing, "json": Document}.get(self.method, Matches)(self)

    def read(self, text: str) -> float | np.ndarray:
        """Return the output's number, or its array, from the text of its file."""
        return self.reader().read(text)[0]

    def _check(self, most_groups: float = 1) -> None:
        for key in ("file", "label", "regex", "json", "after", "before", "encoding"):
            value = getattr(self, key)
            is_text = isinstance(value, str) and value.strip()
            expect(value is None or is_text, key, value, "text in quotes")
        methods = [name for name in _METHODS if getattr(self, name) is not None]
        if len(methods) > 1:
            raise OptionError(methods[1], f"it clashes with {methods[0]}. Keep one.")
        if self.file is not None:
            check_inside("file", self.file)
        if self.take not in (None, *TAKES):
            offer = did_you_mean(self.take, TAKES)
            raise OptionError("take", f"no such choice. {offer}")
        expect(self.decimal in (None, ".", ","), "decimal", self.decimal, '"." or ","')
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise OptionError("encoding", 'it is unknown. Try "cp1252".') from None
        try:
            groups = re.compile(self.regex or "").groups
        except re.error as error:
            raise OptionError("regex", f"it is not valid: {error}.") from None
        if groups > most_groups:
            raise OptionError(
                "regex",
                f"it has {groups} groups. Put only the value in (...), and write the "
                "others as (?:...).",
            )
        self._check_columns()

    def _check_columns(self) -> None:
        is_count = type(self.last) is int and self.last > 0 and self.method != "json"
        expect(self.last is None or is_count, "last", self.last, "a number of rows")
        cells = self.row.values() if isinstance(self.row, Mapping) else ()
        is_row = cells and self.column and all(isinstance(v, str | Real) for v in cells)
        example = "a table such as { node = 1042 }, and a column to read"
        expect(self.row is None or is_row, "row", self.row, example)
        keys = [("row", key) for key in self.keys[2:]]
        for key, value in (("column", self.column), ("against", self.against), *keys):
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


class FailureText(Output):
    """A text that fails a run: its `label` in any case, or a match of its `regex`."""

    def reader(self) -> Section:
        return _Search(self)


class _Search(Section):
    """Finds the first line that has a `FailureText`."""

    found: tuple[str, str] | None = None

    def scan(self, stop: int, end: int) -> int:
        words = r"\s+".join(map(re.escape, (self.query.label or "").split()))
        pattern = re.compile(self.query.regex or f"(?i){words}", re.MULTILINE)
        match = None if self.found else pattern.search(self.text, self.position, end)
        if match and match.start() < stop:
            self.move_to(match.start())
            start = self.text.rfind("\n", 0, match.start()) + 1
            line = self.text[start : match.end() + 200].partition("\n")[0]
            self.found = line.strip(), f"line {self.line}"
        return stop

    def value(self) -> tuple[Any, Any]:
        return self.found or (None, None)


def parse_failure_texts(given: Any) -> tuple[FailureText, ...]:
    """Return those of `fail_on`: a text, a table, or a list of either."""
    texts = []
    for item in given if isinstance(given, list | tuple) else [given]:
        options = {"text": item} if isinstance(item, str) else item
        example = 'a text, or a table such as { text = "diverged", file = "a.msg" }'
        is_table = isinstance(options, Mapping)
        is_valid = is_table and len(options.keys() & {"text", "regex"}) == 1
        expect(is_valid, "fail_on", item, example)
        with within("fail_on"):
            refuse_unknown_keys(options, ("text", "regex", "file", "encoding"))
            named: Any = {"label" if k == "text" else k: v for k, v in options.items()}
            texts.append(FailureText("fail_on", **named))
            texts[-1]._check(most_groups=math.inf)
    return tuple(texts)


def parse_outputs(outputs: Any) -> tuple[Output, ...]:
    """Return the outputs of a list of names, or of a mapping to their options."""
    if isinstance(outputs, list | tuple) and all(isinstance(n, str) for n in outputs):
        if repeated := [name for name in outputs if outputs.count(name) > 1]:
            raise OptionError("outputs", f"{repeated[0]!r} is there twice. Drop one.")
        outputs = {name: {} for name in outputs}
    is_named = isinstance(outputs, Mapping) and all(
        isinstance(name, str) and name.strip() for name in outputs
    )
    expect(is_named and outputs, "outputs", outputs, 'names, as in ["gap"], or a table')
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
