"""Scores unit points for one step: the full-form improvement, if feasible and safe."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.base import believe
from botorch_nested.acquisition.front import Front
from botorch_nested.acquisition.improvement import Improvement
from botorch_nested.acquisition.search import raw_samples
from botorch_nested.numerics.gaussian import log_mean_exp, safe_sqrt
from botorch_nested.posteriors.shared import WIDE
from botorch_nested.strategy.failures import Fence
from botorch_nested.strategy.paper import published_acquisition
from botorch_nested.strategy.step import ANCHORS, Step, stack
from botorch_nested.strategy.surrogate import Surrogate, likeliest_losses

_CHUNK_VALUES = 2**21
_PROSPECTS = 64


class Scorer:
    """Maps `N x R x d` unit points to `N x R` log-scale scores.

    Pending and failed runs are taken to come out as predicted. That happens after the
    fit, and only removes the uncertainty that would draw another run to them.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, steps = surrogate, surrogate.steps
        self.settings, self.local = steps[0].data.settings, steps[0].local
        self.model, self.tuning = surrogate.model, steps[0].tuning
        pending = stack(steps, lambda step: step.points("pending"))
        failed = stack(steps, lambda step: step.points("failed"))
        self.readout, self.limits = self._readout(pending)
        losses = surrogate.observed_losses()
        self.spread = safe_sqrt(losses.var(-1))
        self.objectives = self.settings.objectives
        self.front = self._front(pending) if self.objectives > 1 else None
        self.target = self._best_loss(pending) if self.objectives == 1 else None
        if self.target is not None and steps[0].margin:
            self.target = self.target - steps[0].margin * self.spread
        if pending.numel() or failed.numel():
            self.model = believe(self.model, torch.cat([pending, failed], -2))
        self.propagator, warp = self.model.propagator(fused=True), None
        if self.objectives == 1:
            self.propagator, warp = self.propagator.warped(self.readout)
        # What each quantity is to stay below, on the scale of `propagator`.
        self.thresholds = pending.new_tensor([0] * self.objectives + self.limits)
        if warp is not None:
            self.thresholds = warp.apply(self.thresholds)
            warp = warp.map(lambda part: part[..., :1])
        self.shrink = steps[0].shrink
        count = self._node_count()
        self.nodes, self.screening_nodes = (
            self.shrink * self.propagator.nodes(n, pending)
            for n in (count, self.tuning.screening_nodes)
        )
        self.improvement = Improvement(
            best=None if self.target is None else self.target[:, None, None],
            is_learned=self.propagator.normals[-1] > 0,
            limits=self.thresholds[..., self.objectives :] if self.limits else None,
            spread=self.spread[:, None, None],
            blur=self.tuning.blur,
            shrink=self.shrink,
            front=self.front,
            warp=warp,
        )
        self.fence = Fence(steps)
        self.published = None
        if (
            self.settings.acquisition not in ("auto", "full")
            and self.target is not None
        ):
            self.published = published_acquisition(surrogate, self.model, self.target)

    def __call__(self, U: Tensor, screening: bool = False) -> Tensor:
        if self.published is not None:
            return self.fence(U, self.published(U.unsqueeze(-2)))
        return self.fence(U, log_mean_exp(self.terms(U, screening)))

    def in_chunks(self, U: Tensor, screening: bool = False) -> Tensor:
        """Score many points, a few at a time if each draw is a whole field."""
        nodes = self.screening_nodes if screening else self.nodes
        cells = 0 if self.front is None else self.front.cells.size
        values = len(nodes) * (self.propagator.outputs + cells)
        size = min(_CHUNK_VALUES // values, 2048)
        return torch.cat([self(chunk, screening) for chunk in U.split(max(size, 1))])

    def terms(
        self,
        U: Tensor,
        screening: bool = False,
        given: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """Return the `S x N x R` log feasible improvements given each upstream draw."""
        nodes = self.screening_nodes if screening else self.nodes
        mixture = self.propagator.mixture(U.unsqueeze(-2), nodes, self.readout, given)
        return self.improvement.terms(mixture).flatten(2)

    def _node_count(self) -> int:
        nodes, upstream = self.tuning.nodes, self.propagator.normals[:-1]
        if max(self.model.widths) > WIDE:
            # Each draw is a whole curve, and its first few normals say nearly all.
            return nodes // 2 if self.local else nodes
        return nodes if sum(upstream) <= nodes // 2 else 2 * nodes

    def _readout(self, like: Tensor) -> tuple[Tensor, list[float]]:
        """Return weights for the losses, then for each quantity that has a limit."""
        column, limits = self.surrogate.column, []
        last, signs = self.model.stages[-1].name, self.settings.signs.tolist()
        picks = [(column(last, index), sign) for index, sign in enumerate(signs)]
        for constraint in self.settings.output_constraints:
            for sign, limit in zip((-1, 1), constraint.limits, strict=True):
                if math.isfinite(limit):
                    picks.append((column(constraint.stage, constraint.index), sign))
                    limits.append(sign * limit)
        readout = like.new_zeros(sum(self.model.widths), len(picks))
        for position, (row, weight) in enumerate(picks):
            readout[row, position] = weight
        return readout, limits

    def _best_loss(self, pending: Tensor) -> Tensor | None:
        """Return the `R` losses to improve on, or None while no run is feasible."""
        steps = self.surrogate.steps
        if not len(steps[0].data.feasible):
            return None if self.limits else self.surrogate.observed_losses().amax(-1)
        if steps[0].data.is_noisy or steps[0].may_be_noisy:
            # The best run may only have been lucky.
            best = (
                self._predict(stack(steps, _contenders))[..., 0]
                .nan_to_num(math.inf)
                .amin(-1)
            )
        else:
            y = stack(steps, lambda t: t.data.objective[t.ranking[:1]])
            best = self.settings.sign * y[:, 0]
        if pending.numel():
            predicted = self._predict(pending)
            allowed = (predicted[..., 1:] <= predicted.new_tensor(self.limits)).all(-1)
            best = best.minimum(predicted[..., 0].where(allowed, math.inf).amin(-1))
        return best

    def _front(self, pending: Tensor) -> Front | None:
        """Return the front to add to, or None while no run is feasible."""
        step = self.surrogate.steps[0]
        data = step.data
        if not len(rows := data.feasible):
            return None
        losses = data.losses[rows]
        if data.is_noisy:
            # Runs may be on the front only by luck.
            losses = likeliest_losses(data)
        if pending.numel():
            losses = np.vstack([losses, self._feasible_losses(pending)])
        if step.trusts_mean:
            return Front(losses, self.settings.loss_bounds)
        # Judged by the runs alone, a front that began narrow would stay so.
        tensor = self.settings.space.tensor
        box, anchors = tensor([step.box]), tensor([step.anchors])
        raw = raw_samples(box, anchors, [step.seed], _PROSPECTS, _PROSPECTS)
        samples = raw[:, 0].cpu().numpy()
        if not self.settings.is_plain:
            samples = step.domain.settle(samples)
        prospects = self._feasible_losses(tensor([self.settings.space.snap(samples)]))
        return Front(losses, self.settings.loss_bounds, prospects)

    def _feasible_losses(self, U: Tensor) -> np.ndarray:
        """Return the predicted losses of the `1 x n x d` points that seem feasible."""
        propagator = self.model.propagator()
        centre = torch.zeros_like(propagator.nodes(2, U)[:1])
        means = propagator.mixture(U, centre, self.readout).mean[0]
        losses, limited = np.split(means.cpu().double().numpy(), [self.objectives], -1)
        return losses[(limited <= self.limits).all(-1) & np.isfinite(losses).all(-1)]

    def _predict(self, U: Tensor) -> Tensor:
        propagator = self.model.propagator()
        return propagator.mixture(
            U, propagator.nodes(self.tuning.nodes, U), self.readout
        ).mean


def _contenders(step: Step) -> np.ndarray:
    """Return the feasible runs that a model might rate highest, as unit points."""
    data = step.data
    if not step.local:
        return data.U[data.feasible]
    rows = step.ranking[data.violation[step.ranking] == 0]
    return data.U[np.resize(rows if len(rows) else step.ranking, 2 * ANCHORS)]
