"""Several objectives: our loop beside stock qLogNEHVI. Run it again to resume.

Both pay for their own start. Only qLogNEHVI is told the reference point.
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition.multi_objective.logei import (
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective.hypervolume import Hypervolume
from botorch.utils.multi_objective.pareto import is_non_dominated
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc

from benchmarks import records
from benchmarks.arena import cycles, tuned
from botorch_nested import Cheap, Constraint, NestedOptimizer

BUDGET = 60
RESULTS = records.RESULTS / "fronts.jsonl"


class Problem(NamedTuple):
    """Minimise the first outputs of `outer`. A further one must stay at or below 0."""

    inner: Callable[[np.ndarray], np.ndarray]
    outer: Callable[[np.ndarray, np.ndarray], np.ndarray]
    limits: Sequence[tuple[float, float]]
    inner_dim: int
    reference: Sequence[float]
    is_limited: bool = False

    def run(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        h = self.inner(x[: self.inner_dim])
        return h, self.outer(h, x[self.inner_dim :])


def _distance(x: np.ndarray) -> np.ndarray:
    return np.square(x - 0.5).sum(keepdims=True)


def _sphere(h: np.ndarray, angles: np.ndarray) -> np.ndarray:
    (cos1, cos2), (sin1, sin2) = np.cos(angles * np.pi / 2), np.sin(angles * np.pi / 2)
    return (1 + h[0]) * np.array([cos1 * cos2, cos1 * sin2, sin1])


def _fuel_and_capital(h: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The heat for a unit of work, and $ per kW."""
    heat, capital, work = cycles.combined_plant(h, z)
    return np.array([heat, capital]) / work


def _weight_and_sag(h: np.ndarray, _: np.ndarray) -> np.ndarray:
    """The weight (lb), the largest sag (in), and the stress past 25 ksi."""
    return np.array([h[0], np.abs(h[11:]).max(), np.abs(h[1:11]).max() - 25])


PROBLEMS = {
    # Deb et al. (2002), with BoTorch's reference point. The optimum is moved off the
    # middle of the box, which a small design would favour.
    "dtlz2": Problem(_distance, _sphere, [(0.3, 1.3)] * 4 + [(0, 1)] * 2, 4, [1.1] * 3),
    "rankine": Problem(
        cycles.rankine_inner, _fuel_and_capital, cycles.rankine().limits, 4, [2.3, 1400]
    ),
    "truss": Problem(
        tuned.truss_inner, _weight_and_sag, tuned.truss().limits, 10, [1e4, 6], True
    ),
}


def ours(problem: Problem, seed: int, budget: int, cheap: bool = False) -> list:
    """Return the outputs of each run, and the CPU seconds that it took to choose."""
    count = len(problem.reference)
    optimizer = NestedOptimizer(
        problem.limits,
        range(problem.inner_dim),
        outer=Cheap(problem.outer) if cheap else None,
        objectives=count,
        constraints=[Constraint("outer", count, high=0)] if problem.is_limited else [],
        seed=seed,
    )
    runs = []
    for _ in range(budget):
        began = time.process_time()
        X = optimizer.ask()
        asked = time.process_time()
        h, y = problem.run(X[0].numpy())
        ran = time.process_time()
        optimizer.tell(X, h[None], None if cheap else y[None])
        seconds = asked - began + time.process_time() - ran
        runs.append((optimizer.runs[-1].outputs["outer"], seconds))
    return runs


def stock(problem: Problem, seed: int, budget: int) -> list:
    """As `ours`, with the model, design and search of BoTorch's tutorial."""
    torch.manual_seed(seed)
    (low, high), count = np.array(problem.limits, float).T, len(problem.reference)
    design = qmc.Sobol(len(low), rng=seed).random(64)[: 2 * (len(low) + 1)]
    points, runs = [], []
    for number in range(budget):
        began = time.process_time()
        if number < len(design):
            points.append(design[number])
        else:
            U, Y = (torch.tensor(np.array(t)) for t in (points, [y for y, _ in runs]))
            model = SingleTaskGP(U, -Y)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            acquisition = qLogNoisyExpectedHypervolumeImprovement(
                model,
                [-value for value in problem.reference],
                U,
                objective=IdentityMCMultiOutputObjective(list(range(count))),
                constraints=[lambda Z: -Z[..., count]] if problem.is_limited else None,
                prune_baseline=True,
            )
            cube = U.new_tensor([[0] * len(low), [1] * len(low)])
            points.append(optimize_acqf(acquisition, cube, 1, 10, 512)[0][0].numpy())
        seconds = time.process_time() - began
        runs.append((problem.run(low + points[-1] * (high - low))[1], seconds))
    return runs


METHODS = {
    "ours": ours,
    "ours-cheap": lambda *trial: ours(*trial, cheap=True),
    "qlognehvi": stock,
}


def hypervolumes(problem: Problem, Y: np.ndarray) -> list[float]:
    """Return the volume after each run, over that from 0 to the reference."""
    count = len(problem.reference)
    gains = torch.tensor(1 - Y[:, :count] / problem.reference)
    gains[(Y[:, count:] > 0).any(-1)] = 0
    volume = Hypervolume(gains.new_zeros(count))
    heads = (gains[: n + 1] for n in range(len(gains)))
    return [round(volume.compute(head[is_non_dominated(head)]), 5) for head in heads]


def trial(name: str, method: str, seed: int, budget: int = BUDGET) -> dict:
    """Return one trial's record. Its step is the median of the second half's."""
    with warnings.catch_warnings(action="ignore"):
        runs = METHODS[method](PROBLEMS[name], seed, budget)
    Y, seconds = map(np.array, zip(*runs, strict=True))
    return {
        "problem": name,
        "method": method,
        "seed": seed,
        "step_seconds": round(np.median(seconds[budget // 2 :]), 3),
        "hypervolume": hypervolumes(PROBLEMS[name], Y),
    }


def summary(trials: Sequence[dict]) -> list[dict]:
    """Return a row for each problem and method, beside qLogNEHVI's on that problem."""
    groups = defaultdict(list)
    for record in trials:
        groups[record["problem"], record["method"]].append(record)
    rows = []
    for name, method in product(PROBLEMS, METHODS):
        own, stock = groups[name, method], groups[name, "qlognehvi"]
        if not (own and stock):
            continue
        curve, goal = (np.mean([r["hypervolume"] for r in g], 0) for g in (own, stock))
        step, usual = (np.mean([r["step_seconds"] for r in g]) for g in (own, stock))
        reached = curve >= goal[-1]
        rows.append(
            {
                "problem": name,
                "method": method,
                "volume at half the runs": f"{curve[len(curve) // 2 - 1]:.3f}",
                "at the end": f"{curve[-1]:.3f}",
                "runs to qLogNEHVI's": reached.argmax() + 1
                if reached.any()
                else "never",
                "step over its": f"{step / usual:.2g}",
                "seeds": len(own),
            }
        )
    return rows


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--replications", type=int, default=5)
    parser.add_argument("--out", type=Path, default=RESULTS)
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    done = {(r["problem"], r["method"], r["seed"]) for r in records.load(options.out)}
    for seed in range(options.replications):
        for name in options.problems:
            for method in options.methods:
                if (name, method, seed) not in done:
                    record = trial(name, method, seed)
                    records.append(options.out, record | records.environment())
    print(records.markdown(summary(records.load(options.out))))


if __name__ == "__main__":
    main()
