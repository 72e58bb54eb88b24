"""Compare predictions: with one GP and dgpsi, across kernels, and for Gaussianity."""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from benchmarks import records
from benchmarks.problems import PROBLEMS
from botorch_nested import KrigingModel, NestedModel, fit_nested_model, gaussianity_test
from botorch_nested.numerics.gp.kernels import KERNELS
from botorch_nested.test_functions import NestedTestFunction

PAPER_PROBLEMS = ("smooth1d", "spike1d", "camel4d", "fuselage")
PUBLISHED = {"kernel": "gauss", "trend": "constant", "transform": None}
TEST_POINTS, Z95 = 200, 1.959964

# The mean, and the two ends of the 95% interval, at each test point.
Prediction = tuple[np.ndarray, np.ndarray, np.ndarray]


def fitted(function: NestedTestFunction, X: Tensor, **options: str) -> NestedModel:
    model = NestedModel(
        X, *function.run(X), function.inner_dims, bounds=function.bounds, **options
    )
    return fit_nested_model(model)


def nested(
    function: NestedTestFunction, X: Tensor, test_X: Tensor, **options: str
) -> Prediction:
    posterior = fitted(function, X, **options).posterior(test_X)
    low, high = posterior.quantile(X.new_tensor([0.025, 0.975]))[..., 0].numpy()
    return posterior.mean[:, 0].numpy(), low, high


def one_gp(
    function: NestedTestFunction, X: Tensor, test_X: Tensor, **options: str
) -> Prediction:
    model = KrigingModel(X, function(X)[:, None], function.bounds, **options).fit()
    posterior = model.posterior(test_X)
    return _gaussian(posterior.mean.numpy(), posterior.variance.numpy())


def linked_gp(function: NestedTestFunction, X: Tensor, test_X: Tensor) -> Prediction:
    """dgpsi's linked GP with Matern 5/2 kernels, on scaled inputs and outputs."""
    import dgpsi

    def emulator(inputs: np.ndarray, output: np.ndarray, fed: int) -> object:
        k = inputs.shape[1]
        wiring = {
            "input_dim": np.arange(fed),
            "connect": np.arange(fed, k) if fed < k else None,
        }
        kernel = dgpsi.kernel(np.ones(k), name="matern2.5", scale_est=True, **wiring)
        gp = dgpsi.gp(inputs, output[:, None], kernel)
        gp.train()
        return dgpsi.container(gp.export(), local_input_idx=np.arange(fed))

    (low, high), d = function.bounds, len(function.inner_dims)
    U, test_U = (((x - low) / (high - low)).numpy() for x in (X, test_X))
    H, Y = (table.numpy() for table in function.run(X))
    H, y = (H - H.mean(0)) / H.std(0), (Y[:, 0] - Y.mean()) / Y.std()
    first = [emulator(U[:, :d], h, d) for h in H.T]
    system = dgpsi.lgp([first, [emulator(np.hstack([H, U[:, d:]]), y, H.shape[1])]])
    (mean,), (variance,) = system.predict(
        [test_U[:, :d], [test_U[:, d:] if d < U.shape[1] else None]]
    )
    return _gaussian(Y.mean() + Y.std() * mean, Y.var() * variance)


def _gaussian(mean: np.ndarray, variance: np.ndarray) -> Prediction:
    margin = Z95 * np.sqrt(np.abs(variance))
    return mean.ravel(), (mean - margin).ravel(), (mean + margin).ravel()


def score(predict: Callable[..., Prediction], name: str, seeds: int) -> dict:
    """Average over designs. The assembly takes the paper's 70/30 split of its start."""
    problem, function, results = PROBLEMS[name], PROBLEMS[name].make(), []
    for seed in range(seeds):
        X, test_X = (
            problem.start(seed),
            replace(problem, n_init=TEST_POINTS).start(1000 + seed),
        )
        if name == "fuselage":
            X, test_X = X[:70], X[70:]
        truth, began = function(test_X).numpy(), time.process_time()
        mean, low, high = predict(function, X, test_X)
        elapsed, error = (
            time.process_time() - began,
            np.sqrt(np.mean((mean - truth) ** 2)),
        )
        covered = np.mean((low <= truth) & (truth <= high))
        results.append(
            [error / truth.std(), np.mean(high - low) / truth.std(), elapsed, covered]
        )
    error, width, elapsed, _ = np.median(results, 0)
    return {
        "error": error,
        "coverage": np.mean(results, 0)[-1],
        "width": width,
        "seconds": elapsed,
    }


def emulators(seeds: int) -> list[dict]:
    models = {"nested": nested, "dgpsi": linked_gp, "one GP": one_gp}
    names = (*PAPER_PROBLEMS, "mixer5d", "oscillator4d")
    return [
        {"problem": n, "model": m, **score(f, n, seeds)}
        for n in names
        for m, f in models.items()
    ]


def predictions(seeds: int) -> list[dict]:
    """The paper's own comparisons: its Gaussian kernel, and then its other four."""
    cases = [(name, "gauss") for name in PAPER_PROBLEMS] + [
        ("smooth1d", k) for k in KERNELS[1:]
    ]
    rows = []
    for name, kernel in cases:
        options = PUBLISHED | {"kernel": kernel}
        ours, theirs = (
            score(partial(f, **options), name, seeds) for f in (nested, one_gp)
        )
        rows.append({"problem": name, "kernel": kernel})
        for key in ("error", "width"):
            rows[-1] |= {f"nested {key}": ours[key], f"one-GP {key}": theirs[key]}
    return rows


def gaussianity(seeds: int) -> list[dict]:
    rows = []
    for name in PAPER_PROBLEMS:
        problem = PROBLEMS[name]
        models = (
            fitted(problem.make(), problem.start(seed), **PUBLISHED)
            for seed in range(seeds)
        )
        verdicts = [gaussianity_test(model) for model in models]
        share = np.mean([verdict.is_gaussian for verdict in verdicts])
        explained = np.median([verdict.explained for verdict in verdicts])
        rows.append(
            {
                "problem": name,
                "folds": verdicts[0].folds,
                "median Q²": explained,
                "share Gaussian": share,
            }
        )
    return rows


def main(arguments: Sequence[str] | None = None) -> None:
    parts = {
        "emulators": (emulators, 10),
        "predictions": (predictions, 10),
        "gaussianity": (gaussianity, 50),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", choices=parts, help="emulators needs: pip install dgpsi"
    )
    name = parser.parse_args(arguments).part
    torch.set_num_threads(1)
    measure, seeds = parts[name]
    records.report(name, measure(seeds))


if __name__ == "__main__":
    main()
