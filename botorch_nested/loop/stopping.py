"""Whether a study has reached its target, or run out of patience or time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nested.loop.best import best_runs
from botorch_nested.study.data import StudyData

# A gain below this share of all that was gained before it is no reason to go on.
NEGLIGIBLE_GAIN = 1e-6


class Stop(NamedTuple):
    """Why a study ends: a word for programs, and a sentence for people."""

    reason: str
    message: str


def due_stop(
    data: StudyData, seconds: float = 0.0, counts_told: bool = False
) -> Stop | None:
    """Return why no more runs are to start, if so.

    Runs that were only told do not try the patience, unless `counts_told`: a table or
    a host tells all of its runs.
    """
    settings = data.settings
    if settings.target is not None and _has_reached(data, settings.target):
        shown = ", ".join(f"{value:g}" for value in settings.target)
        return Stop("target", f"The target of {shown} is reached.")
    if settings.patience and _misses(data, counts_told) >= settings.patience:
        return Stop("patience", f"The last {settings.patience} runs gained nothing.")
    if settings.max_seconds is not None and seconds >= settings.max_seconds:
        return Stop("max_seconds", f"The {settings.max_seconds:g} seconds are up.")
    return None


def _has_reached(data: StudyData, target: list[float]) -> bool:
    """Whether one feasible run is as good as the target in every objective."""
    goal = data.settings.signs * target
    is_met = (data.losses[data.feasible] <= goal).all(-1)
    if is_met.any() and data.is_noisy:
        # A run may only have been lucky, so the model has to agree.
        is_met &= (goal >= best_runs(data).losses).all(-1)
        is_met &= data.done.sum() >= data.settings.n_init
    return bool(is_met.any())


def _misses(data: StudyData, counts_told: bool) -> int:
    """Count the guided runs that have ended since the last one that gained anything."""
    settings, losses = data.settings, data.losses
    violation = np.full(len(losses), np.inf)
    violation[data.ranking] = data.violation[data.ranking]
    first_counted = max(settings.n_init, settings.revised_after)
    least_violation, misses = np.inf, 0
    gains: list[int] = []
    for row, run in enumerate(data.runs):
        if violation[row] == 0 and _adds_to(losses[gains], losses[row]):
            gains.append(row)
            least_violation, misses = 0, 0
        elif violation[row] < least_violation:
            least_violation, misses = violation[row], 0
        elif run.status in ("done", "failed") and row >= first_counted:
            misses += counts_told or run.origin != "told"
    return misses


def _adds_to(earlier: np.ndarray, losses: np.ndarray) -> bool:
    """Whether a run beats each of `k x objectives` earlier ones in some objective."""
    if not len(earlier):
        return True
    least = NEGLIGIBLE_GAIN * np.ptp(earlier, 0)
    return bool((losses < earlier - least).any(-1).all())
