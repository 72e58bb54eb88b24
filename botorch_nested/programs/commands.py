"""One command of a program: its validated words, and how each platform starts it."""

from __future__ import annotations

import os
import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from botorch_nested.programs.errors import OptionError
from botorch_nested.programs.templates import Template

_SCRIPTS = (".py", ".sh", ".bash", ".pl", ".r", ".jl", ".m", ".tcl")


def find_on_path(name: str, path: str) -> str | None:
    """Look on a PATH, and then in this environment, which need not be activated."""
    own = os.path.dirname(sys.executable)
    found = shutil.which(name, path=path or None) or shutil.which(name, path=own)
    return found and os.path.abspath(found)


def launch_line(words: Sequence[str], folder: Path, path: str) -> list[str] | str:
    """Return what `subprocess` is to start, so that each word stays one argument.

    Args:
        words: The filled command.
        folder: The run's folder.
        path: The program's own PATH, if it has one.
    """
    program, *arguments = words
    if not os.path.dirname(program):
        program = find_on_path(program, path) or program
    elif sys.platform == "win32":  # It would look in our directory, not the run's.
        program = shutil.which(str(folder / program)) or str(folder / program)
    if not is_batch_file(program):
        return [program, *arguments]
    line = " ".join(map(quoted_for_batch_file, [program, *arguments]))
    return f'"{os.environ.get("COMSPEC", "cmd.exe")}" /d /v:off /s /c "{line}"'


def is_batch_file(program: str) -> bool:
    """Whether Windows passes a program's arguments through cmd.exe."""
    return sys.platform == "win32" and program.lower().endswith((".bat", ".cmd"))


def quoted_for_batch_file(word: str) -> str:
    """Quote a word for cmd.exe, or refuse one that no quotes protect."""
    if unsafe := re.search(r'["%\r\n]', word):
        raise ValueError(
            f"{word!r} holds {unsafe[0]!r}, which cmd.exe would interpret on the way "
            "to a batch file. Pass the value in a template or in env."
        )
    return word if re.fullmatch(r"[\w.:/\\+-]+", word) else f'"{word}"'


def check_findable(
    command: Sequence[Template],
    here: Path,
    path: Template,
    provided: set[str],
    is_first: bool,
    is_local: bool,
) -> None:
    """Refuse a command that cannot find its program or script.

    Args:
        command: The program and its arguments.
        here: The folder of `{{here}}`.
        path: The program's own PATH, which may be empty.
        provided: What is copied or written into the run's folder.
        is_first: Whether nothing runs before it there, and so can have made a file.
        is_local: Whether it runs here. Remote workers may have other programs.
    """
    known: dict[str, Any] = {"here": str(here), "python": sys.executable}
    for position, part in enumerate(command):
        if not _is_static(part, known):
            continue
        word = part.filled(known)
        is_script = word.lower().endswith(_SCRIPTS) and len(word.split("=")) == 1
        if position == 0 and not os.path.dirname(word):
            if _is_static(path, known) and not find_on_path(word, path.filled(known)):
                _refuse_program(word, here, provided, is_local)
        elif position == 0 or (is_script and (part.fields or " " not in word)):
            if (file := Path(word)).is_absolute():
                _check_absolute(word, position, is_local or "{{here}}" in part.text)
                continue
            cannot_be_made = (here / file).exists() or (position == 0 and is_first)
            if file.parts and file.parts[0] not in provided and cannot_be_made:
                raise OptionError(
                    "command",
                    f"{word!r} is not in the run's folder, where the command runs. "
                    f'Write "{{{{here}}}}/{file.as_posix()}", or list it under files.',
                )


def _is_static(template: Template, known: Mapping[str, Any]) -> bool:
    return all(field.name in known for field in template.fields)


def _refuse_program(word: str, here: Path, provided: set[str], is_local: bool) -> None:
    if word in provided:
        fix = f'Write "./{word}".'
    elif (here / word).is_file():
        fix = f'Write "{{{{here}}}}/{word}".'
    elif len(word.split()) > 1:
        fix = f"There is no shell, so make each word an item: {word.split()}."
    elif is_local:
        fix = "Install it, or give its whole path."
    else:
        return
    raise OptionError("command", f"there is no program {word!r} on PATH. {fix}")


def _check_absolute(word: str, position: int, is_visible: bool) -> None:
    if is_visible and not os.path.exists(word):
        raise OptionError("command", f"there is no file {word}. Correct it.")
    if position == 0 and os.path.exists(word) and not shutil.which(word):
        raise OptionError(
            "command",
            f"{word} cannot be executed. Put its interpreter first, such as "
            '"{{python}}", or use chmod +x.',
        )
