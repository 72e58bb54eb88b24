"""Time a step under many output constraints, beside LogEI on the objective alone."""

import argparse
import statistics
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

from benchmarks import records
from benchmarks.baselines import STOCK_SEARCH, stock_gp
from benchmarks.scale import peak_gigabytes
from benchmarks.speed import seconds
from botorch_nested import Cheap, NestedOptimizer

# Variables, constraints, the variables that each of those reads, and runs.
CASES = [
    (20, 1000, 20, 100),
    (20, 10_000, 20, 100),
    (100, 1000, 100, 500),
    (100, 1000, 2, 500),
]
STEPS, LIMIT = 3, 0.6


def stress_weights(d: int, count: int, reads: int, seed: int) -> np.ndarray:
    """Return `d x count` random weights, all but `reads` of each column 0."""
    rng = np.random.default_rng(seed)
    weights = rng.normal(0, 2 / reads**0.5, (d, count))
    return weights * (rng.random((d, count)).argsort(0) < reads)


def simulate(
    X: np.ndarray, count: int, reads: int, seed: int = 0
) -> dict[str, np.ndarray]:
    """Return a smooth mass and `count` stresses at `n x d` unit points."""
    d = X.shape[-1]
    mass = (1 + X) ** 2 @ np.linspace(1, 2, d)
    stress = np.sin((X - 0.5) @ stress_weights(d, count, reads, seed))
    return {"mass": mass, "stress": stress}


def optimizer_for(d: int, seed: int = 0) -> NestedOptimizer:
    mass = Cheap(lambda h, _: h["mass"], vectorized=True)
    rule = f"stress <= {LIMIT}"
    return NestedOptimizer([(0, 1)] * d, outer=mass, constraints=rule, seed=seed)


def stock_step(X: np.ndarray, y: np.ndarray) -> None:
    U, Y = torch.from_numpy(X), torch.from_numpy(y)[:, None]
    acquisition = LogExpectedImprovement(stock_gp(U, Y, False), Y.min(), maximize=False)
    cube = torch.stack([torch.zeros_like(U[0]), torch.ones_like(U[0])])
    optimize_acqf(acquisition, cube, **STOCK_SEARCH)


def measure(case: tuple[int, int, int, int]) -> dict:
    """The runs are a design over the whole box, and a cloud about its middle."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    (d, count, reads, n), rng = case, np.random.default_rng(1)
    X = np.vstack([rng.random((d + 1, d)), rng.uniform(0.35, 0.65, (n - d - 1, d))])
    optimizer = optimizer_for(d)
    optimizer.tell(X, simulate(X, count, reads))
    times = []
    for _ in range(STEPS):
        times.append(seconds(optimizer.ask))
        x = optimizer.pending.numpy()
        optimizer.tell(x, simulate(x, count, reads))
    ours, peak = statistics.fmean(times), peak_gigabytes()
    mass_alone = simulate(X, count, reads)["mass"]
    stock = statistics.fmean(seconds(stock_step, X, mass_alone) for _ in range(STEPS))
    row = {"d": d, "constraints": count, "each reads": reads, "runs": n}
    return row | {"seconds": ours, "over ei-gp's": ours / stock, "peak GB": peak}


def main(arguments: Sequence[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(arguments)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        records.report("many_constraints", list(pool.map(measure, CASES)))


if __name__ == "__main__":
    main()
