"""Rebuilds a study from runs that something else keeps: a table, Ax or Optuna."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.study.outputs import read_run
from botorch_nested.study.runs import usable


class Record(NamedTuple):
    """One run. Without `y` it is pending, unless it failed.

    `noise` maps stages to the variances of their outputs, with NaN where not known.
    """

    x: Sequence[float]
    h: Any = None
    y: Any = None
    failed: bool = False
    noise: Mapping[str, Sequence[float]] | None = None

    @property
    def is_pending(self) -> bool:
        return self.y is None and not self.failed

    @property
    def is_done(self) -> bool:
        if self.failed or self.y is None:
            return False
        return all(usable(read_run("A result", v).values) for v in (self.h, self.y))


def replay(optimizer: NestedOptimizer, records: Sequence[Record]) -> NestedOptimizer:
    """Tell an optimizer every record, and return it.

    Args:
        optimizer: A new one, without runs.
        records: All the runs that are kept elsewhere.
    """
    succeeded = {tuple(record.x) for record in records if record.is_done}
    if not succeeded:
        return _spread_out(optimizer, records)
    # Pending runs go last, so that no other run is taken for their result.
    for record in sorted(records, key=lambda record: record.is_pending):
        x, h, y, failed, noise = record
        has_failed = not (record.is_done or record.is_pending)
        if has_failed and tuple(x) in succeeded:  # It was retried.
            continue
        # With a place of its own, a result cannot pass for that of a close neighbour.
        optimizer.add_pending([x])
        if failed:
            optimizer.fail([x], "it is marked as failed", h)
        elif y is not None or h is not None:
            optimizer.tell([x], h, y, noise=noise)
    return optimizer


def _spread_out(
    optimizer: NestedOptimizer, records: Sequence[Record]
) -> NestedOptimizer:
    """Enter the points alone, since without a success only their positions matter.

    Told as failures, they would make every later call raise, even once the simulator
    is fixed, because a table, Ax or Optuna keeps them for good.
    """
    failures = sum(not record.is_pending for record in records)
    if failures >= max(optimizer._settings.n_init, 2):
        warnings.warn(
            f"All {failures} runs so far have failed, so the next one only fills a "
            "gap. Fix the simulator or the bounds.",
            stacklevel=2,
        )
    if records:
        optimizer.add_pending([record.x for record in records])
    return optimizer
