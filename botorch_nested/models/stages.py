"""A `StageView` of each kind of model: kriging, known, or any other of BoTorch's."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.deterministic import DeterministicModel
from botorch.models.model import Model
from botorch.posteriors import (
    GPyTorchPosterior,
    Posterior,
    PosteriorList,
    TransformedPosterior,
)
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.settings import propagate_grads
from botorch.utils.transforms import is_ensemble
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn.functional import pad

from botorch_nested.models.cheap import CheapModel
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.numerics.gaussian import safe_sqrt
from botorch_nested.numerics.linalg import jittered_cholesky
from botorch_nested.numerics.warps import Warp
from botorch_nested.posteriors.kriging import (
    KrigingPosterior,
    Predictor,
    TangentPredictor,
    correlate,
    user_moments,
    warped_moments,
)
from botorch_nested.posteriors.view import StageView


def check_stage_model(name: str, model: object) -> None:
    """Refuse what cannot be the model of a stage."""
    if not isinstance(model, Model):
        raise TypeError(
            f"Stage {name!r} needs a BoTorch model, not {type(model).__name__}. Wrap a "
            "known function in GenericDeterministicModel."
        )
    if is_ensemble(model):
        raise UnsupportedError(
            f"{type(model).__name__} is an ensemble, which cannot be a stage. Use one "
            "of its members, a SingleTaskGP or a KrigingModel."
        )


def stage_view(
    model: Model, noise: bool | Tensor = False, fused: bool = False
) -> StageView:
    """Wrap a model. `fused` saves the extra digits that only a line search needs."""
    if isinstance(model, KrigingModel):
        kind = KrigingView if model.output_root is None else WideView
        view = kind(model, noise, fused)
        warp = view.predictor.output_warp
        return view if warp is None else WarpedView(view, warp)
    if hasattr(model, "stage_view"):
        return model.stage_view(noise, fused)
    if isinstance(model, CheapModel):
        return CheapView(model, noise)
    if isinstance(model, DeterministicModel):
        return KnownView(model, noise)
    return PosteriorView(model, noise)


class KrigingView(StageView):
    """Answers from a kriging model's cached factorisation, on its warped scale."""

    def __init__(self, model: KrigingModel, noise: bool | Tensor, fused: bool) -> None:
        super().__init__(model, noise)
        self.predictor, self.fused = model.predictor, fused
        self.added = model.added_noise(noise)

    @property
    def tangent(self) -> KrigingView:
        if self.added is not None or not self.predictor.has_gradients:
            return self
        view = copy.copy(self)
        view.predictor = cast(Predictor, TangentPredictor(self.predictor))
        return view

    def moments(
        self, Z: Tensor, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        moments = warped_moments(self.predictor, Z, self.added, self.fused)
        return self.combine(*moments, weights)

    def combine(
        self, mean: Tensor, variance: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Map the `... x m` moments of the outputs to those of outputs @ weights."""
        return _combine(mean, variance, weights)

    def sample(self, Z: Tensor, normals: Tensor) -> Tensor:
        if Z.shape[-2] == 1:
            return self.sample_each(Z, normals)
        added = self.added and self.added.warped(self.predictor, Z)
        return correlate(*self.predictor.joint_root(Z, added), normals)

    def linearised(self, Z: Tensor, columns: int) -> tuple[Tensor, Tensor, Tensor]:
        if (found := self._gradients(Z)) is None:
            return super().linearised(Z, columns)
        mean, variance, jacobians = found
        return mean, self.root_of(variance), jacobians[..., 0, :columns, :].mT

    def linearised_readout(
        self, Z: Tensor, columns: int, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        if (found := self._gradients(Z)) is None:
            return super().linearised_readout(Z, columns, weights)
        mean, variance, jacobians = found
        of_mean, of_variance = jacobians[..., :columns, :].unbind(-3)
        mean, variance = _combine(mean, variance, weights)
        of_mean, of_variance = _combine(of_mean, of_variance, weights)
        deviation = safe_sqrt(variance)
        return mean, deviation, of_mean.mT, of_variance.mT / (2 * deviation[..., None])

    def _gradients(self, Z: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """Return the moments and their gradients in closed form, if there is one."""
        predictor = self.predictor
        if not predictor.has_gradients:
            return None
        mean, variance, gradients = predictor.gradients(Z, self.fused)
        if self.added is not None:
            variance = variance + self.added.warped(predictor, Z)
        return mean, variance, gradients


class WideView(KrigingView):
    """Draws the many outputs of a curve or a field together, from a few normals."""

    def __init__(self, model: KrigingModel, noise: bool | Tensor, fused: bool) -> None:
        super().__init__(model, noise, fused)
        self.root = cast(Tensor, model.output_root)
        self.normals = self.root.shape[-1]

    def combine(
        self, mean: Tensor, variance: Tensor, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if weights is None:
            return mean, variance
        if ((weights != 0).sum(0) <= 1).all():
            return _combine(mean, variance, weights)
        return mean @ weights, (weights.mT @ self.root_of(variance)).square().sum(-1)

    def linearised_readout(
        self, Z: Tensor, columns: int, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return StageView.linearised_readout(self, Z, columns, weights)

    def sample_each(self, Z: Tensor, normals: Tensor) -> Tensor:
        return super().sample_each(Z, normals @ self.root.T)

    def sample(self, Z: Tensor, normals: Tensor) -> Tensor:
        if Z.shape[-2] == 1:
            return self.sample_each(Z, normals)
        return super().sample(Z, normals @ self.root.T)

    def root_of(self, variance: Tensor) -> Tensor:
        return safe_sqrt(variance).unsqueeze(-1) * self.root


class WarpedView(StageView):
    """Brings the answers of a kriging model's warped scale to the user's units."""

    warp: Warp

    def __init__(self, view: KrigingView, warp: Warp) -> None:
        super().__init__(view.model, view.noise)
        self.view, self.warp, self.normals = view, warp, view.normals

    @property
    def warped(self) -> StageView:
        return self.view

    @property
    def at_medians(self) -> StageView:
        return _MedianView(self.view, self.warp)

    @property
    def tangent(self) -> StageView:
        return type(self)(self.view.tangent, self.warp)

    def moments(
        self, Z: Tensor, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        view = self.view
        moments = user_moments(view.predictor, Z, view.added, view.fused)
        return view.combine(*moments, weights)

    def sample(self, Z: Tensor, normals: Tensor) -> Tensor:
        return self.warp.invert(self.view.sample(Z, normals))

    def sample_each(self, Z: Tensor, normals: Tensor) -> Tensor:
        return self.warp.invert(self.view.sample_each(Z, normals))

    def mean_and_root(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.moments(Z)
        return mean, self.view.root_of(variance)


class _MedianView(WarpedView):
    def mean_and_root(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.view.moments(Z)
        median, derivative = self.warp.linearised(mean, variance)
        return median, self.view.root_of(variance * derivative.square())

    def linearised(self, Z: Tensor, columns: int) -> tuple[Tensor, Tensor, Tensor]:
        mean, root, jacobian = self.view.linearised(Z, columns)
        median, derivative = self.warp.linearised(mean, root.square().sum(-1))
        return median, derivative[..., None] * root, derivative[..., None] * jacobian


class LevelsView(StageView):
    """Answers each point from the view of its fidelity level.

    Each level has normals of its own, and the target's come first.

    Args:
        model: The stage's model.
        views: One for each level, with the target's last.
        level_of: Maps `... x q x k` inputs to `... x q` positions among those.
    """

    def __init__(
        self,
        model: Model,
        views: Sequence[StageView],
        level_of: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(model, views[-1].noise)
        self.views, self.level_of = views, level_of
        self.normals = sum(view.normals for view in views)

    @property
    def at_medians(self) -> StageView:
        return LevelsView(self.model, [v.at_medians for v in self.views], self.level_of)

    def moments(
        self, Z: Tensor, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return self._by_level(Z, lambda view, _: view.moments(Z, weights))

    def sample(self, Z: Tensor, normals: Tensor) -> Tensor:
        return self._by_level(Z, lambda v, own: [v.sample(Z, normals[..., own])])[0]

    def sample_each(self, Z: Tensor, normals: Tensor) -> Tensor:
        return self._by_level(Z, lambda v, own: [v.sample_each(Z, normals[..., own])])[
            0
        ]

    def mean_and_root(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        def padded(view: StageView, own: slice) -> tuple[Tensor, Tensor]:
            mean, root = view.mean_and_root(Z)
            return mean, pad(root, (own.start, self.normals - own.stop)).flatten(-2)

        mean, root = self._by_level(Z, padded)
        return mean, root.unflatten(-1, (self.outputs, self.normals))

    def _by_level(
        self, Z: Tensor, predict: Callable[[StageView, slice], Sequence[Tensor]]
    ) -> Any:
        """Join the `... x q x o` tables that views predict, given their normals."""
        level, tables = self.level_of(Z).unsqueeze(-1), None
        for index in level.unique().tolist() or [len(self.views) - 1]:
            start = sum(view.normals for view in self.views[index + 1 :])
            view = self.views[index]
            own = predict(view, slice(start, start + view.normals))
            pairs = zip(own, tables or own, strict=True)
            tables = tuple(new.where(level == index, old) for new, old in pairs)
        return tables


class KnownView(StageView):
    """Answers from a known function."""

    def __init__(self, model: Model, noise: bool | Tensor) -> None:
        super().__init__(model, noise)
        self.added = noise if isinstance(noise, Tensor) else 0.0
        self.normals = self.outputs if isinstance(noise, Tensor) else 0

    def moments(
        self, Z: Tensor, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        mean = self.model.posterior(_cast(Z, self.model)).mean.to(Z)
        return _combine(mean, torch.zeros_like(mean) + self.added, weights)

    def sample_each(self, Z: Tensor, normals: Tensor) -> Tensor:
        return super().sample_each(Z, normals) if self.normals else self.moments(Z)[0]

    def sample(self, Z: Tensor, normals: Tensor) -> Tensor:
        return self.sample_each(Z, normals)

    def mean_and_root(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        if self.normals:
            return super().mean_and_root(Z)
        mean = self.moments(Z)[0]
        return mean, mean.new_zeros(*mean.shape, 0)


class CheapView(KnownView):
    """Answers from a Python function, whose gradient autograd cannot take twice."""

    def linearised(self, Z: Tensor, columns: int) -> tuple[Tensor, Tensor, Tensor]:
        return *self.mean_and_root(Z), self.model.jacobian(Z, columns)

    def linearised_readout(
        self, Z: Tensor, columns: int, weights: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        mean, variance = self.moments(Z, weights)
        jacobians = weights.mT @ self.model.jacobian(Z, columns)
        return mean, safe_sqrt(variance), jacobians, torch.zeros_like(jacobians)


class PosteriorView(StageView):
    """Answers through any BoTorch model's `posterior`, with all its correlations."""

    def moments(
        self, Z: Tensor, weights: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        mean, root = self.mean_and_root(Z)
        if weights is not None:
            mean, root = mean @ weights, weights.mT @ root
        return mean, root.square().sum(-1)

    def sample(self, Z: Tensor, normals: Tensor) -> Tensor:
        return _draw(self._posterior(Z, self.noise), normals)

    def sample_each(self, Z: Tensor, normals: Tensor) -> Tensor:
        Z = Z.expand(*[1] * (normals.dim() - Z.dim()), *Z.shape)
        draws = _draw(self._pointwise(Z), normals.unsqueeze(0).transpose(0, -2))
        return draws.transpose(0, -2)[0]

    def mean_and_root(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        mean, root = _mean_and_root(self._pointwise(Z), Z)
        return mean.transpose(0, -2)[0], root.movedim(0, -3)

    def _pointwise(self, Z: Tensor) -> Posterior:
        """Put the q points in a first batch dimension, clear of the model's own."""
        Z = Z.expand(*[1] * (len(batch_shape_of(self.model)) + 2 - Z.dim()), *Z.shape)
        noise = self.noise
        if isinstance(noise, Tensor):
            noise = noise.expand(1, *Z.shape[:-1], self.outputs).transpose(0, -2)
        return self._posterior(Z.unsqueeze(0).transpose(0, -2), noise)

    def _posterior(self, Z: Tensor, noise: bool | Tensor) -> Posterior:
        # Otherwise BoTorch cuts the gradient through fantasised runs.
        exact_gps = (m for m in self.model.modules() if isinstance(m, ExactGP))
        data = (t for gp in exact_gps for t in (*gp.train_inputs, gp.train_targets))
        with propagate_grads(any(table.requires_grad for table in data)):
            return self.model.posterior(_cast(Z, self.model), observation_noise=noise)


def batch_shape_of(model: Model) -> torch.Size:
    """Return a model's batch shape, which some BoTorch models leave undefined."""
    try:
        return model.batch_shape or torch.Size()
    except (NotImplementedError, AttributeError):
        return torch.Size()


def _combine(
    mean: Tensor, variance: Tensor, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    if weights is None:
        return mean, variance
    return mean @ weights, variance @ weights.square()


def _cast(Z: Tensor, model: Model) -> Tensor:
    return Z.to(next(model.parameters(), Z).dtype)


def _parts(
    posterior: TransformedPosterior,
) -> tuple[Posterior, Callable[[Tensor], Tensor]]:
    # BoTorch has no public names for these.
    return posterior._posterior, posterior._sample_transform


def _gaussian_root(posterior: GPyTorchPosterior, like: Tensor) -> Tensor:
    """Return a `... x qm x qm` covariance root, with the output index fastest."""
    distribution = posterior.distribution
    covariance = distribution.covariance_matrix.to(like)
    q, m = posterior.mean.shape[-2:]
    if not getattr(distribution, "_interleaved", True):
        order = torch.arange(q * m, device=like.device).view(m, q).T.flatten()
        covariance = covariance[..., order, :][..., order]
    scale = safe_sqrt(covariance.diagonal(dim1=-2, dim2=-1).abs()).unsqueeze(-1)
    return scale * jittered_cholesky(covariance / scale / scale.mT, 1e-12)


def _mean_and_root(posterior: Posterior, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `... x 1 x m` mean and `... x m x m` root at single points."""
    mean = posterior.mean.to(like)
    if isinstance(posterior, GPyTorchPosterior):
        return mean, _gaussian_root(posterior, like)
    if isinstance(posterior, PosteriorList):
        roots = [_mean_and_root(part, like)[1] for part in posterior.posteriors]
        whole, start = mean.new_zeros(*mean.shape[:-2], *[mean.shape[-1]] * 2), 0
        for root in roots:
            block = slice(start, start + root.shape[-1])
            whole[..., block, block], start = root, block.stop
        return mean, whole
    deviation = safe_sqrt(posterior.variance.to(like)).mT
    if isinstance(posterior, TransformedPosterior):
        root = _mean_and_root(_parts(posterior)[0], like)[1]
        return mean, deviation * root / root.norm(dim=-1, keepdim=True)
    return mean, torch.diag_embed(deviation[..., 0])


def _draw(posterior: Posterior, normals: Tensor) -> Tensor:
    """Turn `... x q x m` standard normals into draws."""
    if isinstance(posterior, KrigingPosterior):
        return posterior.draw(normals)
    if isinstance(posterior, GPyTorchPosterior):
        root = _gaussian_root(posterior, normals)
        spread = torch.einsum("...ij,...j->...i", root, normals.flatten(-2))
        return posterior.mean.to(normals) + spread.unflatten(-1, normals.shape[-2:])
    if isinstance(posterior, TransformedPosterior):
        base, transform = _parts(posterior)
        return transform(_draw(base, normals))
    if isinstance(posterior, PosteriorList):
        parts = normals.split([p.mean.shape[-1] for p in posterior.posteriors], -1)
        return torch.cat(list(map(_draw, posterior.posteriors, parts)), -1)
    if isinstance(posterior, EnsemblePosterior) and posterior.ensemble_size == 1:
        return posterior.mean + torch.zeros_like(normals)
    raise UnsupportedError(
        f"A stage cannot be sampled through a {type(posterior).__name__}. Use a model "
        "with a Gaussian posterior, such as SingleTaskGP, or a DeterministicModel."
    )
