"""Measure how time and peak memory grow with n, p and q, each in a fresh process."""

import argparse
import resource
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

from benchmarks import records
from benchmarks.baselines import baseline_step
from benchmarks.problems import Problem, Wide
from benchmarks.speed import seconds, told
from botorch_nested import NestedModel, fit_nested_model, qLogNestedExpectedImprovement

# What, n, p, q.
CASES = [
    *(("step", n, 5, 1) for n in (125, 500, 2000)),
    *(("step", 500, p, 1) for p in (1, 20)),
    *(("ei-gp", n, 5, 1) for n in (125, 500, 2000)),
    *(("qLogNestedEI", 200, 5, q) for q in (1, 4, 8)),
]
BATCH_ITERATIONS = 10


def prepare(what: str, n: int, p: int, q: int) -> Callable[[], object]:
    function, X = Wide(p), Problem(Wide, n, 1).start(0)
    if what == "step":
        return told(function, X).ask
    if what == "ei-gp":
        return partial(baseline_step, what, function, X)
    H, Y = function.run(X)
    model = fit_nested_model(NestedModel(X, H, Y, function.inner_dims))
    sampler = SobolQMCNormalSampler(torch.Size([512]), seed=0)
    acquisition = qLogNestedExpectedImprovement(model, Y.min(), sampler, maximize=False)
    # Memory peaks in the raw samples and in the first iteration.
    options = {"maxiter": BATCH_ITERATIONS}
    return partial(optimize_acqf, acquisition, function.bounds, q, 10, 512, options)


def measure(case: tuple[str, int, int, int]) -> dict:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    row = dict(zip(("what", "n", "p", "q"), case, strict=True))
    row["seconds"] = seconds(prepare(*case))
    return row | {"peak GB": peak_gigabytes()}


def peak_gigabytes() -> float:
    """Return the most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def main(arguments: Sequence[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(arguments)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        records.report("scale", list(pool.map(measure, CASES)))


if __name__ == "__main__":
    main()
