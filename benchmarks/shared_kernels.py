"""Count the runs that it costs when sparse constraints have to share a few kernels.

Trials at the sizes where they have to would take hours, so small ones are made to.
"""

import argparse
import statistics
from collections.abc import Sequence
from functools import partial
from unittest import mock

import numpy as np
import torch
from scipy.optimize import LinearConstraint, minimize

from benchmarks import records
from benchmarks.many_constraints import LIMIT, optimizer_for, simulate, stress_weights
from botorch_nested.numerics.gp import sharing

D, COUNT, READS, PROBLEMS = 16, 300, 2, 12
BUDGET = 5 * (D + 1)
# The kernels that a stage of 100 inputs gets at 400 runs.
FEW_KERNELS = 16
# The share of the middle's excess mass that may be left, and the stress forgiven.
GAP, TOLERANCE = 1e-3, 1e-4


def runs_needed(seed: int) -> int:
    """Return the runs that solve one random problem, or the whole budget."""
    run = partial(simulate, count=COUNT, reads=READS, seed=seed)
    weights, middle = stress_weights(D, COUNT, READS, seed), np.full(D, 0.5)
    least = minimize(
        lambda x: run(x)["mass"],
        middle,
        bounds=[(0, 1)] * D,
        constraints=LinearConstraint(weights.T, ub=np.arcsin(LIMIT) + middle @ weights),
        tol=1e-12,
    ).fun
    target = least + GAP * (run(middle)["mass"] - least)
    optimizer = optimizer_for(D, seed)
    for runs in range(1, BUDGET):
        x = optimizer.ask().numpy()
        optimizer.tell(x, outputs := run(x))
        if outputs["mass"] <= target and outputs["stress"].max() <= LIMIT + TOLERANCE:
            return runs
    return BUDGET


def measure(kernels: int) -> dict:
    with mock.patch.object(sharing, "MOST_KERNELS", kernels):
        runs = [runs_needed(seed) for seed in range(PROBLEMS)]
    error = statistics.stdev(runs) / PROBLEMS**0.5
    row = {"most kernels": kernels, "mean runs": statistics.fmean(runs)}
    return row | {"standard error": error, "worst": max(runs)}


def main(arguments: Sequence[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(arguments)
    torch.set_num_threads(1)
    rows = [measure(kernels) for kernels in (sharing.MOST_KERNELS, FEW_KERNELS)]
    records.report("shared_kernels", rows)


if __name__ == "__main__":
    main()
