"""Which kind of step comes next: the design, a gap to fill, local or global."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from botorch_nested.strategy.design import farthest, maximin_latin_hypercube
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.evidence import Evidence

_design = lru_cache(maxsize=64)(maximin_latin_hypercube)


class SearchExhaustedError(RuntimeError):
    """Every candidate, or every combination of the integers, has been run."""


def design_point(evidence: Evidence) -> np.ndarray | None:
    """Return the next point of the initial design, if it has one left."""
    settings, space, n = evidence.settings, evidence.settings.space, len(evidence.runs)
    if n >= settings.n_init:
        return None
    design = _design(settings.n_init, space.dim, settings.seed)
    if (candidates := evidence.open_candidates) is not None:
        distances = cdist(design[n, None], space.to_unit(candidates))
        return candidates[distances.argmin()] if len(candidates) else None
    X = space.from_unit(np.roll(design, -n, 0))
    return next(iter(X[evidence.is_new(space.to_unit(X))]), None)


def model_can_guide(evidence: Evidence) -> bool:
    """Whether enough is known for a model to say more than "spread out"."""
    objective, candidates = evidence.objective[evidence.done], evidence.open_candidates
    if len(evidence.runs) < evidence.settings.n_init or len(objective) < 2:
        return False
    flat = np.ptp(objective) <= 1e-14 * np.abs(objective).max() and len(
        evidence.feasible
    )
    mostly_pending = evidence.having("pending").sum() > 3 * len(objective)
    exhausted = candidates is not None and not len(candidates)
    return not (flat or mostly_pending or exhausted) and evidence.trends_fit()


def largest_gap(evidence: Evidence) -> np.ndarray:
    """Return a point far from every run."""
    space, X, n = evidence.settings.space, evidence.open_candidates, len(evidence.runs)
    if X is None:
        sobol = qmc.Sobol(
            space.dim, rng=np.random.default_rng([evidence.settings.seed, n])
        )
        X = space.from_unit(sobol.random_base2(int(np.log2(512 + 16 * n))))
    elif not len(X):
        raise SearchExhaustedError("Every candidate has been run. Add more to go on.")
    U = space.to_unit(X)
    row = farthest(U, evidence.U)
    if not evidence.is_new(U[row, None])[0]:
        raise SearchExhaustedError("Every point has been run. Widen the bounds.")
    return X[row]


def local_is_due(evidence: Evidence, tuning: Tuning) -> bool:
    """Alternate with global steps, follow up large gains, back off after misses."""
    settings, runs, ranked = evidence.settings, evidence.runs, evidence.feasible
    refinable = not settings.is_noisy and settings.candidates is None and len(ranked)
    if settings.acquisition != "auto" or not refinable or not tuning.local_steps:
        return False
    # Paused runs do not count, so a step lasts until it has finished a run.
    count = len(runs) - evidence.having("paused").sum() - settings.n_init
    if len(ranked) > 1 and ranked[0] == len(runs) - 1 and count % 4:
        values = evidence.objective[ranked]
        gain = abs(values[1] - values[0])
        if gain > tuning.global_margin * abs(values.mean() - values[0]):
            return True
    misses = sum(run.status in ("done", "failed") for run in runs[ranked[0] + 1 :])
    steps_between_local_ones = 2 ** min(1 + misses // tuning.patience, 3)
    return count % steps_between_local_ones == 1
