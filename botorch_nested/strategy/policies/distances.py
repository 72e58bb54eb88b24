"""How far runs are from one another, for the size of a trust region."""

from __future__ import annotations

import numpy as np

from botorch_nested.study.data import StudyData


def has_other_category(data: StudyData, row: int) -> np.ndarray:
    """Mark the `n` runs whose simulators read other categories than at one run."""
    settings = data.settings
    categories = data.U[:, settings.space.unordered & ~settings.free_columns]
    return (categories != categories[row]).any(-1)


def distances(data: StudyData, row: int) -> np.ndarray:
    """Return the `n` radii at which a box around one run reaches each of them.

    Free and categorical inputs do not count, nor the fidelity, nor a discrete
    variable's first step.
    """
    settings = data.settings
    gaps = np.abs(data.U - data.U[row]) - discrete_steps(data, row)
    counted = ~(settings.free_columns | settings.space.unordered)
    counted &= ~settings.space.is_fidelity
    return gaps[:, counted].max(-1, initial=0)


def separations(data: StudyData, row: int) -> np.ndarray:
    """`distances`, but a run of another category or fidelity is a cube's width away."""
    return np.maximum(
        distances(data, row), has_other_category(data, row) | data.is_lower
    )


def discrete_steps(data: StudyData, row: int) -> np.ndarray:
    """Return the `d` lengths of a step from a run; 0 for continuous variables."""
    space, x = data.settings.space, data.X[row]
    sides = np.tile(x, (2, 1))
    for column in np.flatnonzero(space.discrete).tolist():
        sides[:, column] = space.levels[column].moved(x[column], np.array([-1, 1]))
    return np.abs(space.to_unit(sides) - data.U[row]).max(0)


def kth_smallest(values: np.ndarray, k: int) -> float:
    """Return the k-th smallest value, or the largest if there are fewer."""
    return float(np.sort(values)[:k][-1])
