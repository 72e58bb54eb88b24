"""Run the study that a TOML file describes. The same command resumes it.

`botorch-nested init` writes such a file to start from.
"""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="the study's TOML file")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode(
        "--check",
        action="store_true",
        help="run one point and show what was read, without touching the study",
    )
    mode(
        "--revise",
        action="store_true",
        help="go on although the file's bounds or rules have changed",
    )


def run(options: argparse.Namespace) -> int:
    from botorch_nested.cli.plans.plan import Plan
    from botorch_nested.cli.plans.running import check_one_point, run_study

    plan = Plan(options.file)
    return check_one_point(plan) if options.check else run_study(plan, options.revise)
