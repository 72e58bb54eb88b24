"""Scores unit points for one step: improvement, feasibility and the risk of failure."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.analytic import LogNestedAnalyticEI, bounded_log
from botorch_nested.acquisition.base import believe
from botorch_nested.acquisition.quantile import (
    LogNestedQuantileImprovement,
    NestedConfidenceBound,
    srinivas_beta,
)
from botorch_nested.loop.surrogate import Surrogate
from botorch_nested.loop.task import stack
from botorch_nested.models.diagnostics import gaussianity_test
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.numerics.gaussian import log_improvement, log_mean_exp, safe_sqrt

NODES, SCREENING_NODES = 16, 4
# A global step must promise this share of the gap from the best run to the mean one.
# Smaller gains are left to local steps, so that a solved basin stops attracting runs.
GLOBAL_MARGIN = 1e-3
# Local steps shrink every deviation by this factor: they trust the mean.
LOCAL_DEVIATION = 0.2
# Successes are labelled 1 and failures -1; nothing below this label is proposed.
SAFE_LABEL = 0.2
EQI_NOISE_SHARE = 1e-4


class Scorer:
    """Maps `N x R x d` unit points to `N x R` log-scale scores.

    Pending and failed runs are taken to come out as predicted. That happens after the
    fit, and only removes the uncertainty that would draw another run to them.
    """

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, tasks = surrogate, surrogate.tasks
        self.settings, self.local = tasks[0].evidence.settings, tasks[0].local
        self.model = surrogate.model
        pending = stack(tasks, lambda task: task.points("pending"))
        failed = stack(tasks, lambda task: task.points("failed"))
        self.readout, self.limits = self._readout(pending)
        self.target = self._target(pending)
        if pending.numel() or failed.numel():
            self.model = believe(self.model, torch.cat([pending, failed], -2))
        self.propagator = self.model.propagator(fused=True)
        self.shrink = LOCAL_DEVIATION if self.local else 1.0
        count = NODES if sum(self.propagator.normals[:-1]) <= NODES // 2 else 2 * NODES
        self.nodes, self.screening_nodes = (
            self.shrink * self.propagator.nodes(n, pending)
            for n in (count, SCREENING_NODES)
        )
        self.classifier = self._fit_classifier()
        self.published = self._published_acquisition()

    def __call__(self, U: Tensor, screening: bool = False) -> Tensor:
        if self.published is not None:
            return self.avoid_failure(U, self.published(U.unsqueeze(-2)))
        return self.avoid_failure(U, log_mean_exp(self.terms(U, screening)))

    def terms(
        self,
        U: Tensor,
        screening: bool = False,
        given: Mapping[str, Tensor] | None = None,
    ) -> Tensor:
        """Return the `S x N x R` log feasible improvements given each upstream draw."""
        nodes = self.screening_nodes if screening else self.nodes
        mixture = self.propagator.mixture(U.unsqueeze(-2), nodes, self.readout, given)
        plain = not self.limits and self.propagator.normals[-1] > 0
        if not plain:
            # Outputs that are certain given a draw would make the score a staircase.
            blurred = mixture.smoothed(0.2)
            certain = mixture.variances == 0
            mixture = type(mixture)(
                *(b.where(certain, m) for b, m in zip(blurred, mixture, strict=True))
            )
        means, deviations = mixture.means, safe_sqrt(mixture.variances)
        if plain and self.target is not None:
            gain = self.target[:, None, None] - means
            return log_improvement(gain, self.shrink * deviations).flatten(2)
        means, deviations = means.squeeze(-2), deviations.squeeze(-2)
        terms = torch.zeros_like(means[..., 0])
        if self.target is not None:
            terms = log_improvement(
                self.target - means[..., 0], self.shrink * deviations[..., 0]
            )
        if self.limits:
            slack = (means.new_tensor(self.limits) - means[..., 1:]) / deviations[
                ..., 1:
            ]
            terms = terms + torch.special.log_ndtr(slack.clamp(-1e6, 30)).sum(-1)
        # A known function may be undefined at some draws.
        return bounded_log(terms.nan_to_num(-1e300))

    def avoid_failure(self, U: Tensor, score: Tensor) -> Tensor:
        """Add a log barrier around the region where runs are expected to fail."""
        if self.classifier is None:
            return score
        room = self.classifier.predictor.moments(U.unsqueeze(-2), fused=True)[0][
            ..., 0, 0
        ]
        room = room - SAFE_LABEL
        return torch.where(
            room > 0, score + 2 * room.clamp(1e-30, 0.8).log(), 1e16 * (room - 1)
        )

    def _readout(self, like: Tensor) -> tuple[Tensor, list[float]]:
        """Return weights for the loss, then for each quantity to keep below a limit."""
        last = self.model.stages[-1].name
        picks, limits = [(self.surrogate.column(last, 0), self.settings.sign)], []
        for constraint in self.settings.constraints:
            for sign, limit in zip((-1, 1), constraint.limits, strict=True):
                if math.isfinite(limit):
                    picks.append(
                        (
                            self.surrogate.column(constraint.stage, constraint.index),
                            sign,
                        )
                    )
                    limits.append(sign * limit)
        readout = like.new_zeros(
            sum(m.num_outputs for m in self.model.models), len(picks)
        )
        for position, (column, weight) in enumerate(picks):
            readout[column, position] = weight
        return readout, limits

    def _target(self, pending: Tensor) -> Tensor | None:
        """Return the `R` losses to improve on, or None while no run is feasible."""
        tasks, sign = self.surrogate.tasks, self.settings.sign
        if not len(tasks[0].evidence.feasible):
            return None if self.limits else self._observed_losses().amax(-1)
        if self.settings.is_noisy:
            best = self._predict(
                stack(tasks, lambda t: t.evidence.U[t.evidence.feasible])
            )
            best = best[..., 0].amin(-1)
        else:
            values = stack(
                tasks, lambda t: t.evidence.objective[t.evidence.feasible[:1], None]
            )
            best = sign * self.surrogate.warped(values)[:, 0, 0]
        if pending.numel():
            predicted = self._predict(pending)
            allowed = (predicted[..., 1:] <= predicted.new_tensor(self.limits)).all(-1)
            best = best.minimum(predicted[..., 0].where(allowed, math.inf).amin(-1))
        if self.local or self.settings.acquisition != "auto":
            return best
        return best - GLOBAL_MARGIN * (self._observed_losses().mean(-1) - best).abs()

    def _observed_losses(self) -> Tensor:
        values = stack(
            self.surrogate.tasks, lambda t: t.evidence.objective[t.evidence.done, None]
        )
        return self.settings.sign * self.surrogate.warped(values)[..., 0]

    def _predict(self, U: Tensor) -> Tensor:
        propagator = self.model.propagator()
        return propagator.mixture(U, propagator.nodes(NODES, U), self.readout).mean

    def _fit_classifier(self) -> KrigingModel | None:
        tasks = self.surrogate.tasks
        if not tasks[0].evidence.having("failed").any():
            return None

        def labelled(task):
            evidence = task.evidence
            ended = evidence.done | evidence.having("failed")
            return np.column_stack([evidence.U, 2.0 * evidence.done - 1])[ended]

        U, labels = stack(tasks, labelled).tensor_split([-1], -1)
        return KrigingModel(U, labels, kernel="exp", trend="constant", noise=1e-6).fit()

    def _published_acquisition(self) -> Callable[[Tensor], Tensor] | None:
        name, tasks = self.settings.acquisition, self.surrogate.tasks
        if name in ("auto", "full"):
            return None
        assert self.target is not None
        model, maximize = self.model.subset_output([0]), self.settings.maximize
        spread = self._observed_losses().std(-1)
        if name == "lcb":
            step = max(len(tasks[0].evidence.runs) - self.settings.n_init, 0) + 1
            beta = srinivas_beta(step, self.settings.space.dim)
            bound = NestedConfidenceBound(model, beta, maximize)
            # The search's tolerance is absolute, as suits logarithms.
            return lambda X: 1e6 * (bound(X) + self.target) / spread
        U = stack(tasks, lambda task: task.evidence.U[task.evidence.done])
        if name == "eqi":
            noise = EQI_NOISE_SHARE * spread.square()
            return LogNestedQuantileImprovement(model, U, noise, maximize=maximize)
        if name == "paper":
            fitted = self.surrogate.model
            fitted.train_X = stack(tasks, lambda task: task.evidence.U[task.shared])
            is_gaussian = (
                len(tasks[0].shared) > 2 and gaussianity_test(fitted).is_gaussian
            )
            name = "gaussian" if is_gaussian else "product"
        return LogNestedAnalyticEI(
            model, self.settings.sign * self.target, maximize, name
        )
