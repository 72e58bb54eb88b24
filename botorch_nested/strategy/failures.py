"""Learns where runs fail, from the labels alone: no output is invented for them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.analytic import bounded_log
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.strategy.step import Step, stack


class FailureBarrier:
    """A log barrier around the region where runs are expected to fail.

    A mere probability would not do: improvement is never disproved where runs fail, so
    it soon outweighs any factor.
    """

    def __init__(self, steps: Sequence[Step]) -> None:
        self.predictor, self.safe_label = None, steps[0].tuning.safe_label
        if steps[0].evidence.having("failed").any():
            U, labels = stack(steps, _labelled).tensor_split([-1], -1)
            model = KrigingModel(U, labels, kernel="exp", trend="constant", noise=1e-6)
            self.predictor = model.fit().predictor

    def __call__(self, U: Tensor, score: Tensor) -> Tensor:
        """Lower the `N x R` scores of `N x R x d` unit points."""
        if self.predictor is None:
            return score
        label = self.predictor.moments(U.unsqueeze(-2), fused=True)[0][..., 0, 0]
        room = label - self.safe_label
        barrier = 2 * room.clamp(1e-30, 1 - self.safe_label).log()
        # Bounded, so that even a hopeless score beats any point behind the barrier.
        return torch.where(room > 0, bounded_log(score) + barrier, 1e16 * (room - 1))


def _labelled(step: Step) -> np.ndarray:
    evidence = step.evidence
    ended = evidence.done | evidence.having("failed")
    return np.column_stack([evidence.U, 2.0 * evidence.done - 1])[ended]
