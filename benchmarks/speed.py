"""Time one step, fit and search from a cold start, beside the stock baselines."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Sequence

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from benchmarks import records
from benchmarks.baselines import STOCK_SEARCH, baseline_step
from benchmarks.problems import Problem, Wide
from botorch_nested import NestedOptimizer
from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.policies import search_globally
from botorch_nested.strategy.proposal import propose
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.test_functions import Camel4D, NestedTestFunction

SIZES = {"d4-p2-n60": Problem(Camel4D, 60, 1), "d15-p5-n150": Problem(Wide, 150, 1)}


def told(function: NestedTestFunction, X: Tensor) -> NestedOptimizer:
    """Return a default optimizer that knows the runs at X and has fitted nothing."""
    optimizer = NestedOptimizer(
        function.bounds.to(X), function.inner_dims, n_init=len(X)
    )
    optimizer.tell(X, *function.run(X))
    return optimizer


def seconds(step: Callable[..., object], *arguments: object) -> float:
    began = time.process_time()
    step(*arguments)
    return time.process_time() - began


class AsAcquisition(AcquisitionFunction):
    """The loop's own score, for BoTorch's search to maximise."""

    def __init__(self, acquisition: Acquisition) -> None:
        super().__init__(acquisition.model)
        self.acquisition = acquisition

    def forward(self, X: Tensor) -> Tensor:
        return self.acquisition(X)[:, 0]


def search_advantage(optimizer: NestedOptimizer) -> float:
    """Return our search's log improvement less the stock search's, on one model."""
    ((x, _, acquisition),) = propose([optimizer._goal()], Tuning(), [search_globally])
    space = acquisition.settings.space
    unit = space.tensor([[0] * space.dim, [1] * space.dim])
    stock = optimize_acqf(AsAcquisition(acquisition), unit, **STOCK_SEARCH)[1]
    return (acquisition(space.tensor([[space.to_unit(x)]])) - stock).item()


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    warm_up = Problem(Camel4D, 20, 1).start(0)
    told(Camel4D(), warm_up).ask()
    baseline_step("ei-gp", Camel4D(), warm_up)
    rows = []
    for size in options.sizes:
        function, times, advantages = SIZES[size].make(), {}, []
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            X = SIZES[size].start(seed)
            times.setdefault("ours", []).append(seconds(told(function, X).ask))
            for name in ("ei-gp", "ei-fn"):
                times.setdefault(name, []).append(
                    seconds(baseline_step, name, function, X)
                )
            advantages.append(search_advantage(told(function, X)))
        ours = times.pop("ours")
        row = {"size": size, "seconds": statistics.median(ours)}
        for name, theirs in times.items():
            row[f"times faster than {name}"] = sum(theirs) / sum(ours)
        row["mean search advantage"] = round(statistics.fmean(advantages), 3)
        rows.append(row | {"worst": round(min(advantages), 3)})
    records.report("speed", rows)


if __name__ == "__main__":
    main()
