"""The unit points of a box that the variables and the input constraints allow."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import permutations

import numpy as np

from botorch_nested.study.constraints import repair
from botorch_nested.study.constraints.inputs import InputConstraints
from botorch_nested.study.space import Space

_MOST_NEIGHBOURS = 96


class Domain:
    """Points are `n x d` in the unit cube; those that cannot be placed become NaN.

    Args:
        space: The variables.
        constraints: The input constraints.
        box: The `2 x d` bounds; `2 x R x d` for stacked boxes of continuous variables.
        categories: The unit values that each categorical variable may take; by default
            all.
    """

    def __init__(
        self,
        space: Space,
        constraints: InputConstraints,
        box: np.ndarray,
        categories: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        self.space, self.constraints, self.box = space, constraints, box
        self.is_open = box[0] < box[1]
        self.categories = {
            column: categories[column] if categories else space.unit_levels(column)
            for column in np.flatnonzero(space.unordered & self.is_open).tolist()
        }

    def holding(self, U: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the `2 x n x d` bounds that hold some coordinates of points fixed.

        Args:
            U: `n x d` points.
            columns: The `d` or `n x d` mask of the coordinates to hold.
        """
        return np.array([np.where(columns, U, side) for side in self.box])

    def with_random_categories(
        self, U: np.ndarray, rng: np.random.Generator, keep: np.ndarray | None = None
    ) -> np.ndarray:
        """Return samples with their categorical variables drawn evenly at random.

        Args:
            U: `n x d` samples.
            rng: The source of randomness.
            keep: A `d` point, whose categories half of the samples get instead.
        """
        U = U.copy()
        for column, values in self.categories.items():
            U[:, column] = rng.permutation(np.resize(rng.permutation(values), len(U)))
            if keep is not None and keep[column] in values:
                U[rng.random(len(U)) < 0.5, column] = keep[column]
        return U

    def project(self, U: np.ndarray, bounds: np.ndarray | None = None) -> np.ndarray:
        """Move points to nearby allowed ones.

        Args:
            U: `... x d` points.
            bounds: `2 x ... x d` bounds for each; by default the box.
        """
        space, bounds = self.space, self.box if bounds is None else bounds
        X = np.where(space.unordered, space.from_unit(U), space.relaxed(U))
        tables = np.broadcast_arrays(X, *self._in_own_units(bounds))
        flat = (table.reshape(-1, space.dim) for table in tables)
        X = repair.nearest_allowed(self.constraints, *flat)
        U = space.to_unit(X).reshape(U.shape)
        # A share of a mixture that is left out is to be 0, and not 1e-17.
        return np.where(np.abs(U - U.round()) < 4e-15, U.round(), U)

    def project_relaxed(self, U: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """`project`, but with discrete variables left between their values."""
        low, high = self._in_own_units(bounds)
        X = repair.project(self.constraints, self.space.relaxed(U), low, high)
        return self.space.to_unit(X).clip(*bounds)

    def tightened(self, bounds: np.ndarray) -> np.ndarray:
        """Shrink `2 x ... x d` bounds to the first and last values between them."""
        tight = self.space.to_unit(self._in_own_units(bounds))
        return np.where(self.space.discrete, tight, bounds)

    def own_units(self, U: np.ndarray) -> np.ndarray:
        """Return `... x d` points in the user's units, with only categories rounded."""
        space = self.space
        exact = space.unordered | space.fixed
        return np.where(exact, space.from_unit(U), space.relaxed(U))

    def neighbours(
        self, point: np.ndarray, rng: np.random.Generator, held: np.ndarray
    ) -> np.ndarray:
        """Return allowed points that differ from one in a discrete variable.

        A neighbour has another category, or is 1, 2, 4, ... values away, or trades one
        value up for one down between two variables of the same constraint.

        Args:
            point: The `d` point.
            rng: Chooses among them, if there are too many.
            held: The `d` mask of the coordinates that must stay.
        """
        space, x = self.space, self.space.from_unit(point)
        changes = []
        for column, allowed in self.categories.items():
            is_offered = np.isin(space.unit_levels(column), allowed) & ~held[column]
            changes += [{column: v} for v in space.levels[column].all()[is_offered]]
        is_ordered = space.discrete & ~space.unordered & self.is_open & ~held
        ordered = np.flatnonzero(is_ordered).tolist()
        for column in ordered:
            levels = space.levels[column]
            strides = 2 ** np.arange(int(np.log2(levels.count)) + 1)
            values = np.unique(levels.moved(x[column], np.r_[strides, -strides]))
            changes += [{column: value} for value in values]
        is_coupled = self.constraints.reads.T @ self.constraints.reads
        changes += [
            {c: space.levels[c].moved(x[c], step) for c, step in ((up, 1), (down, -1))}
            for up, down in permutations(ordered, 2)
            if is_coupled[up, down]
        ]
        X = np.tile(x, (len(changes), 1))
        for row, change in zip(X, changes, strict=True):
            row[list(change)] = list(change.values())
        U, changed = np.where(X != x, space.to_unit(X), point), X != x
        is_inside = ((U >= self.box[0] - 1e-12) & (U <= self.box[1] + 1e-12)) | ~changed
        rows = np.flatnonzero(is_inside.all(-1) & changed.any(-1))
        rows = rng.permutation(rows)[:_MOST_NEIGHBOURS]
        bounds = self.holding(U[rows], changed[rows] | held)
        return distinct(self.project(U[rows], bounds))

    def _in_own_units(self, bounds: np.ndarray) -> np.ndarray:
        space = self.space
        sides = space.from_unit(bounds)
        for column in np.flatnonzero(space.discrete).tolist():
            levels, ends = space.levels[column], space.relaxed(bounds)[..., column]
            low, high = levels.index(ends)
            first, last = np.ceil(low - 1e-6), np.floor(high + 1e-6)
            # Bounds with no value between them keep the nearest.
            inner = levels.at(np.array([first, last]))
            sides[..., column] = np.where(first <= last, inner, sides[0, ..., column])
        return sides


def distinct(U: np.ndarray) -> np.ndarray:
    """Return the `N x ... x d` points that are not NaN, each once, in their order."""
    firsts = {point.tobytes(): point for point in U if not np.isnan(point).any()}
    return np.reshape(list(firsts.values()), (-1, *U.shape[1:]))
