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
    Score,
    climb,
    raw_samples,
)
from botorch_nested.strategy.mixed.ascent import ascent_within
from botorch_nested.strategy.scoring import Scorer
from botorch_nested.strategy.step import Step
from botorch_nested.study.rules.domain import Domain, placed
from botorch_nested.study.rules.sampling import every_point, some_points


def samples(step: Step, every: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return allowed `n x d` points across a step's box, and those near its best runs.

    `every` thins them out.
    """
    domain, space = step.domain, step.evidence.settings.space
    rng = np.random.default_rng(step.seed)
    box, anchors = (
        torch.from_numpy(step.box[None]),
        torch.from_numpy(step.anchors[None]),
    )
    raw = raw_samples(box, anchors, [step.seed])[:, 0].numpy()
    spread = domain.scattered(raw[:SPREAD_SAMPLES:every], rng)
    nearby = domain.scattered(raw[SPREAD_SAMPLES::every], rng, keep=step.anchors[0])
    spread, nearby = (placed(domain.settle(U)) for U in (spread, nearby))
    if not len(spread) and not step.local:
        spread = space.to_unit(some_points(domain.rules)[:SPREAD_SAMPLES])
    return spread, nearby


def ranked_mixed_points(scorer: Scorer) -> Tensor:
    """Return allowed `N x 1 x d` unit points, best first."""
    return scorer.settings.space.tensor(_ranked(scorer)).unsqueeze(1)


def _ranked(scorer: Scorer) -> np.ndarray:
    step, space = scorer.surrogate.steps[0], scorer.settings.space
    domain, tuning = step.domain, step.tuning

    def scores_of(U: np.ndarray, screening: bool = False) -> np.ndarray:
        if not len(U):
            return np.empty(0)
        scores = scorer.in_chunks(space.tensor(U).unsqueeze(1), screening)
        return scores[:, 0].cpu().numpy()

    def best_first(U: np.ndarray, screening: bool = False) -> np.ndarray:
        return U[np.argsort(-scores_of(U, screening), kind="stable")]

    def polished(U: np.ndarray) -> np.ndarray:
        return climbed(domain, lambda X, _: scorer(X), U, held=space.discrete)

    if (listed := every_point(domain.rules)) is not None:
        U = space.to_unit(listed)
        if len(U := U[step.contains(U, slack=1e-12).all(-1)]) <= tuning.most_scored:
            return best_first(U)
    spread, nearby = (best_first(U, screening=True) for U in samples(step))
    starts = np.vstack([spread[: tuning.mixed_starts], nearby[:NEARBY_RESTARTS]])
    peaks = climbed(domain, lambda X, _: scorer(X), starts, held=space.unordered)
    peaks = placed(domain.settle(peaks))
    if (space.discrete & ~space.unordered).any():
        peaks = polished(peaks)
    peaks, rng = (
        best_first(np.vstack([peaks, starts])),
        np.random.default_rng(step.seed),
    )
    for _ in range(
        tuning.neighbour_rounds if space.discrete.any() and len(peaks) else 0
    ):
        leader = peaks[0]
        neighbours = best_first(domain.neighbours(leader, rng))
        tried = polished(neighbours[: tuning.neighbour_starts])
        peaks = best_first(placed(np.vstack([peaks, tried, neighbours])))
        if np.array_equal(peaks[0, space.discrete], leader[space.discrete]):
            break
    return np.vstack([peaks, spread, nearby])


def climbed(
    domain: Domain, score: Score, U: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Climb from allowed `n x d` points, keeping the coordinates of a mask."""
    limits = domain.tightened(domain.holding(U, held))
    if not (limits[0] < limits[1]).any():
        return U
    tables: list[Tensor] = [domain.space.tensor(t).unsqueeze(1) for t in (U, *limits)]
    peaks, _ = climb(score, *tables, method=ascent_within(domain))
    return peaks[:, 0].cpu().double().numpy()
