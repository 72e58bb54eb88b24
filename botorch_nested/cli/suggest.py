"""Print the next runs for a table of the runs so far.

A row whose objective is empty is pending. Write "failed" there if the run failed.
"""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from botorch_nested.options import StudyOptions, declared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_columns = partial(add, nargs="+", action="extend", metavar="COLUMN")
    add("runs", type=Path, help="a CSV, TSV or xlsx file; it is never changed")
    add_columns("--inputs", required=True, help="what the inner stage reads")
    add_columns(
        "--outer-inputs",
        default=[],
        help="what the outer stage reads directly",
    )
    add_columns("--intermediates", required=True, help="what the inner stage gives")
    add(
        "--objective",
        required=True,
        action="append",
        metavar="COLUMN",
        help="repeat it for several",
    )
    add(
        "--bounds",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN=LOW:HIGH",
        help="append :STEP, :int or :log as needed; equal ends fix it",
    )
    add(
        "--choices",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN=A,B,C",
        help="labels or numbers; append :ordered or :unordered as needed",
    )
    add(
        "--constraints",
        nargs="+",
        action="extend",
        default=[],
        metavar="TEXT",
        help="rules such as 'a + b <= 1', or limits on results such as 'gap <= 0.6'",
    )
    add(
        "--candidates",
        type=Path,
        metavar="FILE",
        help="a table of runs to choose among",
    )
    add("-q", type=int, help="how many runs; default: 1, or the whole initial design")
    add("--maximize", action="store_true", help="larger is better")
    add(
        "--larger",
        action="append",
        default=[],
        metavar="COLUMN",
        help="larger is better in this objective alone",
    )
    add("--noisy", action="store_true", help="learn each stage's noise")
    for name, option in declared(StudyOptions).items():
        if isinstance(option.flag, Mapping):
            add(f"--{name.replace('_', '-')}", help=option.help, **option.flag)
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, if ambiguous",
    )
    add("--encoding", help="the files' encoding, if it cannot be told")
    add("--sheet", help="the sheet to read, if several fit")


def run(options: argparse.Namespace) -> None:
    from botorch_nested.cli.suggestions import print_suggestions

    print_suggestions(options)
