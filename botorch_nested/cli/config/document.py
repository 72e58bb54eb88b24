"""Parses the config's TOML, and checks the keys and types in its tables."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from botorch_nested.options import OptimizerOptions, RunOptions, declared
from botorch_nested.programs.errors import (
    OptionError,
    expect,
    refuse_unknown_keys,
    within,
)
from botorch_nested.programs.reading.text import encoding_of

# The options of `minimize` that go to it as they are, with the types of each.
PASSED_ON: dict[str, tuple[type, ...]] = {
    name: option.toml
    for name, option in declared(RunOptions, OptimizerOptions).items()
    if isinstance(option.toml, tuple)
}
NUMBER = (int, float)
TOP_KEYS = (
    *PASSED_ON,
    *("minimize", "maximize", "constraints", "initial", "candidates", "path", "folder"),
    *("variables", "stages", "formulas", "dask", "slurm"),
)
_KINDS = {
    float: "a number",
    int: "a whole number",
    str: "text in quotes",
    bool: "true or false",
    list: "a list in [ ]",
    dict: "a table",
}
_HINTS = {
    r"^```": "Delete the lines of backticks.",
    r'"[^"]*\\': "In a Windows path or a regex, use 'single quotes'.",
    r"[“”‘’„]": 'Use plain " quotes, not those of a word processor.',
    r"[\u00a0\u202f\u2212\u2013]": "It has a special blank or dash. Type it again.",
    r"=\s*-?\d+,\d": "Write a decimal point, not a comma.",
    r"[\s\[,=]-?\.\d|\d\.(\D|$)": "Put a digit on both sides of a point, as in 0.5.",
    r"\d[dD][+-]?\d": "Write an exponent with e.",
    r"\b(True|False)\b": "Write true and false in lower case.",
    r"=\s*\(": "Write a list in [ ].",
    r"=\s*\[?\s*(?!true|false)[^\W\d]": "Put text in quotes.",
}


def load(path: Path) -> dict[str, Any]:
    """Return the content of a TOML file, however an editor saved it."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(
            f"it cannot be read: {error.strerror}. Check the name; `botorch-nested "
            "init` writes a study to start from."
        ) from None
    text = content.decode(encoding_of(content), errors="replace")
    text = re.sub(r"\r\n?", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explained(error, text)) from None
    # An accent in a comment does no harm, but one in a value would have to be guessed.
    if garbled := re.search(r"[^'\"]{0,30}\ufffd[^'\"]*", str(document)):
        raise ValueError(f"{garbled[0]!r:.60} is not UTF-8. Save the file as UTF-8.")
    return document


def study_path(file: str | Path) -> Path:
    """Return the study's file, given either that or the config."""
    if (file := Path(file).expanduser()).suffix.lower() != ".toml":
        return file
    with within(str(file)):
        stated = file.exists() and get_path(load(file), "path", file.parent.resolve())
    return stated or file.with_suffix(".json")


def _explained(error: tomllib.TOMLDecodeError, text: str) -> str:
    message = f"it is not valid TOML: {error}."
    if text.lstrip().startswith("{"):
        return "it is JSON. Give the study's TOML file, which resumes it."
    if not (place := re.search(r"line (\d+)", str(error))):
        return f"{message} A quote or a bracket may not be closed."
    line = text.split("\n")[int(place[1]) - 1].strip(" \t")
    hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, line)]
    if re.search("overwrite|twice|Duplicate", str(error)):
        hints = ["This key is there twice. Keep one."]
    return "\n".join([message, f"    {line:.200}", *hints[:1]])


def check_keys(table: dict[str, Any], known: Collection[str]) -> None:
    """Refuse an unknown key, with a hint if it is only in the wrong table."""
    for key in (key for key in table if key in TOP_KEYS and key not in known):
        raise OptionError(
            key, "it is an option of the whole study. Move it above the first [table]."
        )
    refuse_unknown_keys(table, known)


def get(table: dict[str, Any], key: str, *kinds: type, default: Any = None) -> Any:
    """Return a value from a table, and check its type.

    Args:
        table: A table of the config.
        key: The key.
        *kinds: The types that the value may have.
        default: What to return if the key is missing.
    """
    if key in table:
        wanted = [_KINDS[k] for k in kinds if not (k is int and float in kinds)]
        expect(type(table[key]) in kinds, key, table[key], " or ".join(wanted))
    return table.get(key, default)


def get_path(table: dict[str, Any], key: str, here: Path) -> Path | None:
    """Return a path that may start at `here`, or None if the key is missing."""
    if (given := get(table, key, str)) is None:
        return None
    return (here / Path(given.replace("{{here}}", str(here))).expanduser()).resolve()


def get_names(table: dict[str, Any], key: str) -> list[str]:
    """Return a list of distinct strings. A single one needs no brackets."""
    given = get(table, key, list, str, default=[])
    listed = [given] if isinstance(given, str) else given
    for name in listed:
        expect(isinstance(name, str), key, given, "text in quotes")
        if listed.count(name) > 1:
            raise OptionError(key, f"{name!r} is there twice. Drop one.")
    return listed
