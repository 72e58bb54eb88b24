"""The validated options of a `Program`, and the input files that they describe."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from botorch_nested.programs.commands import check_findable
from botorch_nested.programs.errors import OptionError, expect
from botorch_nested.programs.folders import remove_file
from botorch_nested.programs.outputs import (
    check_inside,
    parse_failure_texts,
    parse_outputs,
)
from botorch_nested.programs.reading.text import encoding_of
from botorch_nested.programs.templates import Field, Template

# What every template may use, besides the stage's own values.
BUILT_INS = ("here", "python", "folder", "inputs")


class Deck(NamedTuple):
    """A template file, with what it takes to write it back byte for byte."""

    template: Template
    encoding: str
    mode: int


class Recipe:
    """How to run a program, in a form that can be sent to a worker.

    Args:
        command: As for `Program`.
        outputs: As for `Program`.
        **options: All the keywords of `Program` but `folder`.
    """

    def __init__(self, command: Any, outputs: Any, **options: Any) -> None:
        self.here = Path(options["here"]).expanduser().resolve()
        self.commands = _commands(command)
        self.outputs = parse_outputs(outputs)
        self.fail_on = parse_failure_texts(options["fail_on"])
        self.files = self._sources("files", options["files"])
        sources = self._sources("templates", options["templates"])
        # A listed template is filled in any copied folder that holds it, too.
        listed = [] if isinstance(options["templates"], Mapping) else sources.values()
        for path, (name, folder) in product(listed, self.files.items()):
            if folder in path.parents:
                sources[(name / path.relative_to(folder)).as_posix()] = path
        self.decks = {name: _deck(path) for name, path in sources.items()}
        if shared := [name for name in self.files if name in self.decks]:
            raise OptionError("files", f"{shared[0]!r} is a template too. Keep one.")
        self.stdins = _stdins(options["stdin"], len(self.commands))
        self.env, timeout = _environment(options["env"]), options["timeout"]
        self.timeout = None if timeout is None else _seconds("timeout", timeout)
        self.retry_wait = _seconds("retry_wait", options["retry_wait"], or_zero=True)
        self.retries = retries = options["retries"]
        expect(_is_count(retries), "retries", retries, "a whole number from 0")
        codes = options["exit_codes"]
        is_valid = _is_list(codes) and all(map(_is_count, codes))
        expect(is_valid, "exit_codes", codes, "a list such as [0, 1]")
        self.exit_codes = tuple(codes)
        # Outputs that must be single numbers, such as an objective.
        self.single: Collection[str] = ()
        self.fields = self._fields()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "command" in state:  # Earlier releases had one.
            lists = {"commands": [state.pop("command")], "stdins": [state.pop("stdin")]}
            state |= lists | {"fail_on": ()}
        vars(self).update(state)

    def built_ins(self, folder: Path, stage: str) -> dict[str, str]:
        """Return the values of the built-in placeholders, for a stage in a folder."""
        places = self.here, sys.executable, folder, folder / f"{stage}.inputs.json"
        return dict(zip(BUILT_INS, map(str, places), strict=True))

    def write_inputs(self, folder: Path, values: Mapping[str, Any]) -> None:
        """Copy the files into a run's folder, and write the filled templates."""
        for name in (*self.files, *self.decks):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            # An earlier stage's copy may be read-only, or a link to the original.
            if not (folder / name).is_dir():
                remove_file(folder / name)
        for name, source in self.files.items():
            if folder.is_relative_to(source.resolve()):
                raise ValueError(
                    f"{source} holds the runs, so it cannot be among files"
                )
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy2(source, folder / name)
        for name, (template, encoding, mode) in self.decks.items():
            content = template.filled(values).encode(encoding, _errors(encoding))
            remove_file(folder / name)  # Its folder may have been copied.
            (folder / name).write_bytes(content)
            (folder / name).chmod(mode)

    def check_files(self, earlier: Sequence[Recipe], is_local: bool) -> None:
        """Refuse a command that cannot find its program, script or input.

        Args:
            earlier: The programs that run before it in the same folder.
            is_local: Whether it runs here. Remote workers may have other programs.
        """
        copied = [name for r in (*earlier, self) for name in (*r.decks, *r.files)]
        provided = {Path(name).parts[0] for name in copied}
        stdin = self.stdins[0]
        if stdin and not earlier and Path(stdin).parts[0] not in provided:
            fix = "List it under templates or files."
            raise OptionError("stdin", f"{stdin!r} is not in the run's folder. {fix}")
        path = self.env.get("PATH", Template("", "env.PATH"))
        for position, command in enumerate(self.commands):
            is_first = not (earlier or position)
            check_findable(command, self.here, path, provided, is_first, is_local)

    def _fields(self) -> list[tuple[str, Template, Field]]:
        """List every placeholder, with the option and the template that hold it."""
        held = {
            "command": [word for command in self.commands for word in command],
            "templates": [deck.template for deck in self.decks.values()],
            "env": list(self.env.values()),
        }
        fields = []
        for key, templates in held.items():
            try:
                fields += [(key, t, field) for t in templates for field in t.fields]
            except ValueError as error:
                raise OptionError(key, str(error)) from None
        return fields

    def _sources(self, key: str, given: Any) -> dict[str, Path]:
        """Map each name in the run's folder to the file that it comes from."""
        if isinstance(given, Mapping):
            pairs = [(_text(key, n), _text(key, path)) for n, path in given.items()]
        else:
            expect(isinstance(given, list | tuple), key, given, "a list in [ ]")
            paths = [_text(key, path) for path in given]
            pairs = [(Path(path).name, path) for path in paths]
        sources: dict[str, Path] = {}
        for name, path in pairs:
            check_inside(key, name)
            if name in sources:
                raise OptionError(
                    key,
                    f"two files are named {name!r}. Give a table instead, from names "
                    "in the run's folder to files.",
                )
            path = path.replace("{{here}}", str(self.here))
            sources[name] = source = self.here / os.path.expanduser(path)
            if not (source.is_file() or (key == "files" and source.is_dir())):
                raise OptionError(key, f"there is no file {source}. Correct the name.")
        return sources


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_count(value: Any) -> bool:
    return type(value) is int and value >= 0


def _seconds(key: str, value: Any, or_zero: bool = False) -> float:
    is_valid = _is_number(value) and (value > 0 or (or_zero and value == 0))
    expect(is_valid, key, value, "a positive number of seconds, such as 3600")
    return min(float(value), 2.0**40)


def _text(key: str, value: Any) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    expect(isinstance(text, str) and "\0" not in text, key, text, "text in quotes")
    return text


def _word(key: str, value: Any) -> str:
    return str(value) if _is_number(value) else _text(key, value)


def _commands(given: Any) -> list[list[Template]]:
    is_nested = _is_list(given) and all(map(_is_list, given))
    commands = []
    for command in given if is_nested else [given]:
        example = '["solver", "-i", "deck.inp"], or a list of those. There is no shell'
        is_valid = _is_list(command) and command[0]
        expect(is_valid, "command", command, f"a list such as {example}")
        words = [_word("command", word) for word in command]
        commands.append([Template(word, f"the argument {word!r}") for word in words])
    return commands


def _stdins(given: Any, count: int) -> list[str | None]:
    """Return the standard input of each of `count` commands."""
    if given is None:
        return [None] * count
    is_listed = _is_list(given)
    is_valid = len(given) == count if is_listed else count == 1
    expect(is_valid, "stdin", given, 'a list with a file, or "", for each command')
    names = [_text("stdin", name) for name in (given if is_listed else [given])]
    for name in filter(None, names) if is_listed else names:
        check_inside("stdin", name)
    return [name or None for name in names]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0


def _deck(path: Path) -> Deck:
    try:
        content = path.read_bytes()
        encoding = encoding_of(content)
        text = content.decode(encoding, _errors(encoding))
    except (OSError, UnicodeError) as error:
        raise OptionError("templates", f"cannot read {path}: {error}.") from None
    mode = path.stat().st_mode & 0o777 | 0o200
    return Deck(Template(text, path.name, is_file=True), encoding, mode)


def _errors(encoding: str) -> str:
    """Let bytes that are not UTF-8 pass through unchanged."""
    return "surrogateescape" if encoding == "utf-8" else "surrogatepass"


def _environment(env: Any) -> dict[str, Template]:
    is_table = isinstance(env, Mapping | None)
    expect(is_table, "env", env, 'a table such as { NAME = "1" }')
    for name in env or {}:
        if "=" in _text("env", name) or not name:
            raise OptionError("env", f"{name!r} cannot name an environment variable.")
    return {
        name: Template(_word(f"env.{name}", value), f"the value of {name}")
        for name, value in (env or {}).items()
    }
