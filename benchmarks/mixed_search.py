"""Compare our search of mixed spaces with BoTorch's, on the same acquisitions."""

import argparse
import time
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from botorch.optim import optimize_acqf_mixed_alternating

from benchmarks import records
from benchmarks.baselines import STOCK_SEARCH
from benchmarks.speed import AsAcquisition
from botorch_nested import Choice, NestedOptimizer, Variable
from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.maximize.search import ranked_points
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.strategy.tuning import Tuning

# The numbers of continuous, integer and categorical variables.
SPACES = [(3, 1, 1), (2, 4, 0), (4, 0, 3), (6, 4, 2)]


def acquisition_for(counts: tuple[int, int, int], seed: int) -> Acquisition:
    """Return that of a global step, after 4 d runs of a random smooth problem."""
    kinds = Variable(0, 1), Variable(0, 12, integer=True), Choice(list("abcd"))
    bounds = [
        kind for kind, count in zip(kinds, counts, strict=True) for _ in range(count)
    ]
    optimizer = NestedOptimizer(bounds, n_init=4 * len(bounds), seed=seed)
    X, rng = optimizer.ask(4 * len(bounds)).numpy(), np.random.default_rng(seed)
    space = optimizer._settings.space
    features = space.features(space.to_unit(X), np.ones(space.dim, bool))
    H = np.sin(features @ rng.normal(size=(features.shape[1], 3)) + rng.normal(size=3))
    optimizer.tell(X, H, ((H - rng.uniform(-1, 1, 3)) ** 2).sum(-1))
    goal = optimizer._goal()
    return goal.acquisition(Surrogate([goal.step(Tuning())]))


@torch.no_grad()
def ours(acquisition: Acquisition) -> float:
    U = acquisition.settings.space.tensor(next(ranked_points(acquisition))[:1])
    return acquisition(U[:, None]).item()


def alternating(acquisition: Acquisition) -> float:
    space = acquisition.settings.space

    def levels(mask: np.ndarray) -> dict[int, list[float]]:
        return {c: space.unit_levels(c).tolist() for c in np.flatnonzero(mask).tolist()}

    discrete, categorical = (
        levels(space.discrete & ~space.unordered),
        levels(space.unordered),
    )
    bounds = space.tensor(space.cube)
    for column, values in (discrete | categorical).items():
        bounds[:, column] = space.tensor([values[0], values[-1]])
    with warnings.catch_warnings(action="ignore"):
        _, value = optimize_acqf_mixed_alternating(
            AsAcquisition(acquisition), bounds, discrete, categorical, **STOCK_SEARCH
        )
    return value.item()


def rows(seeds: int) -> Iterator[dict]:
    for counts in SPACES:
        values, seconds = np.zeros((2, 2, seeds))
        for seed in range(seeds):
            torch.manual_seed(seed)
            acquisition = acquisition_for(counts, seed)
            for row, search in enumerate((ours, alternating)):
                began = time.process_time()
                values[row, seed] = search(acquisition)
                seconds[row, seed] = time.process_time() - began
        advantage = values[0] - values[1]
        yield {
            "continuous, integer, categorical": list(counts),
            "mean advantage": advantage.mean(),
            "worst": advantage.min(),
            "best": advantage.max(),
            "times faster": seconds[1].sum() / seconds[0].sum(),
        }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    records.report("mixed_search", list(rows(parser.parse_args(arguments).seeds)))


if __name__ == "__main__":
    main()
