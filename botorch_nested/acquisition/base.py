"""What the single-point acquisitions share: the direction, and pending points."""

from __future__ import annotations

from typing import Any

import torch
from botorch.acquisition import AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.first_order import FirstOrderDistribution
from botorch_nested.numerics.linalg import working_dtype
from botorch_nested.numerics.warps import Warp
from botorch_nested.posteriors.nested import NestedPosterior

_SOURCES = ("model", "maximize", "posterior_transform", "X_pending")


def require_network(model: object, acquisition: object) -> None:
    """Refuse a model that has no stages."""
    if not isinstance(model, NetworkModel):
        raise TypeError(
            f"{type(acquisition).__name__} needs a NestedModel or a NetworkModel, not "
            f"{type(model).__name__}. Join your models with NestedModel.from_models, "
            "or use BoTorch's own acquisitions."
        )
    if hasattr(model, "perturbation"):
        raise UnsupportedError(
            f"{type(acquisition).__name__} takes no input_transform. Use one of "
            "BoTorch's Monte Carlo acquisitions, with a risk measure as its objective."
        )


def precise(value: float | Tensor, model: NetworkModel) -> Tensor:
    """Store a number in full: BoTorch rounds a Python float to float32."""
    anchor = next(model.parameters(), value)
    device = anchor.device if isinstance(anchor, Tensor) else torch.device("cpu")
    return torch.as_tensor(value, dtype=working_dtype(device), device=device)


def objective_scale(model: NetworkModel, best_f: Tensor) -> float:
    """Return the standard deviation of the observed objective, or else |best_f|."""
    last = model.models[-1]
    spread = getattr(last, "Y_spread", None)
    if spread is None:
        transform = getattr(last, "outcome_transform", None)
        spread = getattr(transform, "stdvs", best_f.abs())
    return spread.min().item() or 1.0


def believe(model: NetworkModel, X: Tensor) -> NetworkModel:
    """Condition on runs that come out as predicted: the kriging believer.

    Args:
        model: A fitted network.
        X: `batch x q x d` pending points.
    """
    model.check_points(X)
    X = X.detach().to(working_dtype(X.device))
    propagator = model.propagator()
    means: dict[str, Tensor] = {}
    for stage, view in zip(propagator.stages, propagator.views, strict=True):
        Z = stage.gather(X, means)
        means[stage.name] = view.at_medians.mean_and_root(Z)[0].detach()
    Y = means.pop(model.stages[-1].name)
    return model.condition_on_observations(X, Y, means)


class SinglePointAcquisition(AnalyticAcquisitionFunction):
    """Scores one point at a time. Pending points are taken to come out as predicted."""

    def __init__(
        self,
        model: NetworkModel,
        maximize: bool,
        posterior_transform: PosteriorTransform | None,
        X_pending: Tensor | None,
    ) -> None:
        require_network(model, self)
        AnalyticAcquisitionFunction.__init__(self, model, posterior_transform)
        self.maximize, self.sign = maximize, -1.0 if maximize else 1.0
        self.set_X_pending(X_pending)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # BoTorch's acquisitions follow their attributes, so nothing may go stale here.
        if name in _SOURCES and "X_pending" in self.__dict__:
            self.sign = -1.0 if self.maximize else 1.0
            self._derive(name)

    def __call__(self, X: Tensor) -> Tensor:
        # BoTorch's mixed search ends by scoring together the points it made pending.
        earlier = getattr(self, "_was_pending", None)
        if earlier is not None and X.dim() == 2 and X.equal(earlier[-len(X) :]):
            return super().__call__(X[:, None]).amax(0, keepdim=True)
        return super().__call__(X)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Tell the acquisition of `q x d` points that are still being evaluated."""
        self._was_pending = getattr(self, "X_pending", None)
        self.X_pending = None if X_pending is None else X_pending.detach().clone()

    def _derive(self, changed: str) -> None:
        """Work out again what follows from the attributes, of which one has changed."""
        self.believer, self.pending_loss = self.model, None
        if self.X_pending is not None and self.X_pending.numel():
            self.believer = believe(self.model, self.X_pending)
            loss, warp = self.warped_loss(self.X_pending)
            medians = loss.mean if warp is None else warp.invert(loss.mean)
            self.pending_loss = medians.amin((-2, -1))

    def posterior(self, X: Tensor) -> NestedPosterior:
        """Return the objective's posterior, given the pending points."""
        return self.believer.posterior(X, posterior_transform=self.posterior_transform)

    def loss(self, X: Tensor) -> FirstOrderDistribution:
        """Return the `batch x q x 1` first-order objective, negated if maximising."""
        distribution = self.posterior(X).first_order
        return -distribution if self.maximize else distribution

    def warped_loss(self, X: Tensor) -> tuple[FirstOrderDistribution, Warp | None]:
        """Return `loss` on the scale where the last stage is Gaussian, and the warp."""
        if type(self).loss is not SinglePointAcquisition.loss:
            return self.loss(X), None  # A subclass's own loss is in the user's units.
        posterior = self.posterior(X)
        Z = posterior.warped.first_order
        return -Z if self.maximize else Z, self.loss_warp(posterior)

    def loss_warp(self, posterior: NestedPosterior) -> Warp | None:
        """Return the warp of the loss."""
        warp = posterior.warp
        return warp.rescaled(-1.0, 0.0) if warp and self.maximize else warp

    def loss_to_beat(self, best_f: Tensor) -> Tensor:
        """Return the `... x 1 x 1` lowest loss of `best_f` and the pending points."""
        loss = self.sign * best_f.to(working_dtype(best_f.device))
        if self.pending_loss is not None:
            loss = loss.minimum(self.pending_loss)
        return loss[..., None, None]
