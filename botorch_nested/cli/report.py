"""Write what a study has learned as one HTML page that needs no network.

The study may be finished or still running. It is only read.
"""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", help="the study's file, such as study.json")
    what = "the page to write; by default the study's path, ending in .html"
    parser.add_argument("-o", "--output", metavar="FILE", help=what)


def run(options: argparse.Namespace) -> None:
    from botorch_nested.cli.config.document import study_path
    from botorch_nested.report.page import checked_destination, write_page
    from botorch_nested.report.subject import Subject
    from botorch_nested.report.wording import printable

    subject = Subject.of_file(study_path(options.study))
    output = options.output
    if output is None:
        output = Path(options.study).with_suffix(".html")
    write_page(subject, checked_destination(output))
    print(printable(f"Wrote {output}"))
