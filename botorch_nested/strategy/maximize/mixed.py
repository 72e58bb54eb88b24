"""Ranks the points of a domain by a smooth score.

Ordered variables are climbed as if they were continuous, then rounded and held while
the others settle. The best points then try their neighbours, other labels included.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.search import (
    NEARBY_RESTARTS,
    SPREAD_SAMPLES,
    climb,
    raw_samples,
)
from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.maximize.sqp import ascent_within
from botorch_nested.strategy.step import Step
from botorch_nested.study.constraints.domain import placed
from botorch_nested.study.constraints.sampling import every_point, some_points


def samples(step: Step, every: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return allowed `n x d` points across a step's box, and those near its best runs.

    `every` thins them out.
    """
    domain, space = step.domain, step.data.settings.space
    rng = np.random.default_rng(step.seed)
    box, anchors = (
        torch.from_numpy(step.box[None]),
        torch.from_numpy(step.anchors[None]),
    )
    raw = raw_samples(box, anchors, [step.seed])[:, 0].numpy()
    spread = domain.scattered(raw[:SPREAD_SAMPLES:every], rng)
    nearby = domain.scattered(raw[SPREAD_SAMPLES::every], rng, keep=step.anchors[0])
    spread, nearby = (placed(domain.settle(U)) for U in (spread, nearby))
    if not len(spread) and not step.is_local:
        spread = space.to_unit(some_points(domain.constraints)[:SPREAD_SAMPLES])
    return spread, nearby


def ranked_mixed_points(acquisition: Acquisition) -> Tensor:
    """Return allowed `N x 1 x d` unit points, best first."""
    return acquisition.settings.space.tensor(_ranked(acquisition)).unsqueeze(1)


def _ranked(acquisition: Acquisition) -> np.ndarray:
    step, space = acquisition.step, acquisition.settings.space
    domain, tuning = step.domain, step.tuning
    if (listed := every_point(domain.constraints)) is not None:
        U = space.to_unit(listed)
        U = U[step.contains(U, slack=1e-12).all(-1)]
        if len(U) <= tuning.most_scored:
            return _best_first(acquisition, U)
    spread, nearby = (
        _best_first(acquisition, U, screening=True) for U in samples(step)
    )
    starts = np.vstack([spread[: tuning.mixed_starts], nearby[:NEARBY_RESTARTS]])
    peaks = placed(domain.settle(_climbed(acquisition, starts, held=space.unordered)))
    if (space.discrete & ~space.unordered).any():
        peaks = _climbed(acquisition, peaks, held=space.discrete)
    peaks = _best_first(acquisition, np.vstack([peaks, starts]))
    if space.discrete.any() and len(peaks):
        peaks = _with_neighbours(acquisition, peaks)
    return np.vstack([peaks, spread, nearby])


def _with_neighbours(acquisition: Acquisition, peaks: np.ndarray) -> np.ndarray:
    """Add the best point's neighbours to `n x d` ranked ones, while one gains."""
    step, discrete = acquisition.step, acquisition.settings.space.discrete
    rng = np.random.default_rng(step.seed)
    for _ in range(step.tuning.neighbour_rounds):
        leader = peaks[0]
        neighbours = _best_first(acquisition, step.domain.neighbours(leader, rng))
        tried = _climbed(
            acquisition, neighbours[: step.tuning.neighbour_starts], discrete
        )
        peaks = _best_first(acquisition, placed(np.vstack([peaks, tried, neighbours])))
        if np.array_equal(peaks[0, discrete], leader[discrete]):
            break
    return peaks


def _best_first(
    acquisition: Acquisition, U: np.ndarray, screening: bool = False
) -> np.ndarray:
    if not len(U):
        return U
    scores = acquisition.in_chunks(
        acquisition.settings.space.tensor(U).unsqueeze(1), screening
    )
    return U[np.argsort(-scores[:, 0].cpu().numpy(), kind="stable")]


def _climbed(acquisition: Acquisition, U: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Climb from allowed `n x d` points, keeping the coordinates of a mask."""
    domain = acquisition.step.domain
    limits = domain.tightened(domain.holding(U, held))
    if not (limits[0] < limits[1]).any():
        return U
    tables: list[Tensor] = [domain.space.tensor(t).unsqueeze(1) for t in (U, *limits)]
    peaks, _ = climb(lambda X, _: acquisition(X), *tables, method=ascent_within(domain))
    return peaks[:, 0].cpu().double().numpy()
