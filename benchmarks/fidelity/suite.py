"""The trials of several fidelities, and their tables. Costs are in true runs."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cache

import numpy as np

import botorch_nested
from benchmarks import records
from benchmarks.arena.meter import BudgetSpent
from benchmarks.arena.trials import GAP_CEILING, GAP_FLOOR, first_decile, log_gaps
from benchmarks.fidelity import peers, problems
from benchmarks.fidelity.meter import Meter
from benchmarks.fidelity.problems import PROBLEMS

# Budgets, for each variable and one more.
SINGLE, SEVERAL, MISLED = 6, 4, 8
# A target nearer the floor would be set by the slowest seed alone.
LOWEST_TARGET = -5.0


def ours(meter: Meter, seed: int, has_levels: bool = True) -> None:
    """The last stage is learned, unless it is a sum of squares."""
    chain, level = meter.chain, "fine"
    (first, second), bounds = chain.columns, list(chain.limits)
    if has_levels:
        bounds.append(botorch_nested.Fidelity({"coarse": meter.levels.cost, level: 1}))
        first = [*first, chain.dim]

    def inner(x: np.ndarray) -> np.ndarray:
        is_fine = not has_levels or x[-1] == 1
        h = meter.inner(x[: len(x) - has_levels], is_fine)
        if is_fine and chain.measurements:
            meter.record(chain.measurements.chi_square(h, x[:0]))
        return h

    def note(result: botorch_nested.OptimizationResult) -> None:
        if not chain.measurements and (not has_levels or result.X[-1, -1] == 1):
            meter.record(result.Y[-1].item())

    outer = chain.links[1].function
    botorch_nested.minimize(
        inner,
        botorch_nested.Misfit(*chain.measurements) if chain.measurements else outer,
        bounds,
        meter.budget,
        first,
        second,
        seed=seed,
        progress=False,
        callback=note,
    )


# Each with its budget, and any change to the coarse level.
METHODS = {
    "single": (lambda meter, seed: ours(meter, seed, False), SINGLE, None),
    "ours": (ours, SEVERAL, None),
    "uninformative": (ours, MISLED, problems.uninformative),
    "deceptive": (ours, MISLED, problems.deceptive),
    "mfkg": (peers.knowledge_gradient, SEVERAL, None),
    "smt": (peers.multi_fidelity_kriging, SEVERAL, None),
}


@cache
def _prepared(problem: str) -> tuple[problems.Levels, float]:
    levels = PROBLEMS[problem]()
    return levels, first_decile(levels.chain)


def trial(problem: str, method: str, seed: int) -> dict:
    """Return the cost and the gap after each run at the true level."""
    (levels, decile), (run, budget, spoil) = _prepared(problem), METHODS[method]
    minimum, d, record = levels.chain.minimum, levels.chain.dim, {}
    floor = minimum + 10**GAP_FLOOR * (decile - minimum)
    meter = Meter(spoil(levels) if spoil else levels, budget * (d + 1), floor)
    try:
        with suppress(BudgetSpent):
            run(meter, seed)
    except ImportError:
        raise
    except Exception as error:  # A method's bad trials count too.
        record["error"] = f"{error!r:.200}"
    costs, values = np.reshape(meter.scores, (-1, 2)).T
    gaps = log_gaps(np.fmin.accumulate(values).tolist(), minimum, decile)
    return record | {"d": d, "cost": costs.round(2).tolist(), "log_gap": gaps}


def mean_gaps(trials: Sequence[dict], costs: np.ndarray) -> np.ndarray:
    """Return the mean over some trials of the gap at each of some costs."""
    curves = [
        np.append(GAP_CEILING, t["log_gap"])[np.searchsorted(t["cost"], costs, "right")]
        for t in trials
    ]
    return np.mean(curves, 0)


def table(trials: Sequence[dict]) -> list[dict]:
    """Return the gaps at equal cost, and the costs of the single level's final gap."""
    rows = []
    for problem in PROBLEMS:
        own = [t for t in trials if t["problem"] == problem]
        groups = {
            m: ts for m in METHODS if (ts := [t for t in own if t["method"] == m])
        }
        if "single" not in groups:
            continue
        unit = own[0]["d"] + 1
        costs = np.arange(1, 10 * MISLED * unit + 1) / 10
        curves = {method: mean_gaps(group, costs) for method, group in groups.items()}
        target = max(curves["single"][-1], LOWEST_TARGET)
        needed = {m: costs[c <= target].min(initial=np.inf) for m, c in curves.items()}
        row = {"problem": problem, "target": f"{target:.1f}"}
        row["single's cost"] = f"{needed['single']:.0f}"
        for method in (
            m for m in ("ours", "uninformative", "deceptive") if m in groups
        ):
            most = METHODS[method][1] * unit
            share = f"{min(needed[method], most) / needed['single']:.2f}"
            row[f"cost, {method}"] = (
                share if needed[method] <= most else f"over {share}"
            )
        for method in (m for m in ("ours", "single", "mfkg", "smt") if m in groups):
            row[f"gap, {method}"] = f"{curves[method][10 * SEVERAL * unit - 1]:.1f}"
        rows.append(row | {"seeds": min(map(len, groups.values()))})
    return rows


def tables() -> dict[str, list[dict]]:
    """Return the stored results' costs and gaps, by their markers in the docs."""
    rows = table(records.load(records.RESULTS / "fidelity.jsonl"))
    return {
        name: [
            {k: v for k, v in row.items() if not k.startswith(other)} for row in rows
        ]
        for name, other in (
            ("fidelity_costs", "gap"),
            ("fidelity_gaps", ("cost", "target", "single's")),
        )
    }
