"""Time a step and a tell as h grows into a field, each size in a fresh process."""

import argparse
import statistics
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch

from benchmarks import records
from benchmarks.scale import peak_gigabytes
from botorch_nested import Cheap, Misfit, NestedOptimizer

D, RUNS, STEPS = 6, 100, 5
OUTERS = ("learned", "Cheap", "Misfit")
WIDTHS = (10, 1000, 10_000)
STORED_RUNS, STORED_WIDTH = 300, 2000


def curve(X: np.ndarray, p: int) -> np.ndarray:
    """Map `... x 6` points to a damped wave on a slope, at p times."""
    a, b, c, d, e, f = np.moveaxis(X[..., None], -2, 0)
    t = np.linspace(0, 1, p)
    return (1 + a) * np.exp(-2 * b * t) * np.cos((3 + 4 * c) * t + d) + e * t + f * t**3


def measure(case: tuple[str, int]) -> dict:
    """Take a global step and then local ones, and return their mean seconds."""
    torch.set_num_threads(1)
    kind, p = case
    target = curve(np.linspace(0.3, 0.7, D), p)

    def misfit(h: np.ndarray, _: object = None) -> np.ndarray:
        return np.square(h - target).sum(-1)

    outer = {"learned": None, "Cheap": Cheap(misfit), "Misfit": Misfit(target)}[kind]
    optimizer = NestedOptimizer([(0, 1)] * D, outer=outer, n_init=RUNS)
    X, seconds = np.random.default_rng(0).random((RUNS, D)), []
    for _ in range(STEPS):
        optimizer.tell(X, curve(X, p), misfit(curve(X, p)))
        began = time.process_time()
        X = optimizer.ask().numpy()
        seconds.append(time.process_time() - began)
    mean = statistics.fmean(seconds)
    return {"outer stage": kind, "p": p, "seconds": mean, "peak GB": peak_gigabytes()}


def tell_seconds() -> float:
    """Return the median wall time of a tell into a large study on disk."""
    X, seconds = np.random.default_rng(0).random((STORED_RUNS + STEPS, D)), []
    H = curve(X, STORED_WIDTH)
    with tempfile.TemporaryDirectory() as folder:
        optimizer = NestedOptimizer([(0, 1)] * D, path=Path(folder) / "study.json")
        optimizer.tell(X[STEPS:], H[STEPS:], H[STEPS:, 0])
        for x, h in zip(X[:STEPS], H, strict=False):
            began = time.perf_counter()
            optimizer.tell(x, h, h[0])
            seconds.append(time.perf_counter() - began)
    return statistics.median(seconds)


def main(arguments: Sequence[str] | None = None) -> None:
    argparse.ArgumentParser(description=__doc__).parse_args(arguments)
    cases = [(kind, p) for kind in OUTERS for p in WIDTHS]
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        measured = dict(zip(cases, pool.map(measure, cases), strict=True))
    narrow, wide, widest = WIDTHS
    rows = [
        {
            "outer stage": kind,
            "seconds at p = 10": measured[kind, narrow]["seconds"],
            "times that at 1,000": measured[kind, wide]["seconds"]
            / measured[kind, narrow]["seconds"],
            "at 10,000": measured[kind, widest]["seconds"]
            / measured[kind, narrow]["seconds"],
            "peak GB at 10,000": measured[kind, widest]["peak GB"],
        }
        for kind in OUTERS
    ]
    records.report("wide", rows)
    records.report("tell", [{"seconds for a tell": tell_seconds()}])


if __name__ == "__main__":
    main()
