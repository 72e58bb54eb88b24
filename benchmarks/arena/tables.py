"""Summaries of the arena's trials. A method that was not run leaves its cell blank."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.arena.botorch_loops import LOOPS
from benchmarks.arena.chain import Chain
from benchmarks.arena.peers import LEAST_SQUARES_PEERS, PEERS
from benchmarks.arena.problems import (
    CAMELS,
    MORE_WILD,
    REAL_HELD_OUT,
    REAL_TUNING,
    RUGGED,
    SEEN,
    TUNED,
    UNSEEN,
    UNTOUCHED,
)

Row = dict[str, str]
OURS = ["ours", "ours-without-h"]
# A data profile counts the trials that reach this gap in so many runs for each input.
PROFILE_GAP, PROFILE_BUDGETS = -2.0, (3, 6, 9, 12)
# A fit whose gap is lower has left every other local minimum behind.
SOLVED = -4.0


class Results:
    """The arena's records. Every statistic of a pairing that was not run is NaN."""

    def __init__(self, records: Iterable[dict]) -> None:
        self._records = defaultdict(list)
        for record in records:
            self._records[record["problem"], record["method"]].append(record)

    def curves(self, problem: str, method: str) -> np.ndarray:
        """Return the `seeds x runs` log10 gaps."""
        return np.array([r["log_gap"] for r in self._records[problem, method]])

    def final_gap(self, problem: str, method: str) -> float:
        """Return the mean gap after the last run."""
        curves = self.curves(problem, method)
        return curves[:, -1].mean() if len(curves) else np.nan

    def median_gap(self, problem: str, method: str) -> float:
        curves = self.curves(problem, method)
        return np.median(curves[:, -1]) if len(curves) else np.nan

    def runs_to(self, gap: float, problem: str, method: str) -> float:
        """Return the median runs that reach a gap; inf if half the seeds never do."""
        curves = self.curves(problem, method)
        if not len(curves) or np.isnan(gap):
            return np.nan
        reached = curves <= gap + 1e-9  # A mean of equal gaps may round below them.
        return np.median(np.where(reached.any(1), reached.argmax(1) + 1, np.inf))

    def best_peer(self, problem: str) -> str:
        """Return the peer with the lowest final gap, or "" if none was run."""
        run = [p for p in PEERS | LEAST_SQUARES_PEERS if self._records[problem, p]]
        return min(run, key=lambda peer: self.final_gap(problem, peer), default="")

    def share_solved(self, problem: str, method: str, runs_per_input: int) -> float:
        """Return the share of seeds at `PROFILE_GAP` after so many times d + 1 runs.

        The problem must have the usual budget. Its d is read from the curves, so that
        the tables need no simulator."""
        curves = self.curves(problem, method)
        if not len(curves):
            return np.nan
        runs = math.ceil(runs_per_input * curves.shape[1] / Chain.runs_per_input)
        return np.mean(curves[:, runs - 1] <= PROFILE_GAP)

    def share_to_match(self, problem: str) -> float:
        """Return the share of the budget in which ours reaches the best peer's gap."""
        target = self.final_gap(problem, self.best_peer(problem))
        runs = self.runs_to(target, problem, "ours")
        return runs if np.isnan(runs) else runs / self.curves(problem, "ours").shape[1]

    def seeds(self, problems: Sequence[str], method: str) -> str:
        """Return how many seeds each problem has, and how many trials raised."""
        groups = [self._records[problem, method] for problem in problems]
        counts = sorted({len(group) for group in groups if group})
        errors = sum("error" in record for group in groups for record in group)
        span = "–".join(map(str, counts[:1] + counts[1:][-1:]))
        return f"{span} ({errors} raised)" if errors else span


def text(value: float, form: str = ".1f") -> str:
    if np.isnan(value):
        return ""
    return "never" if np.isinf(value) else format(value, form)


def gap_row(
    results: Results, label: str, problems: Sequence[str], methods: Sequence[str]
) -> Row:
    """The mean over problems, which is blank unless a method was run on them all."""
    return {"problem": label} | {
        method: text(np.mean([results.final_gap(p, method) for p in problems]))
        for method in methods
    }


def seeds_row(results: Results, problems: Sequence[str], methods: Sequence[str]) -> Row:
    return {"problem": "seeds"} | {m: results.seeds(problems, m) for m in methods}


def gaps(
    results: Results, problems: Sequence[str], methods: Sequence[str]
) -> list[Row]:
    rows = [gap_row(results, problem, [problem], methods) for problem in problems]
    return [*rows, seeds_row(results, problems, methods)]


def real(results: Results, problems: Sequence[str]) -> list[Row]:
    """Final gaps beside that of the peer which does best on each problem."""
    rows, best = [], []
    for problem in problems:
        peer = results.best_peer(problem)
        best.append(results.final_gap(problem, peer))
        cells = {
            "best peer": peer and f"{text(best[-1])} ({peer})",
            "budget to match it": text(results.share_to_match(problem), ".0%"),
        }
        rows.append(gap_row(results, problem, [problem], OURS) | cells)
    mean = gap_row(results, "**mean**", problems, OURS)
    mean["best peer"] = text(np.mean(best))
    return [*rows, mean, seeds_row(results, problems, OURS)]


def real_profile(results: Results) -> list[Row]:
    """The data profile on the held-out problems, which all weigh the same.

    It is blank unless a method was run on them all."""

    def share(method: str, runs: int) -> float:
        return np.mean([results.share_solved(p, method, runs) for p in REAL_HELD_OUT])

    return [
        {"method": method}
        | {f"{k} (d + 1)": text(share(method, k), ".0%") for k in PROFILE_BUDGETS}
        | {"seeds": results.seeds(list(REAL_HELD_OUT), method)}
        for method in (*OURS, *PEERS)
    ]


def cheap(results: Results) -> list[Row]:
    """Final gaps with a learned and a cheap last stage, and the mean of each kind."""
    rows, methods = [], ["ours", "ours-cheap"]
    for kind, problems in {"tuned": list(TUNED), "untouched": list(UNTOUCHED)}.items():
        for problem in problems:
            runs = text(results.runs_to(-2, problem, "ours-cheap"), "g")
            row = gap_row(results, problem, [problem], methods)
            rows.append(row | {"runs to -2, ours-cheap": runs})
        rows.append(gap_row(results, f"**mean, {kind}**", problems, methods))
    return [*rows, seeds_row(results, [*TUNED, *UNTOUCHED], methods)]


def botorch_loops(results: Results) -> list[Row]:
    """Final gaps of the loops on `optimize_acqf`, without their names' prefix."""
    rows = []
    for kind, problems in {"seen": list(SEEN), "unseen": list(UNSEEN)}.items():
        rows += [gap_row(results, p, [p], list(LOOPS)) for p in problems]
        rows.append(gap_row(results, f"**mean, {kind}**", problems, list(LOOPS)))
    rows.append(seeds_row(results, [*SEEN, *UNSEEN], list(LOOPS)))
    return [{k.removeprefix("botorch-"): v for k, v in row.items()} for row in rows]


def misfit(results: Results) -> list[Row]:
    """Median runs to two gaps, and the mean final gap, beside those of DFO-LS."""

    def row(label: str, problems: Sequence[str]) -> Row:
        cells = {"problem": label}
        for gap in (-2, -5):
            for method in methods:
                runs = [results.runs_to(gap, problem, method) for problem in problems]
                geometric_mean = np.prod(runs) ** (1 / len(runs))
                cells[f"runs to {gap}, {method}"] = text(geometric_mean, ".3g")
        finals = gap_row(results, label, problems, methods)
        return cells | {f"gap, {method}": finals[method] for method in methods}

    methods, problems = ["ours-misfit", "dfols"], list(MORE_WILD)
    return [
        *(row(problem, [problem]) for problem in problems),
        row("**mean (geometric for runs)**", problems),
        row("kinetics", ["kinetics"]),
        {"problem": "seeds"}
        | {f"gap, {m}": results.seeds([*problems, "kinetics"], m) for m in methods},
    ]


def multimodal(results: Results, method: str) -> Row:
    curves = results.curves("ringdown", method)
    solved = sum(curve[-1] <= SOLVED for curve in curves)
    return {
        "method": method,
        "mean final gap": text(results.final_gap("ringdown", method)),
        "seeds in the global minimum": f"{solved} of {len(curves)}"
        if len(curves)
        else "",
        "median runs to it": text(results.runs_to(SOLVED, "ringdown", method), "g"),
    }


def tables(results: Results) -> dict[str, list[Row]]:
    """Return the rows of each table, by the name of its marker in the docs."""

    def in_parallel(problem: str) -> Row:
        """The runs in which both reach the worse of their two final gaps."""
        methods = "ours", "ours-4-workers"
        finals = [results.final_gap(problem, method) for method in methods]
        medians = [results.median_gap(problem, method) for method in methods]
        alone, four = (results.runs_to(np.max(medians), problem, m) for m in methods)
        return {
            "problem": problem,
            "final gap, one worker": text(finals[0]),
            "four": text(finals[1]),
            "runs to the same gap, four over one": text(four / alone, ".2f"),
        }

    return {
        "real": real(results, list(REAL_HELD_OUT)),
        "real_tuning": real(results, list(REAL_TUNING)),
        "real_profile": real_profile(results),
        "botorch_loops": botorch_loops(results),
        "cheap": cheap(results),
        "workers": [in_parallel(problem) for problem in TUNED],
        "misfit": misfit(results),
        "multimodal": [
            multimodal(results, m) for m in ("ours-misfit", *LEAST_SQUARES_PEERS)
        ],
        "rugged": gaps(
            results, list(RUGGED), ["ours", "cobyqa", "lq-cma", "optuna-gp"]
        ),
        "solver_noise": gaps(results, list(CAMELS), ["ours", "cobyqa", "lq-cma"]),
    }
