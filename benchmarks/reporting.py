"""Measure what a report costs, and whether its grades tell when to believe it."""

import argparse
import time
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.stats import qmc, sobol_indices, uniform

from benchmarks import records
from benchmarks.interrupts import uninterrupted
from benchmarks.problems import PROBLEMS, Wide
from botorch_nested import Misfit, NestedOptimizer, OptimizationResult, minimize_network
from botorch_nested.report.findings import Findings
from botorch_nested.report.page import render
from botorch_nested.report.subject import Subject
from botorch_nested.test_functions import NetworkTestFunction

SLOW = ("fuselage",)
# The runs of a search, and of a Latin hypercube, from which reports are made.
BUDGETS, DESIGNS = (10, 20, 40), (20, 60, 150)


def costs() -> Iterator[dict]:
    """Time the page of studies with 15 variables and five outputs, and of a field."""
    rng = np.random.default_rng(0)
    studies = {}
    for n in (50, 1000):
        function, X = Wide(5), torch.from_numpy(rng.uniform(-1, 1, (n, 15)))
        optimizer = NestedOptimizer(function.bounds, function.inner_dims)
        optimizer.tell(X, *function.run(X))
        studies[f"{n} runs, 15 variables"] = optimizer
    X, t = rng.random((50, 4)), np.linspace(0, 1, 5000)
    H = np.exp(-X[:, :1] * t) * np.sin(6 * X[:, 1:2] * t + X[:, 2:3]) + X[:, 3:]
    field = NestedOptimizer([(0, 1)] * 4, outer=Misfit(H.mean(0)))
    field.tell(X, H)
    studies["50 runs, a field of 5,000"] = field
    for name, optimizer in studies.items():
        start = time.process_time()
        page = render(Findings(Subject.of_result(optimizer.result())))
        seconds = time.process_time() - start
        yield {"study": name, "seconds": seconds, "MB": len(page.encode()) / 1e6}


def true_totals(function: NetworkTestFunction) -> np.ndarray:
    """Return the `d` total indices of the function itself."""
    dists = [uniform(low, high - low) for low, high in function.bounds.T.tolist()]

    def values(X: np.ndarray) -> np.ndarray:
        return np.tile(function(torch.from_numpy(X.T)).numpy(), (2, 1))

    found = sobol_indices(func=values, n=2**14, dists=dists, rng=0)
    return found.total_order.reshape(2, -1)[0]


def spread(function: NetworkTestFunction, n: int) -> OptimizationResult:
    """Return the result of n runs that fill the box."""
    low, high = function.bounds
    U = qmc.LatinHypercube(len(low), rng=0).random(n)
    X = low + (high - low) * torch.from_numpy(U)
    *early, (_, Y) = function.evaluate_stages(X).items()
    optimizer = NestedOptimizer(function.bounds, stages=function.stages)
    optimizer.tell(X, dict(early), Y)
    return optimizer.result()


def index_errors() -> Iterator[tuple[str, float]]:
    """Yield the grade and the largest error of a total index, in each report."""
    for problem in (p for name, p in PROBLEMS.items() if name not in SLOW):
        function, results = problem.make(), []
        truth = true_totals(function)
        with uninterrupted():
            minimize_network(
                function.simulators,
                function.stages,
                function.bounds,
                max(BUDGETS),
                callback=results.append,
                progress=False,
            )
        searches = [result for result in results if len(result.runs) in BUDGETS]
        for result in (*searches, *(spread(function, n) for n in DESIGNS)):
            (ranking,) = Findings(Subject.of_result(result)).influence.rankings
            totals = {effect.name: effect.total for effect in ranking.effects}
            errors = np.abs([totals[name] for name in result.names] - truth)
            yield ranking.grade.word, errors.max()


def grades() -> Iterator[dict]:
    found = list(index_errors())
    for grade in ("good", "rough", "poor"):
        if errors := [error for word, error in found if word == grade]:
            median, worst = np.quantile(errors, [0.5, 1]).tolist()
            yield {
                "grade": grade,
                "reports": len(errors),
                "median": median,
                "worst": worst,
            }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["costs", "grades"])
    what = parser.parse_args(arguments).what
    torch.set_num_threads(1)
    records.report(f"report_{what}", list(costs() if what == "costs" else grades()))


if __name__ == "__main__":
    main()
