"""The designs over which Sobol indices are averaged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from botorch_nested.known import Cheap
from botorch_nested.report.subject import Subject

MOST_POINTS, FEWEST_POINTS = 4096, 256
# Limits on the work in one pass over the inputs, and on the calls of plain Python.
_MOST_PRODUCTS, _MOST_CALLS, _MOST_VALUES = 2e8, 3e4, 4e6


class Factor(NamedTuple):
    """A variable, or several that can only be varied together."""

    name: str
    columns: list[int]


class Sample(NamedTuple):
    """Two independent sets of `n x d` unit points, and what may be swapped in them."""

    A: np.ndarray
    B: np.ndarray
    factors: list[Factor]
    notes: list[str]

    def crossed(self, factor: Factor) -> np.ndarray:
        """Return A with one factor's values from B."""
        points = self.A.copy()
        points[:, factor.columns] = self.B[:, factor.columns]
        return points


def draw_sample(subject: Subject) -> Sample:
    """Spread designs evenly over the values that the variables can take."""
    space = subject.settings.space
    points = qmc.Sobol(2 * space.dim, rng=0).random(_affordable_size(subject))
    A, B = (space.snap(half) for half in np.hsplit(points, 2))
    factors = [Factor(name, [column]) for column, name in enumerate(space.names)]
    notes = []
    if subject.settings.candidates is not None:
        notes.append("The indices cover the whole ranges, and not only the candidates.")
    return Sample(A, B, factors, notes)


def _affordable_size(subject: Subject) -> int:
    evidence, settings = subject.evidence, subject.settings
    passes = settings.space.dim + 2
    widths = [table.shape[-1] for table in evidence.outputs.values()]
    # Wide stages share a few kernels.
    products = len(evidence.runs) * sum(min(width, 12) for width in widths)
    size = min(_MOST_PRODUCTS / passes / products, _MOST_VALUES / sum(widths))
    functions = [stage.function for stage in settings.stages]
    if any(isinstance(f, Cheap) and not f.vectorized for f in functions):
        size = min(size, _MOST_CALLS / passes / 3)
    return int(2 ** np.floor(np.log2(np.clip(size, FEWEST_POINTS, MOST_POINTS))))
