"""Finds a value in a text: on a `name = value` line, by a pattern, or in JSON."""

from __future__ import annotations

import json
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from botorch_nested.programs.errors import NotFoundError, did_you_mean
from botorch_nested.programs.reading.numbers import (
    NUMBER,
    leading_numbers,
    parse_number,
    split_words,
)
from botorch_nested.programs.reading.streams import Query, Section, Series, reduced

# What may stand before a name on its line: other values, as in "step = 3, gap = 0.1".
_EARLIER_VALUES = re.compile(r"\s*(?:[#>*!|=-]+\s*)?|[^=]+=.*(?:[,;]\s*|[\d.\]]\s+)")
_MORE_DIGITS = re.compile(
    r"[.,]?\d|[edq][+-]?\d| ?e[ +-]+\d+(?![\d.])|[+-]\d{3}(?![\d.])", re.IGNORECASE
)
_JSON_TOKEN = re.compile(rf'"(?:\\.|[^"\\])*"|({NUMBER.pattern})', re.IGNORECASE)
_LINE = re.compile(r".*\n|.*")
_STEP = re.compile(r"\[(-?\d+)\]|\.?([^.\[]+)")


class Matches(Section):
    """Collects what follows each `label =`, or the group of each match of a regex."""

    def __init__(self, query: Query) -> None:
        super().__init__(query)
        self.label, self.decimal = query.label or query.name, query.decimal or "."
        self.words = r"[^\S\n]+".join(map(re.escape, self.label.split()))
        self.pattern = re.compile(query.regex or rf"{self.words}[^\S\n]*=(?!=)", re.M)
        # A solver that prints a value at each iteration means the last.
        self.is_one = query.take in (None, "last", "first") and not query.last
        self.query = replace(query, take=None) if self.is_one else query
        self.is_first = self.is_one and query.take == "first"
        self.begin(0)

    def begin(self, end: int) -> None:
        super().begin(end)
        self.series, self.error = Series(self.query), ""

    def scan(self, stop: int, end: int) -> int:
        text, regex, group = self.text[:end], self.query.regex, self.pattern.groups
        found = self._matches(text, self.position, stop)
        lines, values = list[int](), list[float]()
        if self.is_first:
            found = islice(found, not (self.series.count or self.error))
        elif self.is_one:  # A label is likely to be near the end.
            start = stop if regex else max(stop - 4096, self.position)
            found = iter(deque(self._matches(text, start, stop), 1) or deque(found, 1))
        for match in found:
            if self.is_one:
                self.series, self.error = Series(self.query), ""
            self.move_to(match.start())
            line = self.line + text.count("\n", self.position, match.start(group))
            try:
                value = _group(match) if regex else _value_at(match, self.decimal)
                if stop < end and len(value) > 10**5:  # It may go on in the next block.
                    stop = self.position
                    break
                values += leading_numbers(value, self.decimal)
                lines += [line] * (len(values) - len(lines))
            except ValueError as error:
                self.error = self.error or f"line {line}: {error}"
            stop = max(stop, match.end())
        self.series.add(lines, values, values)
        return stop

    def value(self) -> tuple[Any, str]:
        if self.error:
            raise ValueError(self.error)
        if self.series.count:
            value, place = self.series.value()
            return float(value[0]) if self.is_one and len(value) == 1 else value, place
        if self.query.regex:
            raise NotFoundError(f"nothing matches the regex '{self.query.regex}'")
        message = f"there is no line '{self.label} = ...'"
        if near := re.search(rf"(?im)^.*{self.words}.*", self.text):
            message += (
                f". The nearest is {near[0].strip()!r:.100}: give the text before its "
                "= as label, or use a regex"
            )
        raise NotFoundError(message)

    def _matches(self, text: str, start: int, stop: int) -> Iterator[re.Match[str]]:
        """Yield those that start in a range. "max gap = 1" is not the label "gap"."""
        for match in self.pattern.finditer(text, start):
            if (first := match.start()) >= stop:
                return
            line = first if self.query.regex else text.rfind("\n", 0, first) + 1
            is_valid = _EARLIER_VALUES.fullmatch(text, line, first)
            if is_valid and match[self.pattern.groups] is not None:
                yield match


class Document(Section):
    """Keeps the text from the first block that may open a JSON document."""

    def scan(self, stop: int, end: int) -> int:
        is_due = self.kept or stop == end or re.search(r"(?m)^[ \t]*[{\[]", self.text)
        return super().scan(stop, end) if is_due else stop

    def value(self) -> tuple[Any, str]:
        path = self.query.json or self.query.name
        found = find_in_json(self.kept, path, self.query.decimal or ".")
        try:
            return reduced(found, self.query.take), f"key {path!r}"
        except ValueError:
            raise ValueError("its lists differ in length") from None


def _group(match: re.Match[str]) -> str:
    """Return the group of a match, or the whole match if there is no group."""
    value, end = match[match.re.groups], match.end(match.re.groups)
    text, start = match.string, end - len(value.lstrip())
    is_cut = value[-1:].isdigit() and _MORE_DIGITS.match(text, end)
    lacks_sign = re.fullmatch(r"[\s=:(]-|.?[\d.]", text[max(start - 2, 0) : start])
    if is_cut or (lacks_sign and re.match(r"[\d.]", text[start : start + 1])):
        raise ValueError(
            f"the regex takes {value!r:.40} out of "
            f"{text[max(start - 8, 0) : end + 8]!r:.60}, which is only part of the "
            r"number. Let its group be (\S+)"
        )
    return value


def find_in_json(text: str, path: str, decimal: str) -> Any:
    """Return the number, or the nested lists of numbers, at a path in JSON.

    Args:
        text: The JSON, which may follow a log. The last document counts.
        path: Keys and indices, as in "a.b[0]".
        decimal: The decimal mark of numbers that are written as strings.
    """
    node, rest = _document(text), path
    while rest:
        # A key may itself hold dots.
        if isinstance(node, dict) and rest.removeprefix(".") in node:
            return _json_numbers(node[rest.removeprefix(".")], path, decimal)
        if (step := _STEP.match(rest)) is None:
            raise ValueError(
                f"{path!r} is not a path such as 'totals.mass' or 'modes[0]'"
            )
        try:
            node = node[step[2] if step[1] is None else int(step[1])]
        except (LookupError, TypeError):
            offer = f". {did_you_mean(step[2], node)}" if isinstance(node, dict) else ""
            reached = path[: len(path) - len(rest) + step.end()]
            raise NotFoundError(
                f"the JSON has no {reached!r}{offer.removesuffix('.')}"
            ) from None
        rest = rest[step.end() :]
    return _json_numbers(node, path, decimal)


def _value_at(label: re.Match[str], decimal: str) -> str:
    """Return the rest of a line, and the further lines over which a list is wrapped."""
    text, start = label.string, label.end()
    lines = (match[0].removesuffix("\n") for match in _LINE.finditer(text, start))
    parts = [next(lines)]
    if parts[0].lstrip().startswith("["):
        end = text.find("]", start)
        return text[start : end + 1] if end > 0 else parts[0]
    if len(parts[0].split()) != 1 and _is_numbers(parts[0], decimal):
        for line in lines:
            is_indented = line[:1].isspace() and line.strip()
            if not (is_indented and _is_numbers(line, decimal)):
                break
            parts.append(line)
    return " ".join(parts)


def _is_numbers(line: str, decimal: str) -> bool:
    words = split_words(re.sub(r",(\s|$)", " ", line))
    return all(parse_number(word, decimal) is not None for word in words)


def _document(text: str) -> Any:
    """Parse JSON as programs write it: with Fortran's numbers, or after a log."""
    try:
        return json.loads(text, strict=False)
    except ValueError:
        text = _JSON_TOKEN.sub(_plain_json, text)
    first_error = None
    found, decoder, position = [], json.JSONDecoder(strict=False), 0
    for opening in re.finditer(r"^\s*?([{\[])", text, re.MULTILINE):
        if opening.start(1) < position:
            continue
        try:
            document, position = decoder.raw_decode(text, opening.start(1))
        except json.JSONDecodeError as error:
            # The inner parts of a damaged object must not be taken for the whole.
            if opening[1] == "{":
                raise ValueError(f"it is not valid JSON: {error}") from None
            first_error = first_error or error
        else:
            if not text[position:].partition("\n")[0].strip():
                found.append(document)
    if not found:
        raise NotFoundError(
            f"it holds no JSON: {first_error or 'no line starts with {'}"
        )
    return found[-1]


def _plain_json(token: re.Match[str]) -> str:
    value = parse_number(token[1]) if token[1] else None
    return token[0] if value is None else json.dumps(value)


def _json_numbers(node: Any, path: str, decimal: str) -> Any:
    if isinstance(node, list) and node:
        return [_json_numbers(item, path, decimal) for item in node]
    if isinstance(node, int | float) and not isinstance(node, bool):
        with suppress(OverflowError):
            return float(node)
    if isinstance(node, str) and len(values := leading_numbers(node, decimal)) == 1:
        return values[0]
    raise ValueError(f"{path!r} holds {json.dumps(node):.60}, which is not a number")
