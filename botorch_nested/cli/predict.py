"""Predict every output of a study at a table of points, with intervals.

No simulator is run, and the study is only read.
"""

from __future__ import annotations

import argparse
from pathlib import Path

from botorch_nested.cli.export import add_output_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", type=Path, help="the study's TOML file, or its file of runs")
    add("points", type=Path, help="a text or xlsx table of the variables")
    add_output_arguments(parser)
    add("--level", type=float, default=0.95, help="of the intervals; by default 0.95")
    add("--sheet", help="the sheet of a workbook")
    add("--decimal", choices=".,", help="the decimal mark, if it is ambiguous")
    add("--encoding", help="that of a text file, if it is not Unicode")


def run(options: argparse.Namespace) -> None:
    import pandas as pd

    from botorch_nested.cli.config.data import read_points
    from botorch_nested.cli.config.study import StudyConfig
    from botorch_nested.cli.spreadsheets import write_table
    from botorch_nested.known import Cheap
    from botorch_nested.loop.emulator import Emulator
    from botorch_nested.programs.errors import within

    path, functions = options.study, {}
    if path.suffix.lower() == ".toml":
        config = StudyConfig(path)
        known = {stage.name: stage.function for stage in config.network.stages}
        functions = {name: f for name, f in known.items() if isinstance(f, Cheap)}
        path = config.path
    emulator = Emulator.load(path, **functions)
    space = emulator._goal.settings.space
    source = {key: vars(options)[key] for key in ("sheet", "decimal", "encoding")}
    source = {k: v for k, v in source.items() if v} | {"file": str(options.points)}
    with within("points"):
        X, _ = read_points(source, Path(), space)
    median, low, high = emulator(X, options.level)
    columns = space.named(X)
    for name in median:
        columns[name] = median[name]
        columns |= {f"{name} low": low[name], f"{name} high": high[name]}
    write_table(pd.DataFrame(columns), options.output, options.force)
