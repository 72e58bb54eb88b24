"""Cross-validation of a fitted network."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.models.scaling import (
    input_scaling,
    order_along_line,
    output_scaling,
)
from botorch_nested.numerics.linalg import working_dtype


class GaussianityResult(NamedTuple):
    """The verdict of `gaussianity_test`, with its Q^2 and the `n` residuals."""

    is_gaussian: bool
    explained: float
    folds: int
    residuals: Tensor


def fold_count(n: int, d: int) -> int:
    """Return the largest K <= ceil(ln n) with n / K > 3 d, and at least 2."""
    return max(2, min(math.ceil(math.log(n)), (n - 1) // (3 * d)))


@torch.no_grad()
def gaussianity_test(
    model: NetworkModel, folds: int | None = None, threshold: float = 0.9
) -> GaussianityResult:
    """Test by K-fold cross-validation whether the Gaussian form describes the runs.

    Each run is predicted without its fold, as the outer model at the inner mean. The
    statistic is Q^2, the share of the objective's variance that these predictions
    explain. The hyperparameters stay as fitted.

    Args:
        model: A fitted, unbatched model with built-in stages.
        folds: K; by default the paper's rule.
        threshold: The Q^2 below which the verdict is "not Gaussian".
    """
    X = model.train_X
    usable = KrigingModel | DeterministicModel
    is_built_in = all(isinstance(member, usable) for member in model.models)
    if X is None or model.batch_shape.numel() > 1 or not is_built_in:
        raise ValueError(
            "gaussianity_test needs an unbatched model with built-in stages. Build it "
            "with NestedModel(train_X, train_H, train_Y)."
        )
    X = X.to(working_dtype(X.device))
    n, d = X.shape[-2:]
    folds = fold_count(n, d) if folds is None else folds
    if n < 3 or not 2 <= folds <= n:
        raise ValueError(
            f"Cannot split {n} runs into {folds} folds. Give 3 runs or more, and 2 to "
            "n folds."
        )
    # Dealing the runs out in their order along a line spreads each fold over the space.
    centre, width = input_scaling(X, None)
    fold_of = order_along_line((X - centre) / width).flatten().argsort() % folds
    observed = _observed(model, X)[..., 0].flatten()
    residuals = torch.empty_like(observed)
    for fold in range(folds):
        held_out = fold_of == fold
        means: dict[str, Tensor] = {}
        for stage, member in zip(model.stages, model.models, strict=True):
            if isinstance(member, KrigingModel):
                extra = held_out.new_ones(member.train_X.shape[-2] - n)
                member = member.with_rows(torch.cat([~held_out, extra]))
            Z = stage.gather(X[..., held_out, :], means)
            means[stage.name] = member.posterior(Z).mean
        residuals[held_out] = observed[held_out] - means[stage.name][..., 0].flatten()
    spread = output_scaling(observed[:, None])[1]
    explained = 1 - (residuals / spread).square().mean().item()
    return GaussianityResult(explained >= threshold, explained, folds, residuals)


@torch.no_grad()
def leave_one_out_errors(model: NetworkModel, of_mean: bool = False) -> Tensor:
    """Return the `batch x n x m` errors of predicting each run from the others.

    A stage's prediction at its parents' predictions is taken to be its full mean there,
    less its own leave-one-out error, both on its warped scale.

    Args:
        model: A fitted network of built-in stages.
        of_mean: Whether to predict the last stage's mean, and not its median.
    """
    X = model.train_X
    n = X.shape[-2]
    means: dict[str, Tensor] = {}
    for stage, member in zip(model.stages, model.models, strict=True):
        Z = stage.gather(X, means)
        if isinstance(member, KrigingModel):
            predictor = member.predictor
            warp, seen = predictor.output_warp, member.train_Y[..., :n, :]
            seen = seen if warp is None else warp.apply(seen)
            mean = predictor.moments(Z)[0] if stage.parents else seen
            error, variance = (part[..., :n, :] for part in predictor.leave_one_out())
            mean = mean - error
            if warp is not None:
                is_mean = of_mean and stage is model.stages[-1]
                mean = warp.moments(mean, variance)[0] if is_mean else warp.invert(mean)
            means[stage.name] = mean
        else:
            means[stage.name] = member(Z)
    return _observed(model, X) - means[model.stages[-1].name]


def _observed(model: NetworkModel, X: Tensor) -> Tensor:
    """Return the last stage's `batch x n x m` outputs in the whole runs X."""
    seen: dict[str, Tensor] = {}
    for stage, member in zip(model.stages, model.models, strict=True):
        if isinstance(member, KrigingModel):
            seen[stage.name] = member.train_Y[..., : X.shape[-2], :]
        else:
            seen[stage.name] = member(stage.gather(X, seen))
    return seen[model.stages[-1].name]
