"""Fits a `KrigingModel`: scales its data, estimates, and scales the result back."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_nested.checks import ConflictingRunsWarning, conflicting_rows
from botorch_nested.models.scaling import is_constant, order_along_line
from botorch_nested.models.trend import RUNS_PER_COEFFICIENT, TrendBasis
from botorch_nested.numerics.columns import similar_groups
from botorch_nested.numerics.gp.estimation import (
    MAX_FIT_ROWS,
    Estimate,
    Prior,
    estimate,
)
from botorch_nested.numerics.gp.likelihood import Observations
from botorch_nested.numerics.gp.sharing import estimate_shared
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
    warps_inputs: bool
    warps_outputs: bool
    base_skew: Tensor | None


def fit_kriging(problem: FitProblem) -> tuple[Estimate, Tensor]:
    """Return the hyperparameters of the `batch x m` processes, in the user's units.

    Also return the `batch x rows x 1` runs that were used, whose ranges the warps span.
    """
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

    rows = _fit_rows(points, trend.sizes[-1])
    ties = _ties(points, problem.inherited, problem.sources)
    stretch: Tensor | float = 1.0
    if ties is not None:
        # A group of inherited inputs weighs as much as a lone one, whatever its size.
        stretch = (ties @ ties.sum(0)).sqrt()
        stretch[problem.inherited :] = 1
    warped_inputs = warped_outputs = None
    if problem.warps_inputs:
        warped_inputs = _warped_inputs(points, problem.inherited, problem.sources)
        # Known noise would differ on each output's scale, so that none could share.
        may_warp = problem.warps_outputs and (known is None or values.shape[-1] <= WIDE)
        warped_outputs = ~constant[:, 0] & may_warp
    data = Observations(
        points.take_along_dim(rows, 1),
        values.take_along_dim(rows, 1),
        flat(trend(problem.X, trend.sizes[-1])).take_along_dim(rows, 1),
        trend.active.reshape(len(points), -1),
        torch.tensor(trend.sizes, device=points.device),
        None if known is None else known.take_along_dim(rows, 1),
        ties,
        stretch,
        warped_inputs,
        warped_outputs,
        None if problem.base_skew is None else flat(problem.base_skew).to(points),
        is_polynomial=trend.function is None,
    )
    arguments = data, problem.kernels, learn_noise, problem.prior
    if values.shape[-1] > WIDE:
        fitted = estimate_shared(*arguments, runs=points.shape[-2])
    else:
        fitted = estimate(*arguments)

    # A constant output says nothing about its hyperparameters, so it keeps a plain
    # kernel whose variance grows with the distance from the runs.
    constant, shape = constant[:, 0], spread.squeeze(-2).shape
    lengthscale = fitted.lengthscale.masked_fill(constant.unsqueeze(-1), 0.2)
    squared_spread = spread.squeeze(-2).square()
    if ties is not None:
        lengthscale = lengthscale @ ties.T * stretch
    input_skew = torch.zeros_like(lengthscale)
    if warped_inputs is not None:
        input_skew = data.input_skews(fitted.input_skew) * ~constant.unsqueeze(-1)
    hyperparameters = Estimate(
        lengthscale=lengthscale.view(*shape, -1) * trend.width,
        variance=fitted.variance.masked_fill(constant, 1).view(shape) * squared_spread,
        noise=fitted.noise.masked_fill(constant, 0).view(shape) * squared_spread,
        power=fitted.power.view(shape),
        family=fitted.family.view(shape),
        trend_size=fitted.trend_size.view(shape),
        input_skew=input_skew.view(*shape, -1),
        output_skew=fitted.output_skew.view(shape),
        is_square=fitted.is_square.view(shape),
        inflation=fitted.inflation.view(shape),
    )
    return hyperparameters, rows.view(*shape[:-1], -1, 1)


def _warped_inputs(points: Tensor, inherited: int, sources: Sequence[int]) -> Tensor:
    """Give a skew to each input with a lengthscale of its own, as a `d x k` matrix."""
    d = points.shape[-1]
    columns = list(range(inherited)) if inherited <= MOST_UNTIED else []
    own = sources or range(d - inherited)
    columns += [inherited + i for i, source in enumerate(own) if own.count(source) == 1]
    listed = torch.tensor(columns, dtype=torch.long, device=points.device)
    return (torch.arange(d, device=points.device)[:, None] == listed).to(points)


def _ties(points: Tensor, inherited: int, sources: Sequence[int]) -> Tensor | None:
    """Tie the lengthscales within a categorical variable, and along a long curve."""
    has_categorical = len(set(sources)) < len(sources)
    if inherited <= MOST_UNTIED and not has_categorical:
        return None
    groups = torch.arange(inherited, device=points.device)
    if inherited > MOST_UNTIED:
        groups = similar_groups(points[..., :inherited].flatten(0, 1), INPUT_GROUPS)
    own = torch.arange(points.shape[-1] - inherited, device=points.device)
    if has_categorical:
        own = own.new_tensor(sources)
    groups = torch.cat([groups, inherited + own])
    return (groups[:, None] == groups.unique()).to(points)


def _fit_rows(points: Tensor, trend_size: int) -> Tensor:
    """Choose `B x rows x 1` rows evenly along one direction, whatever their order."""
    n = points.shape[-2]
    most = max(MAX_FIT_ROWS, math.ceil(RUNS_PER_COEFFICIENT * trend_size))
    picks = torch.linspace(0, n - 1, min(n, most), device=points.device)
    return order_along_line(points)[:, picks.round().long(), None]


def _warn_of_conflicts(points: Tensor, values: Tensor, label: str) -> bool:
    """Look for rows that no interpolant can honour; return whether there are any."""
    if pairs := conflicting_rows(points, values):
        warnings.warn(ConflictingRunsWarning.about(label, pairs), stacklevel=2)
    return bool(pairs)
