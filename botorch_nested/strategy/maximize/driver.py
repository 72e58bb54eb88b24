"""Finds the best allowed points of a domain: sample, refine, round.

Discrete variables are refined as if they were continuous, then rounded and held while
the others are refined again. The best point then tries its neighbours, other categories
included.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from botorch_nested.study.constraints.domain import Domain, distinct

# So many of each group of samples are compared in full with the refined points.
_FINALISTS = 8
_MOST_NEIGHBOUR_ROUNDS = 12


class Solver(Protocol):
    """Compares and improves unit points: `N x d`, or `N x R x d` for stacked steps.

    Attributes:
        neighbour_starts: How many of the best point's neighbours are worth refining.
    """

    neighbour_starts: int

    def best_first(self, U: np.ndarray, screening: bool = False) -> np.ndarray:
        """Sort at least one point; roughly will do for `screening`."""

    def refine(self, U: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Improve each point within its own `2 x N x ... x d` limits."""


def maximize(
    solver: Solver,
    domain: Domain,
    samples: Sequence[tuple[np.ndarray, int]],
    seed: int = 0,
    held: np.ndarray | None = None,
) -> np.ndarray:
    """Return allowed unit points, best first: the optima, and then the samples.

    Args:
        solver: What is good, and how to get there.
        domain: The allowed points.
        samples: Groups of unit points, each with the number of its best to refine.
        seed: Picks among the neighbours, where there are many.
        held: The `d` mask of the coordinates that each sample is to keep.
    """
    space, rng = domain.space, np.random.default_rng(seed)
    held = np.zeros(space.dim, bool) if held is None else held
    allowed = [(_projected(domain, U, held), count) for U, count in samples]
    groups = [(solver.best_first(U, screening=True), k) for U, k in allowed if len(U)]
    if not groups:
        return samples[0][0][:0]
    starts = np.concatenate([U[:count] for U, count in groups])
    optima = refine(solver, domain, starts, held | space.unordered)
    if (space.discrete & ~space.unordered & ~held).any():
        optima = refine(solver, domain, optima, held | space.discrete)
    optima = _merged(solver, optima, *(U[: max(k, _FINALISTS)] for U, k in groups))
    for _ in range(_MOST_NEIGHBOUR_ROUNDS if (space.discrete & ~held).any() else 0):
        best = optima[0]
        if not len(neighbours := domain.neighbours(best, rng, held)):
            break
        starts = solver.best_first(neighbours, screening=True)[
            : solver.neighbour_starts
        ]
        refined = refine(solver, domain, starts, held | space.discrete)
        optima = _merged(solver, optima[:_FINALISTS], refined, starts)
        if np.array_equal(optima[0, space.discrete], best[space.discrete]):
            break
    return np.concatenate([optima, *(U for U, _ in groups)])


def refine(
    solver: Solver, domain: Domain, U: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Improve allowed points and round them, keeping the coordinates of a `d` mask."""
    limits = domain.tightened(domain.holding(U, held))
    if not (limits[0] < limits[1]).any():
        return U
    return _projected(domain, solver.refine(U, limits), held)


def _projected(domain: Domain, U: np.ndarray, held: np.ndarray) -> np.ndarray:
    return distinct(domain.project(U, domain.holding(U, held)))


def _merged(solver: Solver, *points: np.ndarray) -> np.ndarray:
    return solver.best_first(distinct(np.concatenate(points)))
