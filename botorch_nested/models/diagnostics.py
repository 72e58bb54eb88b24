"""Cross-validation of a fitted network."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.gaussian import safe_sqrt


class GaussianityResult(NamedTuple):
    """The verdict of `gaussianity_test`, with the `n` residuals behind it."""

    is_gaussian: bool
    p_value: float
    folds: int
    residuals: Tensor


def fold_count(n: int, d: int) -> int:
    """Return the largest K <= ceil(ln n) with n / K > 3 d, and at least 2."""
    return max(2, min(math.ceil(math.log(n)), (n - 1) // (3 * d)))


@torch.no_grad()
def gaussianity_test(
    model: NetworkModel, folds: int | None = None, significance: float = 0.05
) -> GaussianityResult:
    """Test by K-fold cross-validation whether the Gaussian form describes the runs.

    Each run is predicted without its fold, as the outer model at the inner mean. The
    Shapiro-Wilk test is applied to the errors. The hyperparameters stay as fitted.

    Args:
        model: A fitted, unbatched model of whole runs with built-in stages.
        folds: K; by default the paper's rule.
        significance: The p-value below which the verdict is "not Gaussian".
    """
    X, last = model.train_X, model.models[-1]
    learned = [m for m in model.models if next(m.parameters(), None) is not None]
    if X is None or X.dim() != 2 or any(
        not isinstance(m, KrigingModel) or len(m.train_X) != len(X) for m in learned
    ):
        raise ValueError(
            "gaussianity_test needs an unbatched model of whole runs. Build it with "
            "NestedModel(train_X, train_H, train_Y), without extra_data."
        )
    X = X.to(learned[0].train_X)
    n, d = X.shape
    folds = fold_count(n, d) if folds is None else folds
    if n < 3 or not 2 <= folds <= n:
        raise ValueError(f"Cannot split {n} runs into {folds} folds. Give 3 runs or more, and 2 to n folds.")
    # Dealing the runs out in order along a line spreads each fold over the space.
    unit = (X - X.amin(0)) / (X.amax(0) - X.amin(0)).clamp_min(torch.finfo(X.dtype).tiny)
    rank = (unit @ torch.arange(2, d + 2, device=X.device).to(X).sqrt()).argsort().argsort()
    observed = _observed(model, X)[:, 0]
    residuals = torch.empty_like(observed)
    deviations = torch.empty_like(observed)
    for fold in range(folds):
        held_out, means = rank % folds == fold, {}  # type: ignore[var-annotated]
        for stage, stage_model in zip(model.stages, model.models, strict=True):
            if isinstance(stage_model, KrigingModel):
                stage_model = stage_model.with_rows(~held_out)
            posterior = stage_model.posterior(stage.gather(X[held_out], means))
            means[stage.name] = posterior.mean
        residuals[held_out] = observed[held_out] - posterior.mean[:, 0]
        deviations[held_out] = safe_sqrt(posterior.variance[:, 0])
    gaussianity_test.dev = deviations
    errors = (residuals / safe_sqrt(residuals.var())).cpu().numpy()
    p_value = float(stats.shapiro(errors).pvalue) if errors.std() > 0.5 else 1.0
    return GaussianityResult(p_value >= significance, p_value, folds, residuals)


def _observed(model: NetworkModel, X: Tensor) -> Tensor:
    """Return the last stage's `n x m` outputs in the training runs."""
    seen: dict[str, Tensor] = {}
    for stage, member in zip(model.stages, model.models, strict=True):
        is_learned = isinstance(member, KrigingModel)
        seen[stage.name] = member.train_Y if is_learned else member(stage.gather(X, seen))
    return seen[model.stages[-1].name]


@torch.no_grad()
def leave_one_out_errors(model: NetworkModel, X: Tensor) -> Tensor:
    """Return the `batch x n x m` errors of predicting each run from the others.

    The `batch x n x d` X must be every learned stage's runs. A stage's prediction at
    its parents' predictions is its full mean there, less its own leave-one-out error.
    """
    means: dict[str, Tensor] = {}
    for stage, member in zip(model.stages, model.models, strict=True):
        Z = stage.gather(X, means)
        if isinstance(member, KrigingModel):
            predictor = member.predictor
            mean = predictor.moments(Z)[0] if stage.parents else member.train_Y
            means[stage.name] = mean - predictor.leave_one_out()[0]
        else:
            means[stage.name] = member(Z)
    return _observed(model, X) - means[model.stages[-1].name]
