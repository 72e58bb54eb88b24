"""Time the same budget on one worker and on four, with a simulator that sleeps."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from benchmarks import records
from benchmarks.interrupts import uninterrupted
from botorch_nested import minimize
from botorch_nested.test_functions import Camel4D

SLEEP, START, BUDGET = 3.0, 16, 40


def main() -> None:
    torch.set_num_threads(1)
    function, rows = Camel4D(), []
    inner, outer = function.simulators.values()

    def slow_inner(x: np.ndarray) -> np.ndarray:
        time.sleep(SLEEP)
        return inner(x)

    for workers in (1, 4):
        began = time.monotonic()
        with uninterrupted(), ThreadPoolExecutor(workers) as pool:
            result = minimize(
                slow_inner, outer, function.bounds, BUDGET, n_init=START, executor=pool
            )
        rows.append({"workers": workers, "seconds": time.monotonic() - began})
        rows[-1]["times sooner"] = rows[0]["seconds"] / rows[-1]["seconds"]
        rows[-1]["log10 gap"] = np.log10(
            max(result.fun - function.optimal_value, 1e-12)
        )
    records.report("parallel", rows)


if __name__ == "__main__":
    main()
