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
    add_list = partial(add, nargs="+", action="extend", default=[], metavar="COLUMN")
    add_repeatable = partial(add, action="append", default=[], metavar="COLUMN")
    add("runs", type=Path, help="a CSV, TSV or xlsx file; it is never changed")
    add_list("--inputs", required=True, help="what the inner stage reads")
    add_list("--outer-inputs", help="what the outer stage reads directly")
    add_list("--intermediates", required=True, help="what the inner stage gives")
    add_repeatable("--objective", required=True, help="repeat it for several")
    add_list(
        "--bounds",
        metavar="COLUMN=LOW:HIGH",
        help="append :STEP, :int or :log as needed; equal ends fix it",
    )
    add_list(
        "--choices",
        metavar="COLUMN=A,B,C",
        help="categories or numbers; append :ordered or :unordered as needed",
    )
    add_repeatable(
        "--fidelity",
        metavar="COLUMN=LEVEL:COST,...",
        help="an input that holds a run's level, from the cheapest to the true one",
    )
    add_list(
        "--constraints",
        metavar="TEXT",
        help="input constraints such as 'a + b <= 1', or output constraints such as "
        "'gap <= 0.6'",
    )
    add("--candidates", type=Path, metavar="FILE", help="a table of runs to pick from")
    add("-q", type=int, help="how many runs; default: 1, or the whole initial design")
    add("--maximize", action="store_true", help="larger is better")
    add_repeatable("--larger", help="larger is better in this objective alone")
    add("--noisy", action="store_true", help="learn each stage's noise")
    for name, option in declared(StudyOptions).items():
        if isinstance(option.flag, Mapping):
            add(f"--{name.replace('_', '-')}", help=option.help, **option.flag)
    mark = "the decimal mark, if ambiguous"
    add("--decimal", choices=[".", ","], metavar="MARK", help=mark)
    add("--encoding", help="the files' encoding, if it is not detected")
    add("--sheet", help="the sheet to read, if several fit")


def run(options: argparse.Namespace) -> None:
    from botorch_nested.cli.suggestions import print_suggestions

    print_suggestions(options)
