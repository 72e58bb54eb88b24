"""Predicts thousands of outputs from the few factorisations that they share.

Outputs with the same kernel have the same kriging weights, so each still interpolates
its own runs exactly. Nothing is truncated, and accuracy has no cap.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from botorch_nested.numerics.columns import representatives, unit_columns
from botorch_nested.numerics.gp.precision import VARIANCE_FLOOR
from botorch_nested.posteriors.predictor import KrigingPredictor, KrigingState

# A stage with more outputs than this is wide.
WIDE = 12
# Draws of a wide stage take normals until every output is this well accounted for.
_EXPLAINED, _MOST_NORMALS = 0.95, 16


def make_predictor(state: KrigingState) -> KrigingPredictor | SharedPredictor:
    """Factorise a model, only once for the outputs of a wide one that are alike."""
    m = state.values.shape[-2]
    if m > WIDE:
        kinds, group = _fingerprints(state).unique(return_inverse=True)
        if len(kinds) <= m // 2:
            return SharedPredictor(state, group, len(kinds))
    return KrigingPredictor(state)


class SharedPredictor:
    """A `KrigingPredictor` of m outputs that fall into G groups, with the same methods.

    Args:
        state: The whole model.
        group: The `m` group indices of the outputs.
        count: G.
    """

    def __init__(self, state: KrigingState, group: Tensor, count: int) -> None:
        self.group, self.m, self.batch = group, len(group), state.X.shape[:-2]
        self.members = [(group == index).nonzero()[:, 0] for index in range(count)]
        self.order = torch.cat(self.members).argsort()
        # The smoothest output of a group sets its nugget, which is the smallest.
        smoothness = state.variance / state.spread[..., 0].square()
        smoothness = smoothness.view(-1, self.m)[0]
        smoothest = torch.stack([k[smoothness[k].argmax()] for k in self.members])
        self.core = KrigingPredictor(state.of_outputs(smoothest))
        self.offset, self.noise = state.offset.mT, state.noise.mT
        self.input_warp, self.output_warp = state.input_warp, state.output_warp
        ratio = state.variance / state.variance[..., smoothest[group]]
        self.ratio = ratio.unsqueeze(-2)
        self.process_variance = self._each(self.core.process_variance) * self.ratio

        B, solver = self.batch.numel(), self.core.solver
        by_group = solver.from_kernel.unflatten(0, (B, count)).unbind(1)
        centred = (state.values - state.offset).mT.reshape(B, -1, self.m)
        # What turns a group's projection into the means of its outputs.
        self.to_means = [
            -solver.signs[:, None] * (from_kernel.mT @ centred[..., rows])
            for from_kernel, rows in zip(by_group, self.members, strict=True)
        ]

    @property
    def nugget_variance(self) -> Tensor:
        return self._each(self.core.nugget_variance) * self.ratio

    def moments(self, X: Tensor, fused: bool = False) -> tuple[Tensor, Tensor]:
        (points, basis), batch = self.core.fold(X)
        projection, variance = self.core.solver.project_points(points, basis, fused)
        variance = variance * self.core.variance
        variance = self._each(self.core.unfold(variance, batch, X.shape[-2]))
        mean = self._outputs(projection, batch)
        return mean + self.offset, variance * self.ratio

    def means(self, X: Tensor) -> Tensor:
        return self.moments(X)[0]  # The few shared variances add little.

    @property
    def has_gradients(self) -> bool:
        return self.core.has_gradients

    def gradients(
        self, X: Tensor, fused: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        mean, variance = self.moments(X, fused)
        of_groups = self.core.gradients(X, fused)[2][..., 1, :, :]
        of_variance = self._each(of_groups) * self.ratio.unsqueeze(-2)
        features = self.core.feature_gradients(X).flatten(1, 2)
        of_mean = self._outputs(features, mean.shape[:-2], self._from_features)
        gradients = torch.stack([of_mean.view_as(of_variance), of_variance], -3)
        return mean, variance, gradients

    def joint_root(
        self, X: Tensor, noise: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        mean = self.moments(X)[0]
        covariance = self.core.covariance(X)[1].index_select(-3, self.group)
        return mean, self.core.root(covariance, self.process_variance, noise)

    def weighted(self, X: Tensor, values: Tensor) -> Tensor:
        groups = zip(self.core.weights(X).unbind(-3), self.members, strict=True)
        parts = [weights @ values[..., rows] for weights, rows in groups]
        return torch.cat(parts, -1).index_select(-1, self.order)

    def trend_mean(self, X: Tensor) -> Tensor:
        (_, basis), batch = self.core.fold(X)
        solver = self.core.solver
        no_kernel = basis.new_zeros(*basis.shape[:-1], solver.points.shape[1])
        projection = solver.project(no_kernel, basis)
        return self._outputs(projection, batch) + self.offset

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        solver = self.core.solver
        alpha = self._outputs(solver.from_kernel, self.batch)
        variance = solver.leave_one_out()[1]
        variance = self._each(self.core.unfold(variance, self.batch, alpha.shape[-2]))
        return alpha * variance, variance * self.process_variance

    @cached_property
    def _from_features(self) -> list[Tensor]:
        """What turns a group's correlations and basis into the means of its outputs."""
        solver = self.core.solver
        below = torch.nn.functional.pad(solver.from_basis, (solver.points.shape[1], 0))
        projections = torch.cat([solver.from_kernel, below], -2)
        by_group = projections.unflatten(0, (self.batch.numel(), -1)).unbind(1)
        return list(map(torch.bmm, by_group, self.to_means))

    def _each(self, by_group: Tensor) -> Tensor:
        return by_group.index_select(-1, self.group)

    def _outputs(
        self, projection: Tensor, batch: torch.Size, weights: list[Tensor] | None = None
    ) -> Tensor:
        """Map the core's `P x N x w` projection to `batch x q x m` values."""
        B = self.batch.numel()
        by_group = projection.unflatten(0, (B, -1)).unbind(1)
        values = torch.cat(list(map(torch.bmm, by_group, weights or self.to_means)), -1)
        values = values.index_select(-1, self.order)
        values = values.unflatten(1, (batch.numel() // B, -1))
        return values.transpose(0, 1).reshape(*batch, -1, self.m)


def correlation_root(predictor: KrigingPredictor | SharedPredictor) -> Tensor:
    """Return the `m x r` root of the correlation of the outputs' errors.

    Neighbours on a curve err together. Drawn independently, their errors would average
    out in the next stage, which would then seem certain.
    """
    error, variance = (part.detach() for part in predictor.leave_one_out())
    errors = (error / variance.clamp_min(VARIANCE_FLOOR**20).sqrt()).flatten(0, -2)
    loadings = representatives(errors, min(_MOST_NORMALS, len(errors)))[1]
    explained = loadings.square().cumsum(-1)
    is_enough = (explained >= _EXPLAINED * explained[:, -1:]).all(0)
    loadings = loadings[:, : 1 + int(is_enough.int().argmax())]
    # An output that never errs still needs a direction.
    loadings[:, 0] += 1e-100
    return unit_columns(loadings.T).T


def _fingerprints(state: KrigingState) -> Tensor:
    """Return `m` numbers that are equal for outputs with one correlation matrix."""
    parts = [
        state.lengthscale[..., 0, :].log(),
        state.family[..., None],
        state.power[..., None],
        state.active,
        (state.noise / state.variance[..., None]).add(1e-30).log(),
    ]
    if state.input_warp is not None:
        parts.append(state.input_warp.skew[..., 0, :])
    total = state.power.new_zeros(state.values.shape[-2])
    for position, part in enumerate(parts):
        # Single precision hides the rounding of a ratio.
        rows = part.float().to(total).movedim(-2, 0).flatten(1)
        weights = torch.arange(rows.shape[1], device=rows.device).to(rows)
        total = total + (rows * (2 + (weights + position / 7).sin())).sum(-1)
    return total
