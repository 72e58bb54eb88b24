"""Take runs out of a study, which is backed up first. Their folders stay.

They no longer count towards the budget, and later runs move up in number.
"""

from __future__ import annotations

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", help="the study's file, or its TOML file")
    parser.add_argument("runs", type=int, nargs="+", help="their numbers in `export`")


def run(options: argparse.Namespace) -> None:
    from botorch_nested.cli.config.document import study_path
    from botorch_nested.study.recording.ledger import Ledger
    from botorch_nested.study.storage import StudyFile, read_study
    from botorch_nested.study.stored import load_settings

    path, rows = study_path(options.study), sorted(set(options.runs))
    settings = load_settings(read_study(path).settings)
    with (file := StudyFile(path)).lock():
        study = read_study(path)
        if unknown := [row for row in rows if not 0 <= row < len(study.runs)]:
            raise ValueError(
                f"There is no run {unknown[0]}. The study has {len(study.runs)}, "
                "numbered from 0."
            )
        runs, backup = list(study.runs), file.back_up()
        Ledger(settings, study).remove(rows)
        file.write(study)
    for row in rows:
        values = settings.space.named(runs[row].x).items()
        point = ", ".join(f"{name} = {value}" for name, value in values)
        print(f"Forgot run {row} ({runs[row].status}), at {point}.")
    print(f"{len(study.runs)} run(s) are left. {backup} is the study as it was.")
