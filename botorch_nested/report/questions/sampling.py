"""The designs over which Sobol indices are averaged.

The indices need independent inputs, which input constraints prevent. So the inputs are
drawn freely, and a design that breaks a constraint is moved to the nearest allowed one.
The indices are those of that move and the model together, and never rest on a forbidden
design.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import qmc

from botorch_nested.known import Cheap
from botorch_nested.posteriors.shared import WIDE
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import percent
from botorch_nested.study.constraints.repair import nearest_allowed
from botorch_nested.study.constraints.sampling import some_points

MOST_POINTS, FEWEST_POINTS = 4096, 256
# Limits on the work in one pass over the inputs, and on the calls of plain Python.
_MOST_PRODUCTS, _MOST_CALLS, _MOST_VALUES = 2e8, 3e4, 4e6
# A move to an allowed design is a small optimisation.
_MOST_MOVES = 1e4


class Factor(NamedTuple):
    """A variable that can change, and the `columns` that constraints move with it."""

    name: str
    column: int
    columns: list[int]


class Sample:
    """Designs that are spread evenly over the values that the variables can take.

    Attributes:
        A: `n x d` allowed unit points.
        B: As many others, independent of them.
        factors: The variables that are not fixed.
    """

    def __init__(self, subject: Subject) -> None:
        self._settings = subject.settings
        self._space = space = subject.settings.space
        self._constraints = constraints = subject.settings.input_constraints
        points = qmc.Sobol(2 * space.dim, rng=0).random(_affordable_size(subject))
        self._drawn = [space.evenly(half) for half in np.hsplit(points, 2)]
        self.A, self.B = (self._with_gaps_filled(self._allowed(X)) for X in self._drawn)
        _, group = connected_components(constraints.reads.T @ constraints.reads)
        self.factors = [
            Factor(name, column, np.flatnonzero(group == group[column]).tolist())
            for column, name in enumerate(space.names)
            if not space.fixed[column]
        ]
        self._crossed: dict[int, np.ndarray] = {}

    def crossed(self, factor: Factor) -> np.ndarray:
        """Return A with one variable drawn anew, as it was for B."""
        column, (first, second) = factor.column, self._drawn
        is_new = np.arange(first.shape[1]) == column
        if not self._constraints.columns[column]:
            return np.where(is_new, self.B, self.A)
        if column not in self._crossed:
            moved = self._allowed(np.where(is_new, second, first))
            is_moved = np.isin(range(len(is_new)), factor.columns) & ~np.isnan(moved)
            self._crossed[column] = np.where(is_moved, moved, self.A)
        return self._crossed[column]

    @property
    def notes(self) -> list[str]:
        notes = []
        if share := 1 - self._constraints.allows(self._drawn[0]).mean():
            notes.append(
                f"Of the designs drawn from the ranges, {percent(share)} break an "
                "input constraint, and each was moved to the nearest allowed one. So "
                "an input's index includes the changes that it forces on other inputs."
            )
        if self._settings.candidates is not None:
            notes.append("The indices cover the whole ranges, not only the candidates.")
        return notes

    def _allowed(self, X: np.ndarray) -> np.ndarray:
        """Map `n x d` points to allowed unit points, or NaN where none is found."""
        space, constraints, X = self._space, self._constraints, X.copy()
        if (is_broken := ~constraints.allows(X)).any():
            X[is_broken] = nearest_allowed(
                constraints, X[is_broken], space.low, space.high
            )
        return space.to_unit(X)

    def _with_gaps_filled(self, U: np.ndarray) -> np.ndarray:
        """Put other allowed points in the place of those that were not found."""
        if (is_lost := np.isnan(U).any(-1)).any():
            if not len(found := U[~is_lost]):
                found = self._space.to_unit(some_points(self._constraints))
            U[is_lost] = np.resize(found, U[is_lost].shape)
        return U


def _affordable_size(subject: Subject) -> int:
    data, settings = subject.data, subject.settings
    passes = settings.space.dim + 2
    widths = [table.shape[-1] for table in data.outputs.values()]
    # Wide stages share a few kernels.
    products = len(data.runs) * sum(min(width, WIDE) for width in widths)
    size = min(_MOST_PRODUCTS / passes / products, _MOST_VALUES / sum(widths))
    functions = [stage.function for stage in settings.stages]
    if any(isinstance(f, Cheap) and not f.vectorized for f in functions):
        size = min(size, _MOST_CALLS / passes / 3)
    if settings.input_constraints:
        size = min(size, _MOST_MOVES / (settings.input_constraints.columns.sum() + 2))
    return int(2 ** np.floor(np.log2(np.clip(size, FEWEST_POINTS, MOST_POINTS))))
