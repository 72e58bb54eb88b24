"""Runs the trials of one goal, and skips those that its results file holds."""

import argparse
import time
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import torch

from benchmarks import records
from benchmarks.goals import calibration, exploration, uncertainty
from benchmarks.interrupts import uninterrupted

SUITES = {"risk": uncertainty, "explore": exploration, "calibrate": calibration}


def tables() -> dict[str, list[dict]]:
    """Return each goal's table, by the name of its marker in the docs."""
    return {
        name: suite.table(records.load(records.RESULTS / f"{name}.jsonl"))
        for name, suite in SUITES.items()
    }


def main(arguments: Sequence[str] | None = None, suites: dict = SUITES) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("goal", choices=suites)
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--methods", nargs="+")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--out", type=Path)
    options = parser.parse_args(arguments)
    suite, path = suites[options.goal], options.out
    path = path or records.RESULTS / f"{options.goal}.jsonl"
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    done = {(r["seed"], r["problem"], r["method"]) for r in records.load(path)}
    torch.set_num_threads(1)
    for trial in product(
        seeds, options.problems or suite.PROBLEMS, options.methods or suite.METHODS
    ):
        if trial not in done:
            record, began = (
                dict(zip(("seed", "problem", "method"), trial, strict=True)),
                time.process_time(),
            )
            torch.manual_seed(record["seed"])
            # The peers' fits warn now and then, which is not what is measured here.
            with uninterrupted(), warnings.catch_warnings(action="ignore"):
                record |= suite.trial(**record)
            record["seconds"] = round(time.process_time() - began, 1)
            records.append(path, record | records.environment())
    print(records.markdown(suite.table(records.load(path))))
