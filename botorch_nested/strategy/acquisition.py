"""What the acquisitions of all goals share: draws, constraints and pending runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.base import believe
from botorch_nested.acquisition.improvement import Improvement
from botorch_nested.known import Cheap
from botorch_nested.numerics.gaussian import log_mean_exp, safe_sqrt
from botorch_nested.numerics.mixture import GaussianMixture
from botorch_nested.posteriors.shared import WIDE
from botorch_nested.strategy.barrier import FailureBarrier
from botorch_nested.strategy.step import stack
from botorch_nested.strategy.surrogate import Surrogate

_CHUNK_VALUES = 2**21


def first_loss(losses: np.ndarray) -> np.ndarray:
    """Map `... x k` losses to the first."""
    return losses[..., 0]


def with_one_loss(
    measures: np.ndarray, count: int, scalarize: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Replace the first `count` of `... x k` measures by the one loss of a descent."""
    losses, others = np.split(measures, [count], -1)
    return np.concatenate([scalarize(losses)[..., None], others], -1)


class Acquisition:
    """Maps `N x R x d` unit points to `N x R` log-scale scores, for `R` stacked steps.

    By itself it gives the log probability of feasibility. A goal's subclass sets
    `improvement`, or overrides `log_utility` or `score`.

    Pending and failed runs are taken to come out as predicted (the kriging believer).
    That happens after the fit, and only removes the variance that would draw another
    run to them.

    Attributes:
        step: The first of the steps.
        pending: The `R x k x d` pending points in their boxes.
        spread: The `R` standard deviations of the observed first loss.
        readout: The signed objectives, and then the `c` constrained quantities.
        bounds: The `c` upper bounds of those.
        thresholds: 0 for each objective and then `bounds`, on `propagator`'s scale.
        nodes: The `S x K` normals behind the draws of the upstream stages.
        is_smooth: Whether the score has a gradient, and a learned last stage to smooth
            it. If not, the search descends on `scalarize`, one draw at a time.
        scalarize: Maps `... x objectives` signed objectives to one loss.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, steps = surrogate, surrogate.steps
        self.step = step = steps[0]
        self.settings, self.tuning = step.data.settings, step.tuning
        self.pending = stack(steps, lambda step: step.points("pending"))
        failed = stack(steps, lambda step: step.points("failed"))
        self.model = surrogate.model
        if self.pending.numel() or failed.numel():
            self.model = believe(self.model, torch.cat([self.pending, failed], -2))
        self.propagator = self.model.propagator(fused=True)
        self.values_per_draw = self.propagator.outputs
        self.readout = surrogate.readout
        self.bounds = step.data.modelled_bounds.tolist()
        self.spread = safe_sqrt(surrogate.observed_losses().var(-1))
        count = self.settings.objectives
        self.thresholds = self.spread.new_tensor([0] * count + self.bounds)
        self.nodes, self.screening_nodes = (
            step.deviation_scale * self.propagator.nodes(n, self.pending)
            for n in (self._node_count(), self.tuning.screening_nodes)
        )
        self.improvement = Improvement(
            best=None,
            is_learned=self.propagator.normals[-1] > 0,
            limits=self.thresholds[count:] if self.bounds else None,
            spread=self.spread[:, None, None],
            shrink=step.deviation_scale,
        )
        self.barrier = FailureBarrier(steps)
        self.scalarize: Callable[[np.ndarray], np.ndarray] = first_loss
        functions = [stage.function for stage in step.stages]
        has_cheap = any(isinstance(function, Cheap) for function in functions)
        self.is_smooth = not has_cheap and functions[-1] is None

    def __call__(self, U: Tensor, screening: bool = False) -> Tensor:
        """Score points behind the failure barrier; `screening` takes fewer draws."""
        return self.barrier(U, self.score(U, screening))

    def score(self, U: Tensor, screening: bool = False) -> Tensor:
        """Return the `N x R` logs of the mean utility over the upstream draws."""
        return log_mean_exp(self.terms(U, screening))

    def log_utility(self, mixture: GaussianMixture) -> Tensor:
        """Map `S x N x R x 1 x (objectives + c)` Gaussians to `S x N x R x 1 x 1`."""
        return self.improvement.terms(mixture)

    def terms(
        self,
        U: Tensor,
        screening: bool = False,
        given: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """Return the `S x N x R` log utilities given each upstream draw.

        Args:
            U: `N x R x d` unit points.
            screening: Whether to take fewer draws.
            given: By stage, outputs that are already known, or NaN.
        """
        nodes = self.screening_nodes if screening else self.nodes
        mixture = self.propagator.mixture(U.unsqueeze(-2), nodes, self.readout, given)
        return self.log_utility(mixture).flatten(2)

    def in_chunks(self, U: Tensor, screening: bool = False) -> Tensor:
        """Score many points, a few at a time if each draw is a whole field."""
        nodes = self.screening_nodes if screening else self.nodes
        size = min(_CHUNK_VALUES // (len(nodes) * self.values_per_draw), 2048)
        return torch.cat([self(chunk, screening) for chunk in U.split(max(size, 1))])

    def _node_count(self) -> int:
        nodes, upstream = self.tuning.nodes, self.propagator.normals[:-1]
        if max(self.model.widths) > WIDE:
            # Each draw is a whole curve, and its first few normals say nearly all.
            return nodes // 2 if self.step.is_local else nodes
        return nodes if sum(upstream) <= nodes // 2 else 2 * nodes
