"""Maximises an acquisition from many starts, for `R` stacked problems at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_nested.numerics.ascent import Ascent
from botorch_nested.strategy.scoring import Scorer
from botorch_nested.strategy.step import stack

# Scores `k x R x d` points, which are the given k rows of the starts.
Score = Callable[[Tensor, np.ndarray], Tensor]

SPREAD_SAMPLES = 256
NEARBY_SAMPLES = 128
MAX_RESTARTS = 32
MAX_EVALUATIONS = 50
NEARBY_RESTARTS = 4
# After each of these numbers of evaluations, only so many starts go on.
SURVIVORS = {4: 16, 9: 8, 18: 4, 26: 2}
VALUE_TOLERANCE = 1e-3


def ranked_points(scorer: Scorer) -> Tensor:
    """Return `N x R x d` unit points: the peaks, best first, and then the samples."""
    steps, space = scorer.surrogate.steps, scorer.settings.space
    box, anchors = stack(steps, lambda t: t.box), stack(steps, lambda t: t.anchors)
    low, high = box.unbind(-2)

    def score(U: Tensor, _: np.ndarray) -> Tensor:
        return scorer(U)

    def snapped(U: Tensor) -> Tensor:
        return space.tensor(space.snap(U.cpu().numpy())) if space.integer.any() else U

    def best_first(U: Tensor, scores: Tensor) -> Tensor:
        order = scores.argsort(dim=0, descending=True, stable=True)
        return U.take_along_dim(order.unsqueeze(-1), 0)

    raw = snapped(raw_samples(box, anchors, [step.seed for step in steps]))
    screened = scorer.in_chunks(raw, screening=True)
    peaks, values = climb(score, best_starts(raw, screened), low, high)
    if space.integer.any():
        # Round the integers, hold them, and let the other variables settle.
        peaks, held = snapped(peaks), space.tensor(space.integer).bool()
        limits = peaks.where(held, low), peaks.where(held, high)
        peaks, values = climb(score, peaks, *limits)
    return torch.cat([best_first(peaks, values), best_first(raw, screened)])


def raw_samples(box: Tensor, anchors: Tensor, seeds: Sequence[int]) -> Tensor:
    """Return `N x R x d` points: spread over `R x 2 x d` boxes, then near anchors.

    Late in a search the peaks beside the `R x k x d` best runs are too narrow for an
    even sample to find, so the distances from them span several orders of magnitude.
    """
    d, tables = box.shape[-1], []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        spread = qmc.Sobol(d, rng=rng).random(SPREAD_SAMPLES)
        scales = 10 ** rng.uniform(-4, -0.5, (NEARBY_SAMPLES, 1))
        tables.append(
            np.concatenate([spread, scales * rng.normal(size=(NEARBY_SAMPLES, d))])
        )
    low, high = box.unbind(-2)
    draws = torch.from_numpy(np.stack(tables, 1)).to(box) * (high - low)
    turn = torch.arange(NEARBY_SAMPLES, device=box.device)
    # Every other one is beside the very best run.
    centres = anchors.transpose(0, 1)[(turn % 2) * (turn // 2 % anchors.shape[1])]
    origins = torch.cat([low.expand(SPREAD_SAMPLES, -1, -1), centres])
    return (origins + draws).clamp(low, high)


def best_starts(raw: Tensor, values: Tensor) -> Tensor:
    """Pick the best of both parts of `raw_samples`, given their `N x R` values."""
    restarts = min(8 + 2 * raw.shape[-1], MAX_RESTARTS)
    spread, nearby = values.split([SPREAD_SAMPLES, NEARBY_SAMPLES])
    rows = torch.cat(
        [
            spread.topk(restarts - NEARBY_RESTARTS, 0).indices,
            nearby.topk(NEARBY_RESTARTS, 0).indices + SPREAD_SAMPLES,
        ]
    )
    return raw.take_along_dim(rows.unsqueeze(-1), 0)


def climb(
    score: Score, starts: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """Maximise from `N x R x d` starts within limits; also return the `N x R` values.

    Every start makes one trial in each batched evaluation, and the worse ones are
    dropped as the search goes on.
    """

    def evaluate(
        points: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(wanted.reshape(starts.shape[:2]).any(-1))
        X = (
            torch.from_numpy(points.reshape(starts.shape)[rows])
            .to(starts)
            .requires_grad_()
        )
        with torch.enable_grad():
            scores = score(X, rows)
            (slopes,) = torch.autograd.grad(scores.sum(), X)
        values, gradients = np.zeros(starts.shape[:2]), np.zeros(starts.shape)
        values[rows], gradients[rows] = (
            scores.detach().cpu().numpy(),
            slopes.cpu().numpy(),
        )
        gradients[~(np.abs(gradients) < 1e100)] = 0
        return values.ravel(), gradients.reshape(points.shape)

    x, lower, upper = (
        t.expand_as(starts).flatten(0, 1).cpu().double().numpy().copy()
        for t in (starts, low, high)
    )
    ascent = Ascent(x, *evaluate(x, np.ones(len(x), bool)), lower, upper)
    for count in range(MAX_EVALUATIONS):
        if count in SURVIVORS:
            ranks = (-ascent.value).reshape(starts.shape[:2]).argsort(0).argsort(0)
            ascent.active &= ranks.ravel() < SURVIVORS[count]
        trial = ascent.propose(VALUE_TOLERANCE)
        if not ascent.active.any():
            break
        ascent.update(trial, *evaluate(trial, ascent.active))
    points, values = (torch.from_numpy(t).to(starts) for t in (ascent.x, ascent.value))
    return points.view(starts.shape), values.view(starts.shape[:-1])
