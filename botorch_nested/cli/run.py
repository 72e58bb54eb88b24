"""Run the study that a TOML file describes. The same command resumes it.

`botorch-nested init` writes such a file to start from.
"""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="the study's TOML file")
    parser.add_argument(
        "--at",
        nargs="+",
        metavar="NAME=VALUE",
        help="run only this design, whatever the budget, and add it to the study",
    )
    parser.add_argument(
        "--outdated",
        choices=["reread", "set-aside", "keep"],
        help="for runs from before a change to a command, a template or an output: "
        "read their folders again, go on without them, or keep them as valid",
    )
    mode = parser.add_mutually_exclusive_group().add_argument
    mode(
        "--check",
        action="store_true",
        help="run one point and show what was read, without touching the study",
    )
    mode(
        "--revise",
        action="store_true",
        help="go on although the file's bounds or input constraints have changed",
    )


def run(options: argparse.Namespace) -> int:
    from botorch_nested.cli.config import running
    from botorch_nested.cli.config.data import read_point
    from botorch_nested.cli.config.study import StudyConfig

    if options.outdated and (options.check or options.at):
        raise ValueError("--outdated is for the whole study. Drop --check and --at.")
    config = StudyConfig(options.file)
    config.revise |= options.revise
    x = options.at and read_point(options.at, config.space)
    if options.check:
        return running.check_one_point(config, x)
    if options.at:
        return running.run_point(config, x)
    return running.run_study(config, options.outdated)
