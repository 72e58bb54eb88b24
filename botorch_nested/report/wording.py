"""Turns numbers and users' text into what a reader sees."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

Tone = Literal["good", "fair", "poor", "plain"]

MISSING = "–"
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
# Controls, halves of characters, and the separators of lines and paragraphs.
_UNPRINTABLE = ("Cc", "Cs", "Zl", "Zp")
# These would turn the direction of the text that follows them.
_REORDERING = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")


class Answer(NamedTuple):
    """The short answer to a question, with its grounds and how welcome it is."""

    verdict: str
    grounds: str = ""
    tone: Tone = "plain"


def printable(text: str, keep: str = "") -> str:
    """Spell out control characters as Python does, except for those in `keep`."""
    if text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1] if char not in keep and _is_control(char) else char
        for char in text
    )


def log_text(text: str) -> str:
    """Return a program's output without its colours, and with plain line ends."""
    return _COLOUR_CODE.sub("", text).replace("\r\n", "\n").strip()


def shortened(text: str, most: int) -> str:
    """Cut the middle out of a long text, since its ends say the most."""
    if len(text) <= most:
        return text
    return f"{text[: most // 2]} […] {text[-(most // 2) :]}"


def number(value: float, digits: int = 6) -> str:
    """Write a number to some significant digits, or a dash for NaN."""
    if math.isnan(value):
        return MISSING
    text = f"{value + 0.0:.{digits}g}"
    if "e+" in text and abs(value) < 1e7:
        return f"{float(text):.0f}"
    return text


def digits_apart(first: float, second: float, least: int = 6) -> int:
    """Return the significant digits that show the difference of two numbers."""
    gap, size = abs(first - second), max(abs(first), abs(second))
    if not 0 < gap < math.inf:
        return least
    return min(max(least, math.ceil(math.log10(size / gap)) + 2), 17)


def percent(share: float) -> str:
    """Write a share as a whole percentage, without rounding a small one to nothing."""
    return "under 1%" if 0 < share < 0.01 else f"{share + 0.0:.0%}"


def counted(count: int, noun: str) -> str:
    """Return "1 run" or "1,000 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(words: Sequence[object], most: int = 6, last_link: str = "and") -> str:
    """Return "a, b and c", or "a, b and 7 more"."""
    shown = [str(word) for word in words[:most]]
    if len(words) > most:
        shown.append(f"{len(words) - most:,} more")
    *first, last = shown or [""]
    return f"{', '.join(first)} {last_link} {last}" if first else last


def _is_control(char: str) -> bool:
    is_unprintable = unicodedata.category(char) in _UNPRINTABLE
    return is_unprintable or unicodedata.bidirectional(char) in _REORDERING
