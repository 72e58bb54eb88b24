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
        help="go on although the file's bounds or input constraints have changed",
    )


def run(options: argparse.Namespace) -> int:
    from botorch_nested.cli.config.running import check_one_point, run_study
    from botorch_nested.cli.config.study import StudyConfig

    config = StudyConfig(options.file)
    return (
        check_one_point(config) if options.check else run_study(config, options.revise)
    )
