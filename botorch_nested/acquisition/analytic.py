"""The nested expected improvement at a single point."""

from __future__ import annotations

import math

from botorch.acquisition import ExpectedImprovement
from botorch.acquisition.objective import PosteriorTransform
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_nested.acquisition.base import (
    SinglePointAcquisition,
    objective_scale,
    precise,
)
from botorch_nested.acquisition.fast_path import FastPath
from botorch_nested.acquisition.improvement import (
    Improvement,
    bounded_log,
    first_order_improvement,
)
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.gaussian import log_improvement, log_mean_exp, normal_nodes
from botorch_nested.numerics.mixture import GaussianMixture

FORMS = ("exact", "product", "gaussian", "full")
FULL_FORM_NODES = 256
# The width of the full form's fat tail, over the objective's scale. A Gaussian tail
# would lead a search from a hopeless start to the largest variance, at some corner.
RELATIVE_TAU = 1e-12


class _NestedImprovement(SinglePointAcquisition):
    best_f: Tensor
    nodes, sd_scale = FULL_FORM_NODES, 1.0

    def __init__(
        self,
        model: NetworkModel,
        best_f: float | Tensor,
        maximize: bool = True,
        form: str = "exact",
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        nodes: int = FULL_FORM_NODES,
        sd_scale: float = 1.0,
    ) -> None:
        if form not in FORMS:
            raise ValueError(f"Unknown form {form!r}. Use one of {FORMS}.")
        if not isinstance(nodes, int) or nodes < 2 or nodes.bit_count() != 1:
            raise ValueError(f"nodes is {nodes!r}. Give a power of 2, such as 16.")
        if not 0 < sd_scale < math.inf:
            raise ValueError(f"sd_scale is {sd_scale!r}. Give a positive number.")
        if sd_scale != 1 and form != "full":
            raise ValueError("sd_scale applies to form='full' only. Add that form.")
        super().__init__(model, maximize, posterior_transform, X_pending)
        self.form, self.nodes, self.sd_scale = form, nodes, sd_scale
        self.register_buffer("best_f", precise(best_f, model))

    @property
    def _tau(self) -> float:
        return RELATIVE_TAU * objective_scale(self.model, self.best_f)

    def _log_value(self, X: Tensor) -> Tensor:
        value = self._by_fast_path(X)
        return self._by_posterior(X) if value is None else value

    def _by_posterior(self, X: Tensor) -> Tensor:
        return bounded_log(self._unbounded(X, self.loss_to_beat(self.best_f)))

    def _unbounded(self, X: Tensor, best: Tensor) -> Tensor:
        if self.form == "full":
            posterior = self.posterior(X)
            means, variances = posterior.warped.mixture(self.nodes)
            losses = GaussianMixture(self.sign * means, variances)
            warp = self.loss_warp(posterior)
            improvement = Improvement(
                best,
                posterior.ends_uncertain,
                shrink=self.sd_scale,
                warp=warp,
                tau=self._tau,
            )
            return log_mean_exp(improvement.terms(losses))[..., 0, 0]
        loss, warp = self.warped_loss(X)
        if self.form == "product":
            loss = loss.product_form()

        def log_value(best: Tensor) -> Tensor:
            if self.form == "gaussian":
                return log_improvement(best - loss.mean, loss.c_g)
            return loss.log_expected_improvement(best)

        return first_order_improvement(log_value, best, warp)[..., 0, 0]

    def _by_fast_path(self, X: Tensor) -> Tensor | None:
        if self.form not in ("exact", "full") or self.posterior_transform is not None:
            return None
        if type(self) not in (NestedAnalyticEI, LogNestedAnalyticEI):
            return None  # A subclass may have a posterior of its own.
        best, p = self.loss_to_beat(self.best_f), self.model.widths[0]
        # A derivative in each input costs the exact form as much as a draw.
        draws = self.nodes if self.form == "full" else p + X.shape[-1]
        fast_path = FastPath.find(self.believer, X, self.sign, best, draws)
        if fast_path is None:
            return None
        if self.form == "exact":
            return fast_path.first_order(self._by_posterior)
        nodes = normal_nodes(draws, fast_path.normals, best)
        return fast_path.full(nodes, self.sd_scale, self._tau, self._by_posterior)


# BoTorch's initialiser tells non-negative acquisitions by this second base class.
class NestedAnalyticEI(_NestedImprovement, ExpectedImprovement):
    """The expected improvement of a nested model, E[max(f(x) - best_f, 0)].

    See Wang, Wang, AlBahar and Yue, "Nested Bayesian Optimization for Computer
    Experiments". `LogNestedAnalyticEI` is easier to optimise.

    Args:
        model: A fitted `NestedModel` or `NetworkModel`.
        best_f: The best value so far.
        maximize: If False, improvement is a decrease.
        form: "exact" integrates the first-order distribution, "product" the paper's
            rewriting of it, and "gaussian" ignores the inner uncertainty. These three
            linearise the objective's transform at `best_f`. "full" linearises nothing,
            and averages over fixed draws of h.
        posterior_transform: A `ScalarizedPosteriorTransform`, for several outputs.
        X_pending: `q x d` points under evaluation, taken to come out as predicted.
        nodes: How many draws the full form takes, a power of 2. The loop takes 16.
        sd_scale: A factor on the last stage's standard deviation, in the full form.
            Below 1 the search explores less; 0.4 suits a few dozen steps.

    Example:
        >>> acqf = NestedAnalyticEI(model, best_f=train_Y.max())
        >>> optimize_acqf(acqf, bounds, q=1, num_restarts=10, raw_samples=512)
    """

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x 1 x d` points to `batch` values."""
        return self._log_value(X).exp().to(X)


class LogNestedAnalyticEI(_NestedImprovement):
    """The logarithm of `NestedAnalyticEI`, with the same arguments.

    Its value and gradient stay finite where the improvement underflows to zero.

    Example:
        >>> acqf = LogNestedAnalyticEI(model, best_f=train_Y.min(), maximize=False)
    """

    _log = True

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x 1 x d` points to `batch` values."""
        return self._log_value(X).to(X)
