"""Rewrite the docs' tables and figures from the stored results."""

import argparse
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import dropin, fronts, options, parts, records
from benchmarks.arena import figure as arena_figure
from benchmarks.arena import tables as arena
from benchmarks.baselines import BASELINES
from benchmarks.design_problem import trials as design_problem
from benchmarks.fidelity import suite as fidelity
from benchmarks.goals import trials as goals
from benchmarks.methods import PAPER_METHODS
from benchmarks.problems import PROBLEMS
from benchmarks.profiles import trials as profiles
from benchmarks.records import markdown

DOCS = Path(__file__).parents[1] / "docs"
MARKED_TABLE = re.compile(r"(<!-- table: (\w+) -->\n)(.*?)(<!-- end -->)", re.DOTALL)
MAIN, OWN = list(PROBLEMS)[:5], ["mixer5d", "oscillator4d", "rough3d"]
NETWORKS = ["dropwave2d", "ackley-network", "rosenbrock-network", "alpine2-network"]
STORED = (
    "accuracy",
    "speed",
    "scale",
    "wide",
    "tell",
    "devices",
    "parallel",
    "table",
    "emulators",
    "predictions",
    "gaussianity",
    "mixed_search",
    "many_constraints",
    "shared_kernels",
    "report_costs",
    "report_grades",
)


class Trials:
    """The runner's records, by problem and method."""

    def __init__(self, path: Path) -> None:
        self.records = defaultdict(list)
        for record in sorted(records.load(path), key=lambda record: record["seed"]):
            self.records[record["problem"], record["method"]].append(record)

    def curves(self, problem: str, method: str) -> np.ndarray:
        """Return the `seeds x steps` log10 gaps."""
        return np.array([record["log_gap"] for record in self.records[problem, method]])

    def finals(self, problem: str, method: str) -> np.ndarray:
        return np.array(
            [record["log_gap"][-1] for record in self.records[problem, method]]
        )

    def cell(self, problem: str, method: str, seeds: int | None = None) -> str:
        if not len(gaps := self.finals(problem, method)[:seeds]):
            return ""
        if len(gaps) == 1:
            return f"{gaps[0]:.2f} (1)"
        error = gaps.std(ddof=1) / len(gaps) ** 0.5
        return f"{gaps.mean():.2f} ± {error:.2f} ({len(gaps)})"

    def by_problem(self, problems: Sequence[str], methods: Sequence[str]) -> list[dict]:
        return [
            {
                "problem": p,
                "start + steps": f"{PROBLEMS[p].n_init} + {PROBLEMS[p].n_steps}",
            }
            | {method: self.cell(p, method) for method in methods}
            for p in problems
        ]

    def by_method(
        self, problems: Sequence[str], methods: Sequence[str], seeds: int | None = None
    ) -> list[dict]:
        return [
            {"method": m} | {p: self.cell(p, m, seeds) for p in problems}
            for m in methods
        ]

    def steps_to_match(self, problem: str) -> str:
        """When our mean curve reaches the best baseline's final mean."""
        if not all(self.records[problem, m] for m in ("default", *BASELINES)):
            return ""
        target = min(self.finals(problem, method).mean() for method in BASELINES)
        (steps,) = (self.curves(problem, "default").mean(0) <= target).nonzero()
        return str(steps[0]) if len(steps) else "never"

    def assembly(self, method: str) -> dict:
        """The stress reached, and how soon a method matched the best of the six."""
        if not all(self.records["fuselage", m] for m in (method, *PAPER_METHODS)):
            return {"method": method}
        curves, optimum = (
            self.curves("fuselage", method),
            PROBLEMS["fuselage"].make().optimal_value,
        )
        best = np.min([self.finals("fuselage", other) for other in PAPER_METHODS], 0)
        reached = curves <= best[:, None]
        return {
            "method": method,
            "mean final stress, psi": f"{optimum + np.mean(10 ** curves[:, -1]):.0f}",
            "steps to the best candidate": [
                row.argmax() if row.any() else "never" for row in reached
            ],
        }

    def ackmat(self, label: str, method: str) -> dict:
        best = np.array([r["final_best"] for r in self.records["ackmat", method]])
        error = best.std(ddof=1) / len(best) ** 0.5 if len(best) > 1 else np.nan
        return {
            "runs": label,
            "mean best": f"{best.mean():.2g}" if len(best) else "",
            "standard error": arena.text(error, ".2g"),
            "seeds": len(best) or "",
        }

    def gap_after(self, problem: str, partial: Sequence[dict]) -> float:
        """The full runs' mean gap, at the cost that these partial trials had."""
        runs = max(trial["cost_in_runs"][-1] for trial in partial)
        steps = max(runs - PROBLEMS[problem].n_init, 0)
        return self.curves(problem, "default")[: len(partial), steps].mean()

    def partial(self, problem: str, method: str) -> dict:
        """The cost at which partial runs reach the full runs' final mean gap."""
        trials, full = (
            self.records[problem, method],
            PROBLEMS[problem].n_init + PROBLEMS[problem].n_steps,
        )
        target, curves = (
            self.finals(problem, "default")[: len(trials)].mean(),
            np.full((len(trials), full + 1), np.inf),
        )
        for curve, trial in zip(curves, trials, strict=True):
            for cost, gap in zip(trial["cost_in_runs"], trial["log_gap"], strict=True):
                curve[cost:] = gap
        (costs,) = (curves.mean(0) <= target).nonzero()
        return {
            "problem": problem,
            "inner : outer cost": method.removeprefix("partial-").replace("-", " : "),
            "full runs": self.cell(problem, "default", len(trials)),
            "at the partial runs' cost": f"{self.gap_after(problem, trials):.2f}",
            "partial runs": self.cell(problem, method),
            "share of the cost to match": f"{costs[0] / full:.0%}"
            if len(costs)
            else "not within it",
        }


def tables(trials: Trials) -> dict[str, list[dict]]:
    main = trials.by_problem(MAIN, ["default", *BASELINES])
    partial = sorted(
        (method, problem)
        for problem, method in trials.records
        if method in ("partial-1-10", "partial-10-1")
        and trials.records.get((problem, "default"))
    )
    return {
        name: records.load(records.RESULTS / f"{name}.jsonl") for name in STORED
    } | {
        "main": [
            row | {"steps to match": trials.steps_to_match(row["problem"])}
            for row in main
        ],
        "own": trials.by_problem(OWN, ["default", "one-gp", "ei-gp-exact"]),
        "networks": trials.by_problem(NETWORKS, ["default", "ei-gp-exact"]),
        "partial": [trials.partial(problem, method) for method, problem in partial],
        "ackmat": [
            trials.ackmat("full", "default"),
            trials.ackmat("partial", "partial-1-49"),
        ],
        "ablation": trials.by_method(
            ["spike1d", "dropwave2d", "rough3d"],
            ["default", "no-global-steps", "no-transform", "no-fallback"],
            10,
        ),
        "hosts": trials.by_method(
            ["camel4d"], ["ax", "ax-nested", "optuna", "optuna-nested"]
        ),
        "paper": trials.by_method(MAIN[:3], PAPER_METHODS),
        "fuselage": [trials.assembly(method) for method in (*PAPER_METHODS, "default")],
    }


def draw(
    trials: Trials, name: str, problems: Sequence[str], methods: Sequence[str]
) -> None:
    """Draw mean log gaps with 95% confidence bands; the legend takes the last panel."""
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), layout="constrained")
    legend = {}
    for problem, ax in zip(problems, axes.flat, strict=False):
        for index, method in enumerate(methods):
            if len(curves := trials.curves(problem, method)):
                runs = PROBLEMS[problem].n_init + np.arange(curves.shape[1])
                mean, margin = (
                    curves.mean(0),
                    1.96 * curves.std(0, ddof=1) / len(curves) ** 0.5,
                )
                colour = f"C{index - 1}" if index else "black"
                label = method if index else "botorch_nested (default)"
                (legend[label],) = ax.plot(
                    runs,
                    mean,
                    color=colour,
                    linestyle="--" if method.endswith("-GP") else "-",
                )
                ax.fill_between(
                    runs,
                    mean - margin,
                    mean + margin,
                    color=colour,
                    alpha=0.13,
                    linewidth=0,
                )
        ax.set(title=problem, xlabel="runs", ylabel="log10 gap")
        ax.locator_params(integer=True)
    for ax in axes.flat[len(problems) :]:
        ax.axis("off")
    axes.flat[len(problems)].legend(
        legend.values(), legend, loc="center", frameon=False
    )
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=90)
    plt.close(figure)


def stored_tables() -> dict[str, list[dict]]:
    """Return every table, by the name of its marker in the docs."""
    return {
        **arena.tables(arena.Results(records.load(records.ARENA))),
        **tables(Trials(records.TRIALS)),
        "dropin": dropin.summary(records.load(dropin.RESULTS)),
        "dropin_states": dropin.state_summary(records.load(dropin.STATE_RESULTS)),
        "profiles": profiles.profiles(records.load(profiles.PATH), held_out=True),
        "options": options.rows(),
        **{
            name: design_problem.table(records.load(design_problem.PATH), name)
            for name in design_problem.PROBLEMS
        },
        **goals.tables(),
        **fidelity.tables(),
        **parts.tables(),
        "fronts": fronts.summary(records.load(fronts.RESULTS)),
    }


def pages() -> list[Path]:
    return [DOCS.parent / "README.md", *DOCS.glob("*.md")]


def rewrite_docs(current: dict[str, list[dict]]) -> None:
    def rewritten(found: re.Match[str]) -> str:
        opening, name, _, closing = found.groups()
        return f"{opening}\n{markdown(current[name])}\n{closing}"

    for page in pages():
        page.write_text(MARKED_TABLE.sub(rewritten, page.read_text("utf-8")), "utf-8")
    results, trials = arena.Results(records.load(records.ARENA)), Trials(records.TRIALS)
    arena_figure.real_problems(results).savefig(DOCS / "figures" / "real.png", dpi=90)
    draw(trials, "convergence", MAIN, ["default", *BASELINES])
    draw(
        trials,
        "paper",
        [*MAIN[:3], "fuselage"],
        ["default", *PAPER_METHODS, "ei-gp", "ei-fn"],
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--print",
        nargs="*",
        metavar="TABLE",
        help="print these tables, or all of them, and leave the docs alone",
    )
    names, current = parser.parse_args(arguments).print, stored_tables()
    if names is None:
        rewrite_docs(current)
    elif unknown := [name for name in names if name not in current]:
        parser.error(f"there is no table {unknown[0]}; use {', '.join(current)}")
    else:
        for name in names or current:
            print(f"{name}\n\n{markdown(current[name])}")


if __name__ == "__main__":
    main()
