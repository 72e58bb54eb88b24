"""Write a small working study, to run as it is and then to make your own."""

from __future__ import annotations

import argparse
from importlib.resources import files
from pathlib import Path

from botorch_nested.extras import command_line

_FILES = ("study.toml", "shape.py", "join.py", "joint.inp")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, nargs="?", default=Path(), help="default: this one")


def run(options: argparse.Namespace) -> None:
    folder = options.folder.expanduser()
    if taken := [name for name in (*_FILES, "study.json") if (folder / name).exists()]:
        raise FileExistsError(
            f"{folder / taken[0]} exists, so nothing was written. Name another folder, "
            "as in: botorch-nested init my-study"
        )
    folder.mkdir(parents=True, exist_ok=True)
    starter = files(__package__) / "starter"
    for name in _FILES:
        (folder / name).write_bytes((starter / name).read_bytes())
    study, results = (command_line([folder / f"study.{e}"]) for e in ("toml", "json"))
    print(f"Wrote {', '.join(_FILES)} in {folder.resolve()}. Next:\n")
    print(f"  botorch-nested run {study} --check")
    print(f"  botorch-nested run {study}")
    print(f"  botorch-nested report {results} -o report.html")
