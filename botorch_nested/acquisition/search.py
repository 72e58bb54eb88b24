"""Maximises an acquisition from many starts, for `R` stacked problems at once."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_nested.numerics.gp.precision import plain_precision
from botorch_nested.numerics.solvers.ascent import Ascent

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


def raw_samples(
    box: Tensor,
    anchors: Tensor,
    seeds: Sequence[int],
    spread: int = SPREAD_SAMPLES,
    nearby: int = NEARBY_SAMPLES,
) -> Tensor:
    """Return `N x R x d` points: spread over `R x 2 x d` boxes, then near anchors.

    Late in a search the peaks beside the `R x k x d` best runs are too narrow for an
    even sample to find, so the distances from them span several orders of magnitude.
    """
    d, tables = box.shape[-1], []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        even = qmc.Sobol(d, rng=rng).random_base2((spread - 1).bit_length())[:spread]
        scales = 10 ** rng.uniform(-4, -0.5, (nearby, 1))
        tables.append(np.concatenate([even, scales * rng.normal(size=(nearby, d))]))
    low, high = box.unbind(-2)
    draws = torch.from_numpy(np.stack(tables, 1)).to(box) * (high - low)
    turn = torch.arange(nearby, device=box.device)
    # Every other one is beside the very best run.
    centres = anchors.transpose(0, 1)[(turn % 2) * (turn // 2 % anchors.shape[1])]
    origins = torch.cat([low.expand(spread, -1, -1), centres])
    return (origins + draws).clamp(low, high)


def usual_restarts(d: int) -> int:
    """Return how many starts to refine in `d` dimensions."""
    return min(8 + 2 * d, MAX_RESTARTS)


def best_starts(
    raw: Tensor,
    values: Tensor,
    restarts: int | None = None,
    spread: int = SPREAD_SAMPLES,
) -> Tensor:
    """Pick the best of both parts of `raw_samples`, given their `N x R` values."""
    restarts = restarts or usual_restarts(raw.shape[-1])
    nearby = min(NEARBY_RESTARTS, restarts // 2, len(raw) - spread)
    of_spread = values[:spread].topk(restarts - nearby, 0).indices
    of_nearby = values[spread:].topk(nearby, 0).indices + spread
    return raw.take_along_dim(torch.cat([of_spread, of_nearby]).unsqueeze(-1), 0)


def climb(
    score: Score,
    starts: Tensor,
    low: Tensor,
    high: Tensor,
    *,
    evaluations: int = MAX_EVALUATIONS,
    deadline: float = math.inf,
    method: Callable[..., Ascent] = Ascent,
) -> tuple[Tensor, Tensor]:
    """Maximise from `N x R x d` starts within limits; also return the `N x R` values.

    Every start makes one trial in each batched evaluation, and the worse ones are
    dropped as the search goes on. `deadline` is a time of `time.monotonic`.
    """

    def evaluate(
        points: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(wanted.reshape(starts.shape[:2]).any(-1))
        X = torch.from_numpy(points.reshape(starts.shape)[rows])
        X = X.to(starts).requires_grad_()
        with torch.enable_grad(), plain_precision():
            scores = score(X, rows)
            (gradient,) = torch.autograd.grad(scores.sum(), X)
        values, gradients = np.zeros(starts.shape[:2]), np.zeros(starts.shape)
        both = torch.cat([scores.detach().unsqueeze(-1), gradient], -1).cpu().numpy()
        values[rows], gradients[rows] = both[..., 0], both[..., 1:]
        gradients[~(np.abs(gradients) < 1e100)] = 0
        return values.ravel(), gradients.reshape(points.shape)

    tables = torch.stack([t.expand_as(starts) for t in (starts, low, high)])
    x, lower, upper = tables.flatten(1, 2).cpu().double().numpy()
    ascent = method(x, *evaluate(x, np.ones(len(x), bool)), lower, upper)
    for count in range(evaluations):
        if count in SURVIVORS:
            ranks = (-ascent.value).reshape(starts.shape[:2]).argsort(0).argsort(0)
            ascent.active &= ranks.ravel() < SURVIVORS[count]
        trial = ascent.propose(VALUE_TOLERANCE)
        if not ascent.active.any() or time.monotonic() > deadline:
            break
        ascent.update(trial, *evaluate(trial, ascent.active))
    points, values = (torch.from_numpy(t).to(starts) for t in (ascent.x, ascent.value))
    return points.view(starts.shape), values.view(starts.shape[:-1])
