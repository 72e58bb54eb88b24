"""Rebuilds a study from runs that something else keeps: a table, Ax or Optuna."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from botorch_nested.loop.optimizer import NestedOptimizer


class Record(NamedTuple):
    """One run. Without `y` it is pending, unless it failed."""

    x: Sequence[float]
    h: Any = None
    y: Any = None
    failed: bool = False


def replay(optimizer: NestedOptimizer, records: Sequence[Record]) -> NestedOptimizer:
    """Tell an optimizer every record, and return it."""
    # Pending runs go last, so that no other run is taken for their result.
    for x, h, y, failed in sorted(records, key=lambda r: r.y is None and not r.failed):
        if failed:
            optimizer.fail([x], "it is marked as failed", h)
            continue
        if y is None:
            optimizer.add_pending([x])
        if y is not None or h is not None:
            optimizer.tell([x], h, y)
    return optimizer
