"""Fits a `KrigingModel`: scales its data, estimates, and scales the result back."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_nested.checks import ConflictingRunsWarning, conflicting_rows
from botorch_nested.models.scaling import is_constant, order_along_line
from botorch_nested.models.trend import TrendBasis
from botorch_nested.numerics.columns import similar_groups
from botorch_nested.numerics.estimation import MAX_FIT_ROWS, Estimate, Prior, estimate
from botorch_nested.numerics.likelihood import Observations
from botorch_nested.numerics.sharing import estimate_shared
from botorch_nested.posteriors.shared import WIDE

# A stage that inherits more inputs than this gives them so many lengthscales in all.
MOST_UNTIED, INPUT_GROUPS = 20, 8


class FitProblem(NamedTuple):
    """What `KrigingModel` was given, and the `batch x 1 x m` scaling of its outputs."""

    X: Tensor
    Y: Tensor
    known_noise: Tensor | None
    Y_centre: Tensor
    Y_spread: Tensor
    trend: TrendBasis
    kernels: Sequence[str]
    learn_noise: bool
    prior: Prior
    label: str
    inherited: int
    sources: Sequence[int]


def fit_kriging(problem: FitProblem) -> Estimate:
    """Return the hyperparameters of the `batch x m` processes, in the user's units."""
    trend, spread = problem.trend, problem.Y_spread

    def flat(table: Tensor) -> Tensor:
        return table.reshape(-1, *table.shape[-2:])

    points = flat((problem.X - trend.centre) / trend.width)
    values = flat((problem.Y - problem.Y_centre) / spread)
    constant = is_constant(flat(problem.Y))
    values = values.masked_fill(constant, 0)
    known = (
        None if problem.known_noise is None else flat(problem.known_noise / spread**2)
    )
    learn_noise = problem.learn_noise
    if not learn_noise and known is None:
        learn_noise = _warn_of_conflicts(points, values, problem.label)

    rows = _fit_rows(points)
    ties = _ties(points, problem.inherited, problem.sources)
    stretch: Tensor | int = 1
    if ties is not None:
        # A group of inherited inputs weighs as much as a lone one, whatever its size.
        stretch = (ties @ ties.sum(0)).sqrt()
        stretch[problem.inherited :] = 1
    data = Observations(
        points.take_along_dim(rows, 1) / stretch,
        values.take_along_dim(rows, 1),
        flat(trend(problem.X, trend.sizes[-1])).take_along_dim(rows, 1),
        trend.active.reshape(len(points), -1),
        torch.tensor(trend.sizes, device=points.device),
        None if known is None else known.take_along_dim(rows, 1),
        ties,
    )
    method = estimate_shared if values.shape[-1] > WIDE else estimate
    fitted = method(data, problem.kernels, learn_noise, problem.prior)

    # A constant output says nothing about its hyperparameters, so it keeps a plain
    # kernel whose variance grows with the distance from the runs.
    constant, shape = constant[:, 0], spread.squeeze(-2).shape
    lengthscale = fitted.lengthscale.masked_fill(constant.unsqueeze(-1), 0.2)
    squared_spread = spread.squeeze(-2).square()
    if ties is not None:
        lengthscale = lengthscale @ ties.T * stretch
    return Estimate(
        lengthscale=lengthscale.view(*shape, -1) * trend.width,
        variance=fitted.variance.masked_fill(constant, 1).view(shape) * squared_spread,
        noise=fitted.noise.masked_fill(constant, 0).view(shape) * squared_spread,
        power=fitted.power.view(shape),
        family=fitted.family.view(shape),
        trend_size=fitted.trend_size.view(shape),
    )


def _ties(points: Tensor, inherited: int, sources: Sequence[int]) -> Tensor | None:
    """Group the inputs that are one choice, or a curve that runs cannot tell apart."""
    has_choice = len(set(sources)) < len(sources)
    if inherited <= MOST_UNTIED and not has_choice:
        return None
    groups = torch.arange(inherited, device=points.device)
    if inherited > MOST_UNTIED:
        groups = similar_groups(points[..., :inherited].flatten(0, 1), INPUT_GROUPS)
    own = torch.arange(points.shape[-1] - inherited, device=points.device)
    if has_choice:
        own = own.new_tensor(sources)
    labels = torch.cat([groups, inherited + own])
    return (labels[:, None] == labels.unique()).to(points)


def _fit_rows(points: Tensor) -> Tensor:
    """Choose `B x rows x 1` rows evenly along one direction, whatever their order."""
    n = points.shape[-2]
    picks = torch.linspace(0, n - 1, min(n, MAX_FIT_ROWS), device=points.device)
    return order_along_line(points)[:, picks.round().long(), None]


def _warn_of_conflicts(points: Tensor, values: Tensor, label: str) -> bool:
    """Look for rows that no interpolant can honour; return whether there are any."""
    if pairs := conflicting_rows(points, values):
        warnings.warn(ConflictingRunsWarning.about(label, pairs), stacklevel=2)
    return bool(pairs)
