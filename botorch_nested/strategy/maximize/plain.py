"""Ranks the points of a step's box, with the search that BoTorch users get too."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.search import best_starts, climb, raw_samples
from botorch_nested.strategy.acquisition import Acquisition
from botorch_nested.strategy.step import stack


def ranked_points(acquisition: Acquisition) -> Tensor:
    """Return `N x R x d` unit points: the peaks, best first, and then the samples."""
    steps, space = acquisition.surrogate.steps, acquisition.settings.space
    box, anchors = stack(steps, lambda t: t.box), stack(steps, lambda t: t.anchors)
    low, high = box.unbind(-2)

    def score(U: Tensor, _: np.ndarray) -> Tensor:
        return acquisition(U)

    def snapped(U: Tensor) -> Tensor:
        return space.tensor(space.snap(U.cpu().numpy())) if space.integer.any() else U

    def best_first(U: Tensor, scores: Tensor) -> Tensor:
        order = scores.argsort(dim=0, descending=True, stable=True)
        return U.take_along_dim(order.unsqueeze(-1), 0)

    raw = snapped(raw_samples(box, anchors, [step.seed for step in steps]))
    screened = acquisition.in_chunks(raw, screening=True)
    peaks, values = climb(score, best_starts(raw, screened), low, high)
    if space.integer.any():
        # Round the integers, hold them, and let the other variables settle.
        peaks, held = snapped(peaks), space.tensor(space.integer).bool()
        limits = peaks.where(held, low), peaks.where(held, high)
        peaks, values = climb(score, peaks, *limits)
    return torch.cat([best_first(peaks, values), best_first(raw, screened)])
