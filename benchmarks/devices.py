"""Time a default step on the CPU and on a GPU, and count its reads from the device.

A read hands a value to Python, and so makes the host wait for a GPU's queue. The count
needs no GPU: it is that of the calls that would read on one.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from benchmarks import records
from benchmarks.problems import Problem, Wide
from benchmarks.speed import SIZES, told
from botorch_nested import NestedOptimizer

ALL_SIZES = SIZES | {"d15-p5-n1000": Problem(Wide, 1000, 1)}
_CONVERSIONS = {"item", "tolist", "numpy", "equal", "allclose", "__array__"}
_CONVERSIONS |= {"__bool__", "__int__", "__float__", "__index__"}
# The size of these results depends on the values.
_SELECTIONS = {"nonzero", "argwhere", "unique", "masked_select"}
# These look at an error flag. So does `cholesky_inverse`, which we call only on a CPU.
_SOLVERS = {"cholesky_solve", "linalg_cholesky", "linalg_solve", "linalg_inv"}
_SOLVERS |= {"linalg_svd", "linalg_eigh", "linalg_lstsq"}


class HostReads(TorchFunctionMode):
    """Counts the reads in a `with` block."""

    count = 0

    def __torch_function__(
        self, function: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name in ("__getitem__", "__setitem__"):
            indices = args[1] if isinstance(args[1], tuple) else args[1:2]
            self.count += sum(map(_is_read, indices))
        else:
            self.count += name in _CONVERSIONS | _SELECTIONS | _SOLVERS
        return function(*args, **(kwargs or {}))


def _is_read(index: Any) -> bool:
    return isinstance(index, Tensor) and (index.dtype == torch.bool or not index.dim())


def optimizer_for(size: str, seed: int, device: str) -> NestedOptimizer:
    problem = ALL_SIZES[size]
    return told(problem.make().to(device), problem.start(seed).to(device))


def reads_by_kind(size: str, seeds: int, steps: int = 3) -> dict[str, list[int]]:
    """Return the reads of the first few steps after each design, by kind of step."""
    function, reads = ALL_SIZES[size].make(), {}
    for seed in range(seeds):
        optimizer = optimizer_for(size, seed, "cpu")
        for _ in range(steps):
            with HostReads() as counter:
                x = optimizer.ask()
            kind = optimizer.runs[-1].origin.partition(",")[0]
            reads.setdefault(kind, []).append(counter.count)
            optimizer.tell(x, *function.run(x))
    return reads


def seconds_a_step(size: str, seeds: int, device: str) -> float:
    """Return the median wall time, after one step that warms the device up."""
    times = []
    for seed in (0, *range(seeds)):
        optimizer = optimizer_for(size, seed, device)
        began = time.perf_counter()
        optimizer.ask().cpu()  # The copy waits for the device.
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--sizes", nargs="+", choices=ALL_SIZES, default=list(ALL_SIZES)
    )
    options = parser.parse_args(arguments)
    has_gpu = torch.cuda.is_available()
    print(records.environment("cuda" if has_gpu else "cpu")["hardware"], end="\n\n")
    rows = []
    for size in options.sizes:
        reads = reads_by_kind(size, options.seeds)
        row = {
            f"reads, {kind}": _spread(reads.get(kind)) for kind in ("global", "local")
        }
        if has_gpu:
            cpu, gpu = (seconds_a_step(size, options.seeds, d) for d in ("cpu", "cuda"))
            row["CPU / GPU"] = cpu / gpu
        rows.append({"size": size} | row)
    records.report("devices", rows)


def _spread(counts: list[int] | None) -> str:
    if not counts:
        return ""
    return f"{statistics.median(counts):.0f} (at most {max(counts)})"


if __name__ == "__main__":
    main()
