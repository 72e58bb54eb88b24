"""Print a summary of a study's progress: the short version of its report.

The study may be finished or still running. It is only read.
"""

from __future__ import annotations

import argparse
import shutil
import sys

_WIDEST = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, what = parser.add_argument, "the study's file; by default study.json"
    add("study", nargs="?", default="study.json", help=what)
    add("--quick", action="store_true", help="skip the answers that need a model")


def run(options: argparse.Namespace) -> None:
    from botorch_nested.cli.config.document import study_path
    from botorch_nested.report.status import status_lines
    from botorch_nested.report.subject import Subject

    width = min(shutil.get_terminal_size().columns, _WIDEST)
    encoding = sys.stdout.encoding or "utf-8"
    subject = Subject.of_file(study_path(options.study))
    for line in status_lines(subject, width, options.quick):
        # A terminal that lacks a character must not end the command.
        print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)
