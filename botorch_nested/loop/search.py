"""Maximises an acquisition from many starts, for `R` stacked problems at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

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


def raw_samples(box: Tensor, anchors: Tensor, seeds: Sequence[int]) -> Tensor:
    """Return `N x R x d` points: spread over `R x 2 x d` boxes, then near anchors.

    Late in a search the peaks beside the `R x k x d` best runs are too narrow for an
    even sample to find, so the distances from them span several orders of magnitude.
    """
    d, stack = box.shape[-1], []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        spread = qmc.Sobol(d, rng=rng).random(SPREAD_SAMPLES)
        scales = 10 ** rng.uniform(-4, -0.5, (NEARBY_SAMPLES, 1))
        stack.append(
            np.concatenate([spread, scales * rng.normal(size=(NEARBY_SAMPLES, d))])
        )
    low, high = box.unbind(-2)
    draws = torch.from_numpy(np.stack(stack, 1)).to(box) * (high - low)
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
    """Maximise from `N x R x d` starts, each within its own limits; return the values too.

    This is BFGS with a trust radius in place of a line search, so that every start
    makes one trial in each batched evaluation and none waits for another. Near an
    optimum, line searches spend most of their trials on rounding noise.
    """

    def evaluate(
        points: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        (rows,) = wanted.reshape(starts.shape[:2]).any(-1).nonzero()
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
        gradients[~np.isfinite(gradients)] = 0
        return values.ravel(), gradients.reshape(points.shape)

    def flat(table: Tensor) -> np.ndarray:
        return table.detach().reshape(-1, table.shape[-1]).cpu().double().numpy()

    x, lower, upper = (flat(t.expand_as(starts)).copy() for t in (starts, low, high))
    active, fresh = np.ones(len(x), bool), np.ones(len(x), bool)
    value, gradient = evaluate(x, active)
    identity = np.eye(x.shape[-1])
    radius = 0.05 * np.linalg.norm(np.minimum(upper - lower, 1), axis=-1) + 1e-300
    curvature = (np.linalg.norm(gradient, axis=-1) / radius + 1e-12)[
        :, None, None
    ] * identity
    for count in range(MAX_EVALUATIONS):
        if count in SURVIVORS:
            ranks = (-value).reshape(starts.shape[:2]).argsort(0).argsort(0)
            active &= ranks.ravel() < SURVIVORS[count]
        free = np.where(gradient > 0, x < upper, x > lower)
        system = np.where(free[:, None] & free[..., None], curvature, 0)
        ridge = 1e-12 * np.abs(curvature).max((1, 2))[:, None] + ~free
        step = np.linalg.solve(
            system + ridge[..., None] * identity, (gradient * free)[..., None]
        )[..., 0]
        length = np.linalg.norm(step, axis=-1) + 1e-300
        step *= np.minimum(1, radius / length)[:, None]
        active &= (step * gradient).sum(-1) > VALUE_TOLERANCE
        if not active.any():
            break
        trial = np.clip(x + step * active[:, None], lower, upper)
        new_value, new_gradient = evaluate(trial, active)
        step, change = trial - x, gradient - new_gradient
        better = active & (new_value > value)
        length, slope = np.linalg.norm(step, axis=-1), (step * gradient).sum(-1)
        # After a miss, go to the top of the parabola through what is known.
        drop = np.fmax(value + slope - new_value, np.abs(slope) + 1e-300)
        shrunk = length * np.clip(0.5 * slope / drop, 0.1, 0.5)
        radius = np.where(better, np.maximum(radius, 3 * length), shrunk)
        bend = (step * change).sum(-1)
        rescale = fresh & better & (bend > 0)
        curvature[rescale] = (bend[rescale] / length[rescale] ** 2)[
            :, None, None
        ] * identity
        fresh &= ~rescale
        curvature[better] = _bfgs(curvature[better], step[better], change[better])
        x[better], value[better] = trial[better], new_value[better]
        gradient[better] = new_gradient[better]
    points, values = (torch.from_numpy(t).to(starts) for t in (x, value))
    return points.view(starts.shape), values.view(starts.shape[:-1])


def _bfgs(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Update `b x d x d` curvatures, with Powell's damping to keep them positive."""
    expected = (curvature @ step[..., None])[..., 0]
    predicted = (step * expected).sum(-1, keepdims=True) + 1e-300
    found = (step * change).sum(-1, keepdims=True)
    weight = 0.8 * predicted / np.maximum(predicted - found, 0.8 * predicted)
    change = weight * change + (1 - weight) * expected
    gain = change / np.sqrt(
        np.maximum((step * change).sum(-1, keepdims=True), 0.1 * predicted)
    )
    loss = expected / np.sqrt(predicted)
    return curvature + gain[:, None] * gain[..., None] - loss[:, None] * loss[..., None]
