"""The full form of the expected improvement, for the loop and for BoTorch alike."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_nested.acquisition.front import Front
from botorch_nested.numerics.gaussian import log_cdf, log_improvement, safe_sqrt
from botorch_nested.numerics.mixture import GaussianMixture
from botorch_nested.numerics.warped_improvement import MeanDerivative
from botorch_nested.numerics.warps import Warp

# The log improvement, in standard deviations, below which it is compressed.
_NEGLIGIBLE_LOG = -40
# Logs below this are compressed, so that they fit any float type.
LOWEST_LOG = -1e12
# The weight of the tail in BoTorch's `fatplus`.
TAIL_WEIGHT = 0.1


class Improvement(NamedTuple):
    """The expected decrease of a loss, where other quantities meet constraints.

    Attributes:
        best: The `... x 1 x 1` loss to beat. With None, only feasibility counts.
        is_learned: Whether the last stage has an uncertainty of its own.
        limits: The `... x c` upper limits of the quantities after the losses, if any.
        spread: The `... x 1 x 1` deviation of the losses, which limits need.
        shrink: A factor on the last stage's deviation.
        front: With several losses, the Pareto front of the EHVI, in place of `best`.
        warp: That of a single loss, if its Gaussians are on a warped scale. `best` and
            the improvement stay in the loss's own units.
        tau: If positive, the width of a fat tail that is added to the improvement of
            a single loss, as in BoTorch's `fatplus`.
    """

    best: Tensor | None
    is_learned: bool
    limits: Tensor | None = None
    spread: Tensor | None = None
    shrink: float = 1.0
    front: Front | None = None
    warp: Warp | None = None
    tau: float = 0.0

    def terms(self, mixture: GaussianMixture) -> Tensor:
        """Map `S x ... x 1 x (losses + limits)` Gaussians to `S x ... x 1 x 1`."""
        if self.is_learned and self.limits is None:
            return self._of_loss(*mixture)
        means, variances = mixture
        count = means.shape[-1] - (0 if self.limits is None else self.limits.shape[-1])
        terms = self._of_loss(means[..., :count], variances[..., :count])
        if self.limits is not None:
            # A feasible run that cannot improve must still beat an infeasible one.
            if self.front is not None:
                terms = bounded_log(terms, knee=_NEGLIGIBLE_LOG)
            elif self.best is not None and self.spread is not None:
                scale = self.spread.log()
                terms = bounded_log(terms - scale, knee=_NEGLIGIBLE_LOG) + scale
            margin = self.limits - means[..., count:]
            slack = (margin / safe_sqrt(variances[..., count:])).clamp(-1e6, 30)
            terms = terms + log_cdf(slack).sum(-1, keepdim=True)
        # A known function may be undefined at some draws.
        return bounded_log(terms.nan_to_num(-1e30))

    def _of_loss(self, means: Tensor, variances: Tensor) -> Tensor:
        deviations = self.shrink * safe_sqrt(variances)
        if self.front is not None:
            return self.front.log_expected_gain(means, deviations)
        if self.best is None:
            return torch.zeros_like(means[..., :1])
        best = self.best if self.warp is None else self.warp.apply(self.best)
        gain = best - means
        logs = log_improvement(gain, deviations)
        if self.warp is not None:
            logs = logs + MeanDerivative(self.warp, best, gain, deviations).log_value
        if not self.tau:
            return logs
        distance = (gain / self.tau).hypot(gain.new_ones(()))
        return logs.logaddexp(math.log(TAIL_WEIGHT * self.tau) - 2 * distance.log())


def first_order_improvement(
    log_value: Callable[[Tensor], Tensor], best: Tensor, warp: Warp | None
) -> Tensor:
    """Convert a log improvement of a warped loss by the warp's derivative."""
    if warp is None:
        return log_value(best)
    return log_value(warp.apply(best)) - warp.derivative(best).log()


def bounded_log(value: Tensor, knee: float = LOWEST_LOG) -> Tensor:
    """Compress logs below the knee, and keep their order."""
    excess = (value / knee).clamp_min(1)
    return value.where(excess <= 1, knee * (1 + excess.log()))
