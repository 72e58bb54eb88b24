"""Decodes files into text."""

from __future__ import annotations

import codecs
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

BLOCK = 2**22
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
_NOT_UTF8 = re.compile(r"^.*[\udc80-\udcff].*", re.MULTILINE)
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
    is_wide = encoding_of(content) != "utf-8"
    return is_wide or content.decode(errors="ignore").encode() == content


def blocks(file: BinaryIO, encoding: str | None, start: int = 0) -> Iterator[str]:
    """Yield a file's text without invisible characters, and with Unix line ends.

    Args:
        file: The file, which this closes.
        encoding: Its encoding, unless it has a byte-order mark. By default a line that
            is not Unicode is taken for Windows-1252. That can garble an accent, but
            not a number.
        start: How many bytes to skip.
    """
    head, is_stated = file.read(4096), encoding is not None
    file.seek(start)
    if encoding is None or head.startswith(tuple(_BOMS)):
        encoding = encoding_of(head)
    try:
        encoding = re.sub(r"^utf-(16|32)$", r"\g<0>-le", codecs.lookup(encoding).name)
        errors = "replace" if is_stated or encoding != "utf-8" else "surrogateescape"
        text = io.TextIOWrapper(file, encoding, errors)
    except LookupError:
        raise ValueError(f"the encoding {encoding!r} is unknown. Try cp1252") from None
    with text:
        while block := text.read(BLOCK) + text.readline(BLOCK):
            # Line by line, since a log may hold the output of several programs.
            block = block if block.isascii() else _NOT_UTF8.sub(_from_cp1252, block)
            yield _INVISIBLE.sub("", block)


def decoded(content: bytes, encoding: str | None = None) -> str:
    """Return a file's whole text, as `blocks` decodes it."""
    return "".join(blocks(io.BytesIO(content), encoding))


def _from_cp1252(line: re.Match[str]) -> str:
    return line[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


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
