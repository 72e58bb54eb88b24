"""Decodes files into text, and cuts out parts of it."""

from __future__ import annotations

import codecs
import os
import re
from pathlib import Path

from botorch_nested.programs.errors import NotFoundError

# UTF-32 comes before UTF-16, since its byte-order mark begins with that one's.
_BOMS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# ANSI colours, byte-order marks, zero-width spaces, padding and DOS's end of file.
_INVISIBLE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\ufeff\u200b\x00\x1a]")
_TAIL_BYTES, _TAIL_LINES, _TAIL_WIDTH = 8192, 8, 200


def encoding_of(content: bytes) -> str:
    """Return the encoding that a byte-order mark or zero bytes show, or else UTF-8."""
    for mark, name in _BOMS.items():
        if content.startswith(mark):
            return name
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if abs(even - odd) > min(len(content), 4096) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def is_unicode(content: bytes) -> bool:
    """Whether a file is in one of the UTF encodings, and not in a legacy code page."""
    if encoding_of(content) != "utf-8":
        return True
    return content.decode(errors="ignore").encode() == content


def decoded(content: bytes, encoding: str | None = None) -> str:
    """Return a file's text without invisible characters, and with Unix line ends.

    Args:
        content: The file.
        encoding: Its encoding, unless it has a byte-order mark. By default a line that
            is not Unicode is taken for Windows-1252. That can garble an accent, but
            not a number.
    """
    if encoding is None and not is_unicode(content):
        return "\n".join(map(_line, re.split(rb"\r\n|\r|\n", content)))
    if encoding is None or content.startswith(tuple(_BOMS)):
        encoding = encoding_of(content)
    try:
        text = _INVISIBLE.sub("", content.decode(encoding, errors="replace"))
    except LookupError:
        raise ValueError(f"the encoding {encoding!r} is unknown. Try cp1252") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _line(content: bytes) -> str:
    """Decode one line of a log, which may hold the output of several programs."""
    try:
        return _INVISIBLE.sub("", content.decode())
    except UnicodeError:
        return _INVISIBLE.sub("", content.decode("cp1252", errors="replace"))


def section(
    text: str, after: str | None, before: str | None, whole_lines: bool = False
) -> tuple[str, int]:
    """Return a part of a text, and the number of its first line.

    Args:
        text: The text.
        after: The part starts after the last occurrence of this.
        before: It ends at the next occurrence of this.
        whole_lines: Whether to skip the rest of the line that has `after`.
    """
    start, end = 0, len(text)
    if after is not None:
        if (start := text.rfind(after)) < 0:
            raise NotFoundError(f"the text {after!r} of `after` is not there")
        start += len(after)
        if whole_lines:
            start = text.find("\n", start) % (len(text) + 1)
    if before is not None and (end := text.find(before, start)) < 0:
        raise NotFoundError(f"the text {before!r} of `before` is not there")
    return text[start:end], text.count("\n", 0, start) + 1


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
