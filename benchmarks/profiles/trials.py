"""Runs the trials that are not stored yet, and prints the data profiles."""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch

from benchmarks import records
from benchmarks.arena.meter import BudgetSpent
from benchmarks.interrupts import uninterrupted
from benchmarks.profiles.methods import METHODS
from benchmarks.profiles.problem import Meter, Problem
from benchmarks.profiles.sets import FAMILIES, family, is_held_out

PATH = records.RESULTS / "profiles.jsonl"
# In runs for each variable, and as many more.
BUDGETS = 2, 3, 4, 6, 9, 12


@uninterrupted()
def run_trial(problem: Problem, method: str | Callable, seed: int = 0) -> dict:
    """Return when a method solved a problem, if it did, and its last gap."""
    meter, trial, began = Meter(problem), {}, time.process_time()
    try:
        with suppress(BudgetSpent), warnings.catch_warnings(action="ignore"):
            (method if callable(method) else METHODS[method])(meter, seed)
    except ImportError:
        raise
    except Exception as error:  # A method's bad trials count too.
        trial["error"] = f"{error!r:.200}"
    gap = min(meter.gaps, default=np.inf)
    return trial | {
        "d": problem.dim,
        "solved_at": len(meter.gaps) if meter.is_solved else None,
        "gap": float(f"{gap:.3g}") if np.isfinite(gap) else None,
        "seconds": round(time.process_time() - began, 1),
    }


def profiles(trials: Sequence[dict], held_out: bool) -> list[dict]:
    """Return the share of each family that each method solves within each budget."""
    rows = []
    for name in FAMILIES:
        part = [t for t in trials if t["family"] == name]
        part = [t for t in part if is_held_out(t["problem"]) == held_out]
        for method in METHODS:
            if own := [t for t in part if t["method"] == method]:
                costs = np.array(
                    [(t["solved_at"] or np.inf) / (t["d"] + 1) for t in own]
                )
                shares = {f"{k} (d + 1)": f"{np.mean(costs <= k):.0%}" for k in BUDGETS}
                rows.append({"family": name, "method": method, "of": len(own)} | shares)
    return rows


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    usual = [name for name in FAMILIES if name != "large"]
    hint = "default: all but large, which takes hours"
    add("--families", nargs="+", choices=FAMILIES, default=usual, help=hint)
    add("--methods", nargs="*", choices=METHODS, default=METHODS)
    add("--held-out", action="store_true", help="that third, and not the tuning set")
    add("--out", type=Path, default=PATH)
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    done = {(t["problem"], t["method"]) for t in records.load(options.out)}
    for kind in options.families:
        methods = [
            m for m in options.methods if m != "dfols" or kind == "least-squares"
        ]
        for name, load in family(kind).items():
            for method in methods if is_held_out(name) == options.held_out else ():
                if (name, method) not in done:
                    trial = {"family": kind, "problem": name, "method": method}
                    records.append(options.out, trial | run_trial(load(), method))
    print(records.markdown(profiles(records.load(options.out), options.held_out)))
