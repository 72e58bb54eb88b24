"""Fits a `KrigingModel`: scales its data, estimates, and scales the result back."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_nested.checks import ConflictingRunsWarning, conflicting_rows
from botorch_nested.models.kriging_base import KrigingBase
from botorch_nested.models.scaling import is_constant, order_along_line
from botorch_nested.models.trend import RUNS_PER_COEFFICIENT
from botorch_nested.numerics.columns import similar_groups
from botorch_nested.numerics.gp.estimation import MAX_FIT_ROWS, as_prior, estimate
from botorch_nested.numerics.gp.likelihood import Observations
from botorch_nested.numerics.gp.sharing import estimate_shared
from botorch_nested.posteriors.shared import WIDE

# A stage that inherits more inputs than this gives them so many lengthscales in all.
MOST_UNTIED, INPUT_GROUPS = 20, 8


def fit_kriging(model: KrigingBase) -> dict[str, Tensor]:
    """Estimate a model's hyperparameters, and set its warps.

    Args:
        model: A model of `batch x m` processes.

    Returns:
        The arguments of `set_hyperparameters`, in the user's units.
    """
    X, Y, noise, warps = model.train_X, model.train_Y, model.known_noise, model.warps
    trend, spread = model.trend_basis, model.Y_spread
    if model.transform == "log":
        warps.set_logarithms(Y)
        if (logarithm := warps.build()[1]) is not None:
            Y, noise = logarithm.apply_with_noise(Y, noise)

    def flat(table: Tensor) -> Tensor:
        return table.reshape(-1, *table.shape[-2:])

    points = flat((X - trend.centre) / trend.width)
    values = flat((Y - model.Y_centre) / spread)
    constant = is_constant(flat(Y))
    values = values.masked_fill(constant, 0)
    known = None if noise is None else flat(noise / spread**2)
    learn_noise = model.learns_noise
    if not learn_noise and known is None:
        learn_noise = _warn_of_conflicts(points, values, model.label)

    rows = _fit_rows(points, trend.sizes[-1])
    ties = _ties(points, model.inherited, model.sources)
    stretch: Tensor | float = 1.0
    if ties is not None:
        # A group of inherited inputs weighs as much as a lone one, whatever its size.
        stretch = (ties @ ties.sum(0)).sqrt()
        stretch[model.inherited :] = 1
    warped_inputs = warped_outputs = None
    if model.transform != "none":
        warped_inputs = _warped_inputs(points, model.inherited, model.sources)
        # Known noise would differ on each output's scale, so that none could share.
        may_warp = model.transform == "auto" and model.learns_output_warps
        may_warp &= known is None or values.shape[-1] <= WIDE
        warped_outputs = ~constant[:, 0] & may_warp
    data = Observations(
        points.take_along_dim(rows, 1),
        values.take_along_dim(rows, 1),
        flat(trend(X, trend.sizes[-1])).take_along_dim(rows, 1),
        trend.active.reshape(len(points), -1),
        torch.tensor(trend.sizes, device=points.device),
        None if known is None else known.take_along_dim(rows, 1),
        ties,
        stretch,
        warped_inputs,
        warped_outputs,
        None if model.base_skew is None else flat(model.base_skew).to(points),
        is_polynomial=trend.function is None,
        level_input=trend.level_input,
    )
    arguments = data, model.kernel_choices, learn_noise, as_prior(model.prior)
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
    # The warps span the ranges of the runs that were used.
    rows = rows.view(*shape[:-1], -1, 1)
    warps.set_inputs(X.take_along_dim(rows, -2), input_skew.view(*shape, -1))
    if model.transform != "log":
        skew, is_square = fitted.output_skew.view(shape), fitted.is_square.view(shape)
        warps.set_outputs(Y.take_along_dim(rows, -2), skew, is_square)
    variance = fitted.variance.masked_fill(constant, 1)
    return {
        "lengthscale": lengthscale.view(*shape, -1) * trend.width,
        "variance": variance.view(shape) * squared_spread,
        "noise": fitted.noise.masked_fill(constant, 0).view(shape) * squared_spread,
        "power": fitted.power.view(shape),
        "family": fitted.family.view(shape),
        "trend_size": fitted.trend_size.view(shape),
    }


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
