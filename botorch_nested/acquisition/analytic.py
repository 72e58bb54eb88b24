"""The nested expected improvement at a single point."""

from __future__ import annotations

from botorch.acquisition import ExpectedImprovement
from botorch.acquisition.objective import PosteriorTransform
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_nested.acquisition.base import SinglePointAcquisition, precise
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.gaussian import log_improvement, log_mean_exp, safe_sqrt

FORMS = ("exact", "product", "gaussian", "full")
FULL_FORM_NODES = 256


class _NestedImprovement(SinglePointAcquisition):
    best_f: Tensor

    def __init__(
        self,
        model: NetworkModel,
        best_f: float | Tensor,
        maximize: bool = True,
        form: str = "exact",
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        if form not in FORMS:
            raise ValueError(f"Unknown form {form!r}. Use one of {FORMS}.")
        super().__init__(model, maximize, posterior_transform, X_pending)
        self.form = form
        self.register_buffer("best_f", precise(best_f, model))

    def _log_value(self, X: Tensor) -> Tensor:
        best = self.loss_to_beat(self.best_f)
        if self.form == "full":
            means, variances = self.posterior(X).mixture(FULL_FORM_NODES)
            terms = log_improvement(best - self.sign * means, safe_sqrt(variances))
            return log_mean_exp(terms)[..., 0, 0]
        loss = self.loss(X)
        if self.form == "gaussian":
            return log_improvement(best - loss.mean, loss.c_g)[..., 0, 0]
        if self.form == "product":
            loss = loss.product_form()
        return loss.log_expected_improvement(best)[..., 0, 0]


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
            rewriting of it, and "gaussian" ignores the inner uncertainty. "full" does
            not linearise, and averages over fixed draws of h.
        posterior_transform: A `ScalarizedPosteriorTransform`, for several outputs.
        X_pending: `q x d` points under evaluation, taken to come out as predicted.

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
        return bounded_log(self._log_value(X)).to(X)


def bounded_log(value: Tensor, knee: float = -1e12) -> Tensor:
    """Compress logs below the knee, in order; by default, to fit any float type."""
    excess = (value / knee).clamp_min(1)
    return value.where(excess <= 1, knee * (1 + excess.log()))
