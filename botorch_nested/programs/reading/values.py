"""Finds a value in a text: on a `name = value` line, by a pattern, or in JSON."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import Any, NamedTuple

from botorch_nested.programs.errors import NotFoundError, did_you_mean
from botorch_nested.programs.reading.numbers import (
    NUMBER,
    leading_numbers,
    parse_number,
    split_words,
)

# What may stand before a name on its line: other values, as in "step = 3, gap = 0.1".
_EARLIER_VALUES = re.compile(r"\s*(?:[#>*!|=-]+\s*)?|[^=]+=.*(?:[,;]\s*|[\d.\]]\s+)")
_MORE_DIGITS = re.compile(
    r"[.,]?\d|[edq][+-]?\d| ?e[ +-]+\d+(?![\d.])|[+-]\d{3}(?![\d.])", re.IGNORECASE
)
_JSON_TOKEN = re.compile(rf'"(?:\\.|[^"\\])*"|({NUMBER.pattern})', re.IGNORECASE)
_LINE = re.compile(r".*\n|.*")
_STEP = re.compile(r"\[(-?\d+)\]|\.?([^.\[]+)")


class Occurrence(NamedTuple):
    """The text of a value, and where in the file it starts."""

    text: str
    offset: int


def find_by_label(text: str, label: str, decimal: str) -> list[Occurrence]:
    """Return what follows each `label =`. "max gap = 1" is not the label "gap"."""
    words = r"[^\S\n]+".join(map(re.escape, label.split()))
    found = []
    for match in re.finditer(rf"{words}[^\S\n]*=(?!=)", text):
        before = text[text.rfind("\n", 0, match.start()) + 1 : match.start()]
        if _EARLIER_VALUES.fullmatch(before):
            found.append(Occurrence(_value_at(text, match.end(), decimal), match.end()))
    if found:
        return found
    message = f"there is no line '{label} = ...'"
    if near := re.search(rf"^.*{words}.*$", text, re.IGNORECASE | re.MULTILINE):
        message += (
            f". The nearest is {near[0].strip()!r:.100}: give the text before its = "
            "as label, or use a regex"
        )
    raise NotFoundError(message)


def find_by_regex(text: str, pattern: re.Pattern[str]) -> list[Occurrence]:
    """Return the group of each match, or the whole match if there is no group."""
    found = []
    for match in pattern.finditer(text):
        start, end = match.span(pattern.groups)
        if start < 0:
            continue
        value = text[start:end]
        start += len(value) - len(value.lstrip())
        is_cut = value[-1:].isdigit() and _MORE_DIGITS.match(text, end)
        lacks_sign = re.fullmatch(r"[\s=:(]-|.?[\d.]", text[max(start - 2, 0) : start])
        if is_cut or (lacks_sign and re.match(r"[\d.]", text[start : start + 1])):
            raise ValueError(
                f"the regex takes {value!r:.40} out of "
                f"{text[max(start - 8, 0) : end + 8]!r:.60}, which is only part of the "
                r"number. Let its group be (\S+)"
            )
        found.append(Occurrence(value, start))
    if not found:
        raise NotFoundError(f"nothing matches the regex '{pattern.pattern}'")
    return found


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


def _value_at(text: str, start: int, decimal: str) -> str:
    """Return the rest of a line, and the further lines over which a list is wrapped."""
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
