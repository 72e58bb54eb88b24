"""All the input constraints of a study, as one system of m rows."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.stats import qmc

from botorch_nested.moved import with_new_names
from botorch_nested.study.constraints.forms import Formula, Function, Linear
from botorch_nested.study.space import COARSEST, Space, last_digit

InputConstraint = Linear | Formula | Function

# The excess that is only rounding error, as a share of the size of a row's terms.
_ROUNDING = {"==": 1e-13, "<=": 1e-14, "<": -1e-12}
_DIFFERENCE = 1e-7


class InputConstraints:
    """Constraints on `n x d` points in the user's units. False if there are none.

    Args:
        space: The variables.
        constraints: The parsed constraints.
        stated: The same as a study file holds them.

    Attributes:
        weights: The `l x d` weights of the linear rows, which come first.
        bounds: Their `l` right-hand sides.
        texts: What to call each of the `m` rows.
        reads: The `m x d` mask of the variables that each depends on.
        is_equality: The `m` mask of equalities, all of which are linear.
    """

    def __init__(
        self,
        space: Space,
        constraints: Sequence[InputConstraint] = (),
        stated: Sequence[Any] = (),
    ) -> None:
        self.space, self.items, self.stated = space, list(constraints), list(stated)
        linear = [c for c in constraints if isinstance(c, Linear)]
        self.nonlinear = [c for c in constraints if not isinstance(c, Linear)]
        self.weights = np.reshape([c.weights for c in linear], (-1, space.dim))
        self.bounds = np.array([c.bound for c in linear])
        rows = [(c.text, c.sense, c.weights != 0) for c in linear]
        for c in self.nonlinear:
            rows += [(c.text, sense, c.reads(space.dim)) for sense in c.senses]
        self.texts, self.senses = [row[0] for row in rows], [row[1] for row in rows]
        self.reads = np.array([row[2] for row in rows], bool).reshape(-1, space.dim)
        self.is_equality = np.array([sense == "==" for sense in self.senses], bool)
        self._rounding = np.array([_ROUNDING[sense] for sense in self.senses])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_new_names(state, rules="items", curved="nonlinear"))

    def __bool__(self) -> bool:
        return bool(self.texts)

    @property
    def columns(self) -> np.ndarray:
        """The `d` mask of the variables that any constraint reads."""
        return np.asarray(self.reads.any(0))

    @property
    def equalities(self) -> np.ndarray:
        """The `e x d` weights of the equalities."""
        return self.weights[self.is_equality[: len(self.weights)]]

    def subset(self, texts: Collection[str]) -> InputConstraints:
        """Return the constraints that have one of these `texts`."""
        return InputConstraints(self.space, [c for c in self.items if c.text in texts])

    def reading(self, columns: np.ndarray) -> InputConstraints:
        """Return the constraints that read any variable of a `d` mask."""
        return self.subset(list(compress(self.texts, self.reads @ columns)))

    def directions(self, columns: np.ndarray) -> np.ndarray:
        """Return a `d x k` basis of the moves that the equalities allow.

        Args:
            columns: The `d` mask of the variables that may move.
        """
        axes = np.diag(self.space.ranges)[:, columns]
        rows = self.equalities @ axes
        if not rows.any():
            return axes
        lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
        return axes @ null_space(rows / np.where(lengths > 0, lengths, 1))

    def measure(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `n x m` excesses of left over right, and their terms' sizes."""
        space = self.space
        largest = np.maximum(np.abs(space.low), np.abs(space.high))
        terms = np.where(space.log, np.abs(X), largest) @ np.abs(self.weights.T)
        excess, size = X @ self.weights.T - self.bounds, terms + np.abs(self.bounds)
        if not self.nonlinear:
            return excess, size
        left, right = self._nonlinear_sides(X)
        nonlinear_size = np.abs(left) + np.abs(right) + self._typical_sizes
        return np.hstack([excess, left - right]), np.hstack([size, nonlinear_size])

    def jacobian(self, X: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """Return the `n x m x d` Jacobian of the excesses.

        Args:
            X: `n x d` points.
            moving: The `n x d` mask of the coordinates to differentiate by. The others
                get 0.
        """
        linear, space = len(self.weights), self.space
        jacobian = np.zeros((len(X), *self.reads.shape))
        jacobian[:, :linear] = self.weights
        if self.nonlinear:
            steps = _DIFFERENCE * space.unit_lengths(X)
            steps = np.where(X + steps > space.high, -steps, steps)
            rows, columns = np.nonzero(moving & self.reads[linear:].any(0))
            shifts = steps[rows, columns, None]
            moved = X[rows] + shifts * np.eye(space.dim)[columns]
            excess = np.subtract(*self._nonlinear_sides(np.vstack([X, moved])))
            changes = excess[len(X) :] - excess[rows]
            jacobian[rows, linear:, columns] = changes / shifts
        return np.nan_to_num(jacobian) * moving[:, None]

    def broken(self, X: np.ndarray, slack: Any = 0.0) -> np.ndarray:
        """Return the `n x m` mask of the rows that points break.

        Args:
            X: `n x d` points.
            slack: The excess to tolerate, which broadcasts to `n x m`.
        """
        excess, size = self.measure(X)
        excess = np.where(self.is_equality, np.abs(excess), excess)
        return ~(excess <= self._rounding * size + slack)

    def allows(self, X: np.ndarray) -> np.ndarray:
        """Mark the points that may be run."""
        return np.asarray(~self.broken(X).any(-1))

    def broken_as_written(self, X: np.ndarray) -> np.ndarray:
        """`broken` for points that someone may have rounded before telling them.

        That is to six digits. For equalities it is to as few as the point has, since
        three shares of 0.333 mean a third each.
        """
        broken = self.broken(X)
        if len(rows := np.flatnonzero(broken.any(-1))):
            space, X = self.space, X[rows]
            is_continuous = ~(space.discrete | space.fixed)
            jacobian = np.abs(self.jacobian(X, np.broadcast_to(is_continuous, X.shape)))
            # The digits that a point was written with show in its longest number.
            places = np.where(X == 0, np.inf, [last_digit(x) for x in X])
            read = self.reads & is_continuous
            finest = np.where(read, places[:, None], np.inf).min(-1, keepdims=True)
            coarse = np.minimum(finest / 2, COARSEST * space.ranges)
            coarse *= self.is_equality[:, None] & np.isfinite(finest)
            slack = (jacobian * np.maximum(space.rounding(X)[:, None], coarse)).sum(-1)
            broken[rows] = self.broken(X, slack)
        return broken

    def admits(self, X: np.ndarray) -> np.ndarray:
        """Mark the runs that meet the bounds and the constraints, up to rounding."""
        inside = self.space.contains(X)
        if self:
            inside[inside] = ~self.broken_as_written(X[inside]).any(-1)
        return inside

    def why_disallowed(self, x: np.ndarray) -> str | None:
        """Say why the study would not run a `d` point, if it would not."""
        space = self.space
        if not (taken := space.takes(x)).all():
            name, value = space.names[taken.argmin()], x[taken.argmin()]
            shown = space.decode(name, value)
            return f"has {name} = {shown!r}, which is outside the bounds"
        if self and (broken := self.broken_as_written(x[None])[0]).any():
            return f"breaks the constraint {self.texts[broken.argmax()]}"
        return None

    def _nonlinear_sides(self, X: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            sides = np.concatenate([c.sides(X) for c in self.nonlinear], -1)
        return np.where(np.isfinite(sides), sides, np.nan)

    @cached_property
    def _typical_sizes(self) -> np.ndarray:
        """A small size for each nonlinear row's terms, for where both sides are 0."""
        sides = self._nonlinear_sides(probes(self.space, 16))
        sizes = np.ma.masked_invalid(np.abs(sides).sum(0))
        return 1e-2 * np.ma.filled(np.ma.median(sizes, 0), 1.0)


def probes(space: Space, count: int) -> np.ndarray:
    """Return `count x d` points that cover the bounds, and are the same every time."""
    return space.evenly(qmc.Sobol(space.dim, rng=0).random(count))
