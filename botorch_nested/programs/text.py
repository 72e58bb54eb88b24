"""Turns the files of programs and people into text."""

from __future__ import annotations

import codecs
import difflib
import os
import re
from collections.abc import Iterable
from pathlib import Path

# UTF-32 comes first, since its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Colours of a terminal, marks in joined files, padding, and DOS's end of file.
_INVISIBLE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\ufeff\u200b\x00\x1a]")
_TAIL_BYTES, _TAIL_LINES, _TAIL_WIDTH = 8192, 8, 200


def encoding_of(content: bytes) -> str:
    """Return the encoding that a file marks or plainly has, or else UTF-8."""
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if abs(even - odd) > min(len(content), 4096) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decoded(content: bytes, encoding: str | None = None) -> str:
    """Return a file as a person sees it, with plain line ends.

    Digits are the same in every code page, so a wrong guess can hide a name with an
    accent, but cannot change a number.
    """
    is_guess, encoding = encoding is None, encoding or encoding_of(content)
    if is_guess and encoding == "utf-8":
        try:
            content.decode()
        except UnicodeError:
            return "\n".join(map(_line, re.split(rb"\r\n|\r|\n", content)))
    text = _INVISIBLE.sub("", content.decode(encoding, errors="replace"))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _line(content: bytes) -> str:
    """Decode one line of a log, which may hold the output of several programs."""
    try:
        return _INVISIBLE.sub("", content.decode())
    except UnicodeError:
        return _INVISIBLE.sub("", content.decode("cp1252", errors="replace"))


def tail(path: Path) -> str:
    """Return the last lines of a log, which may be huge or missing."""
    try:
        with path.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            lines = decoded(file.read()).split("\n")
    except OSError:
        return ""
    filled = [line.rstrip()[:_TAIL_WIDTH] for line in lines if line.strip()]
    return "\n".join(filled[-_TAIL_LINES:])


def choices(given: object, known: Iterable[str]) -> str:
    """Return a sentence that offers what may have been meant."""
    known = list(known)
    by_lower = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(str(given).lower(), by_lower, 1, 0.7):
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Use one of {known!s:.400}." if known else "There are none."
