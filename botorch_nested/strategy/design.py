"""Space-filling designs in the unit cube."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc


def maximin_latin_hypercube(n: int, d: int, seed: int = 0) -> np.ndarray:
    """Return an `n x d` Latin hypercube whose closest points have been pushed apart.

    One of the closest pair swaps a coordinate with another point, for as long as that
    widens the smallest distance. Swaps keep one point in each of the n slices.
    """
    rng = np.random.default_rng(seed)
    points = qmc.LatinHypercube(d, rng=rng).random(n)
    if d == 1:
        # Swaps change nothing here; even spacing is the maximin design.
        return (rng.permutation(n)[:, None] + rng.random()) / n
    distances = cdist(points, points)
    np.fill_diagonal(distances, np.inf)
    closest = int(distances.argmin())
    for _ in range(min(40 * n, 4000) if n > 2 else 0):
        rows = [divmod(closest, n)[rng.integers(2)], int(rng.integers(n))]
        column = rng.integers(d)
        points[rows, column] = points[rows[::-1], column]
        moved = cdist(points[rows], points)
        moved[[0, 1], rows] = np.inf
        if moved.min() > distances.flat[closest]:
            distances[rows], distances[:, rows] = moved, moved.T
            closest = int(distances.argmin())
        else:
            points[rows, column] = points[rows[::-1], column]
    return points


def farthest(pool: np.ndarray, taken: np.ndarray) -> int:
    """Return the row of `pool` that is farthest from every row of `taken`."""
    return int(cdist(pool, taken).min(-1).argmax()) if len(taken) else 0
