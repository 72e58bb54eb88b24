"""Maximises a score that has a gradient, from many starts in one batch."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from torch import Tensor

from botorch_nested.acquisition.search import climb
from botorch_nested.numerics.solvers.ascent import Ascent
from botorch_nested.strategy.maximize.sqp import ConstrainedAscent
from botorch_nested.study.constraints.domain import Domain


class SmoothSolver:
    """Bounded BFGS; under input constraints, sequential quadratic programming.

    Args:
        score: Maps `N x R x d` unit points, and whether to screen, to `N x R` values.
        domain: The allowed points.
    """

    neighbour_starts = 6

    def __init__(self, score: Callable[[Tensor, bool], Tensor], domain: Domain) -> None:
        self.score, self.space = score, domain.space
        self.method = (
            partial(ConstrainedAscent, domain) if domain.constraints else Ascent
        )

    def best_first(self, U: np.ndarray, screening: bool = False) -> np.ndarray:
        scores = self.score(self._stacked(U), screening).cpu().numpy()
        order = np.argsort(-scores, 0, kind="stable").reshape(*U.shape[:-1], 1)
        return np.take_along_axis(U, order, 0)

    def refine(self, U: np.ndarray, limits: np.ndarray) -> np.ndarray:
        tables = map(self._stacked, (U, *limits))
        optima, _ = climb(
            lambda X, _: self.score(X, False), *tables, method=self.method
        )
        return optima.cpu().double().numpy().reshape(U.shape)

    def _stacked(self, U: np.ndarray) -> Tensor:
        return self.space.tensor(U.reshape(len(U), -1, self.space.dim))
