"""What each part of the strategy is worth, on a sample of the tuning set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from benchmarks import records
from benchmarks.ablations import ABLATIONS
from benchmarks.arena import ours
from benchmarks.arena import trials as arena
from benchmarks.arena.problems import CHAINS
from benchmarks.profiles import methods, sets
from benchmarks.profiles import trials as profiles

# One in so many of each family's tuning problems is run.
_EVERY = {
    "inequalities": 4,
    "equalities": 5,
    "least-squares": 2,
    "rough": 3,
    "failing": 2,
}
REAL = (
    *("rankine", "solar", "kinetics", "anhydride", "servo", "heatsink", "tandem"),
    *("truss", "flywheel", "autopilot", "fragile", "heatpump", "combustor"),
)
MULTIMODAL = [f"{name}/{k}" for name in ("ringdown", "rastrigin") for k in range(6)]
GROUPS = {"real": REAL, "multimodal": MULTIMODAL}
# Budgets, for each variable and one more. A problem that is not solved counts as more.
_PROFILE_RUNS, _UNSOLVED, _REAL_RUNS = 7, 12, 8
# Enough for one local search to end, and for others to follow it.
_MULTIMODAL_RUNS = 24
_REAL_SEED = 11


@cache
def profile_problems() -> dict:
    found = {}
    for family, every in _EVERY.items():
        items = [i for i in sets.family(family).items() if not sets.is_held_out(i[0])]
        found |= dict(items[1::every])
    return found


def trial(problem: str, method: str, seed: int) -> dict:
    """Return log2 of the runs that solve a profile's problem, or else a mean gap."""
    options = ABLATIONS.get(method, {})
    if problem in profile_problems():
        loaded = replace(profile_problems()[problem](), runs_per_input=_PROFILE_RUNS)
        found = profiles.run_trial(loaded, partial(methods.ours, **options), seed)
        runs = (
            found["solved_at"] / (loaded.dim + 1) if found["solved_at"] else _UNSOLVED
        )
        return {"score": round(float(np.log2(runs)), 3)}
    name, _, variant = problem.partition("/")
    run, runs = ours.misfit if name == "ringdown" else ours.learned, _REAL_RUNS
    if problem in MULTIMODAL:
        seed, runs = seed + int(variant), _MULTIMODAL_RUNS
    run, budget = partial(run, **options), runs * (CHAINS[name]().dim + 1)
    gaps = arena.run_trial(name, run, seed + _REAL_SEED, budget)["log_gap"]
    return {"score": round(float(np.mean(gaps[2 * len(gaps) // 3 :])), 3)}


def table(trials: Sequence[dict]) -> list[dict]:
    """Return each ablation's mean change of the scores, with its standard error."""
    usual = {
        (t["problem"], t["seed"]): t["score"]
        for t in trials
        if t["method"] == "default"
    }
    rows = []
    for method in ABLATIONS:
        changes: dict[str, list[float]] = {g: [] for g in ("profiles", *GROUPS)}
        for t in (t for t in trials if t["method"] == method):
            name = t["problem"]
            group = next((g for g in GROUPS if name in GROUPS[g]), "profiles")
            if (name, t["seed"]) in usual:
                changes[group].append(t["score"] - usual[name, t["seed"]])
        cells = {group: _with_error(own) for group, own in changes.items()}
        rows += [{"ablation": method} | cells] if any(cells.values()) else []
    return rows


def _with_error(changes: list[float]) -> str:
    if not changes:
        return ""
    error = np.std(changes) / len(changes) ** 0.5
    return f"{np.mean(changes):+.2f} ± {error:.2f} ({len(changes)})"


def tables() -> dict[str, list[dict]]:
    return {"parts": table(records.load(records.RESULTS / "parts.jsonl"))}


METHODS = ["default", *ABLATIONS]

if __name__ == "__main__":
    import sys

    from benchmarks.goals.trials import main

    PROBLEMS = [*profile_problems(), *REAL, *MULTIMODAL]
    main(["parts", "--seeds", "1", *sys.argv[1:]], {"parts": sys.modules[__name__]})
