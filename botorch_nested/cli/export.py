"""Write every run of a study as a row of a CSV or xlsx file.

The study may be finished or still running. It is only read.
"""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", help="the study's file, or its TOML file")
    add_output_arguments(parser)


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a command that writes a table."""
    what = "a .csv or .xlsx file; by default CSV is printed"
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help=what)
    parser.add_argument("--force", action="store_true", help="replace the file")


def run(options: argparse.Namespace) -> None:
    from botorch_nested.cli.config.document import study_path
    from botorch_nested.cli.spreadsheets import write_table
    from botorch_nested.loop.result import summarise
    from botorch_nested.report.subject import Subject

    goal = Subject.of_file(study_path(options.study)).goal
    table = summarise(goal, with_pending=True).to_dataframe()
    if goal.settings.output_constraints:
        last = table.shape[1]
        table.insert(last, "feasible", goal.is_feasible, allow_duplicates=True)
    write_table(table.reset_index(allow_duplicates=True), options.output, options.force)
