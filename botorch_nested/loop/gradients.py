"""The model's gradients at one run, with their errors by the jackknife."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.strategy.emulation import FOLDS, Emulation, Quantities
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.policies.distances import distances
from botorch_nested.strategy.policies.history import TrustRegion
from botorch_nested.strategy.policies.trust_region import local_step
from botorch_nested.strategy.step import Step
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData

# The Jacobian itself, one without each fold, and that of a second model.
ESTIMATES = FOLDS + 2
# Runs that spread this little in one direction, against the widest, show no gradient.
_FLAT = 0.1
# A Jacobian with this relative error needs no second opinion.
_ACCURATE = 1e-3
# That of one whose nearest runs leave out a direction is at least this. The folds
# cannot show it, since its scales were tuned on the few runs that have that direction.
_FROM_AFAR, _LEFT_OUT = 0.05, 1e-3


def jacobians(goal: Goal, row: int, read: Quantities) -> np.ndarray | None:
    """Return `ESTIMATES x q x d` Jacobians on the unit cube; None with too few runs.

    The first is the one to use. The root of the others' summed squared differences
    from it is about its error.

    Args:
        goal: The study's goal.
        row: The run at which to differentiate.
        read: Maps all stages' `n x m` medians to the `n x q` quantities.
    """
    data, tuning = goal.data, Tuning()
    if data.whole.sum() <= goal.settings.dimension or not data.trends_fit():
        return None
    whole = goal.step(tuning)
    region = TrustRegion(row, tuning.smallest_radius, misses=0)
    step = whole if data.is_noisy else _spanning_step(whole, region)
    found = [_differences(step, row, read)]
    nearest = step.shared[distances(data, row)[step.shared].argsort()]
    is_close = _is_spanning(
        data, row, nearest[: 2 * (goal.settings.dimension + 1)], _LEFT_OUT
    )
    errors = [max(_error(found[0]), 0 if is_close else _FROM_AFAR)]
    if errors[0] > _ACCURATE:
        # A few far runs may be all that shows one direction. A plain linear trend
        # through them then beats scales and lengthscales that were tuned on them.
        linear = replace(whole, stages=tuple(_with_linear_trends(whole)))
        with suppress(ValueError):  # Its categories may give it too many terms.
            found.append(_differences(linear, row, read))
            errors.append(_error(found[1]))
    best, other = found[np.argmin(errors)], found[np.argmax(errors)]
    # The folds share their hyperparameters. Only another model shows the error in
    # those, by as much as it differs beyond its own error.
    gap, slack = other[0] - best[0], 2 * np.linalg.norm(other - other[0], axis=0)
    return np.vstack([best, [best[0] + gap - gap.clip(-slack, slack)]])


def _differences(step: Step, row: int, read: Quantities) -> np.ndarray:
    surrogate, sizes = Surrogate([step]), 1e-4 * np.ptp(step.extent, 0)
    U = step.data.U[row] + np.vstack([np.diag(sizes), -np.diag(sizes)])
    emulations = (Emulation(surrogate, fold=fold) for fold in (None, *range(FOLDS)))
    tables = [read(emulation.medians(U)).T for emulation in emulations]
    above, below = np.split(np.array(tables), 2, -1)
    with np.errstate(invalid="ignore"):  # A known function may be infinite here.
        return (above - below) / (2 * sizes)


def _error(found: np.ndarray) -> float:
    """Return the relative error of the first of some Jacobians."""
    return float(np.linalg.norm(found[1:] - found[0]) / (np.linalg.norm(found[0]) or 1))


def _with_linear_trends(step: Step) -> Iterator[Stage]:
    for stage in step.stages:
        if stage.function is None and stage.trend in (None, "auto"):
            runs, inputs = step.training[stage.name].Z.shape
            transform = "log" if stage.transform == "log" else None
            if runs > inputs + 3:
                stage = replace(stage, trend="linear", transform=transform)
        yield stage


def _spanning_step(step: Step, region: TrustRegion) -> Step:
    """Return a local step whose runs differ in every direction, or else the widest.

    Beside an optimum on a bound, the nearest runs all lie on that bound.
    """
    data, settings, widening = step.data, step.data.settings, 1
    while True:
        local = local_step(step, widening, region)
        is_spanning = _is_spanning(data, region.centre, local.shared, _FLAT)
        if is_spanning or widening * settings.dimension > len(step.shared) / 4:
            return local
        widening *= 2


def _is_spanning(data: StudyData, centre: int, rows: np.ndarray, flat: float) -> bool:
    """Whether some runs differ from another in every direction."""
    settings, offsets = data.settings, data.U[rows] - data.U[centre]
    sizes = np.linalg.svd(offsets[:, ~settings.space.unordered], compute_uv=False)
    return bool((sizes[: settings.dimension] > flat * sizes[:1]).all())
