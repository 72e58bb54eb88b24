"""Repeat a study's failed runs, as after an outage or a fix to a deck.

Each goes on from the stage at which it failed. No other run is started.
"""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="the study's TOML file")
    add("runs", type=int, nargs="*", help="their numbers in `export`; by default all")


def run(options: argparse.Namespace) -> int:
    from botorch_nested.cli.config.running import retry_runs
    from botorch_nested.cli.config.study import StudyConfig

    return retry_runs(StudyConfig(options.file), options.runs)
