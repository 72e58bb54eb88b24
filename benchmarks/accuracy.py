"""How well a model of 6 d runs predicts other runs of the real simulators."""

import argparse
import statistics
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from benchmarks import records
from benchmarks.arena.botorch_loops import Runs
from benchmarks.arena.chain import Chain
from benchmarks.arena.meter import Meter
from benchmarks.arena.problems import CHAINS, SEEN, UNSEEN

RUNS_PER_VARIABLE, TEST_POINTS, TEST_SEED, DRAWS = 6, 500, 99, 256


def sample(chain: Chain, count: int, seed: int) -> Runs:
    return Runs(Meter(chain, count, seed), count, seed)


@torch.no_grad()
def draws_at(X: Tensor, runs: Runs, transform: str | None) -> Tensor:
    """Return `DRAWS x n` objectives at `n x d` points."""
    posterior = runs.nested_model(transform=transform).posterior(X[:, None])
    return posterior.rsample(torch.Size([DRAWS]))[..., 0, 0]


def measure(runs: Runs, test: Runs) -> list[float]:
    """Return three median errors, two chances to improve and two coverages."""
    truth, best = test.Y[:, 0], runs.Y.min()
    draws, plain = (draws_at(test.X, runs, transform) for transform in ("auto", None))
    gp = runs.stock_gp((runs.Y - runs.pivot).log())
    stock = gp.posterior(test.X[:, None]).mean.detach().ravel().exp() + runs.pivot
    predictions = draws.median(0).values, plain.median(0).values, stock
    off_centre = ((draws < truth).double().mean(0) - 0.5).abs()
    events = draws < best, truth < best, off_centre < 0.25, off_centre < 0.475
    errors = [(predicted - truth).abs().median().item() for predicted in predictions]
    return errors + [event.double().mean().item() for event in events]


def means(name: str, seeds: int) -> np.ndarray:
    """Return the means of `measure`, with our two errors over the stock GP's."""
    chain = CHAINS[name]()
    noise_free = replace(chain, links=[replace(a, noise=None) for a in chain.links])
    test, rows = sample(noise_free, TEST_POINTS, TEST_SEED), []
    for seed in range(seeds):
        torch.manual_seed(seed)
        rows.append(measure(sample(chain, RUNS_PER_VARIABLE * chain.dim, seed), test))
    ours, plain, stock, *shares = np.mean(rows, 0)
    return np.array([ours / stock, plain / stock, *shares])


def row(label: str, table: Sequence[np.ndarray]) -> dict:
    errors, shares = np.hsplit(np.array(table), [2])
    cells = [f"{statistics.geometric_mean(column):.2f}" for column in errors.T]
    cells += [f"{share:.1%}" for share in shares.mean(0)[:2]]
    cells += [f"{share:.0%}" for share in shares.mean(0)[2:]]
    names = "error", "with no transform", "chance to improve", "share that do"
    names += "in the 50% interval", "in the 95%"
    return {"problem": label} | dict(zip(names, cells, strict=True))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds, rows = parser.parse_args(arguments).seeds, []
    torch.set_num_threads(1)
    for kind, names in {"seen": SEEN, "unseen": UNSEEN}.items():
        # The stock GP's fits warn now and then, which is not what is measured here.
        with warnings.catch_warnings(action="ignore"):
            table = {name: means(name, seeds) for name in names}
        rows += [row(name, [values]) for name, values in table.items()]
        rows.append(row(f"**mean, {kind}**", list(table.values())))
    records.report("accuracy", rows)


if __name__ == "__main__":
    main()
