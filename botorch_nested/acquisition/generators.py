"""The loop's search, as the two generators that `optimize_acqf` can be given."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.optim.utils import fix_features, get_X_baseline
from torch import Tensor

from botorch_nested.acquisition.search import (
    MAX_EVALUATIONS,
    best_starts,
    climb,
    raw_samples,
)

FixedFeatures = Mapping[int, float | Tensor] | None

# A third of the raw samples lie beside so many of the most promising runs.
_NEARBY_SHARE, _ANCHORS = 1 / 3, 4
# The search's tolerance suits logarithms. Other values are brought to this range.
_LINEAR_RANGE = 1e3


@torch.no_grad()
def gen_nested_initial_conditions(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    num_restarts: int,
    raw_samples: int,
    fixed_features: FixedFeatures = None,
    options: Mapping[str, Any] | None = None,
    inequality_constraints: Any = None,
    equality_constraints: Any = None,
) -> Tensor:
    """Return `num_restarts x q x d` starts; an `ic_generator` for `optimize_acqf`.

    Late in a search the highest peaks lie beside the best runs, and are too narrow for
    an even sample to find. So a third of the samples, and up to four of the starts,
    are taken there.

    Args:
        acq_function: Any acquisition but a one-shot one.
        bounds: `2 x d` finite bounds.
        q: The number of points in a start.
        num_restarts: The number of starts.
        raw_samples: How many samples they are picked from.
        fixed_features: Values of the columns that are not searched.
        options: `seed`, `init_batch_limit` and `batch_limit` are read.
        inequality_constraints: Must be empty.
        equality_constraints: Likewise.

    Example:
        >>> optimize_acqf(acqf, bounds, q=1, num_restarts=16, raw_samples=384,
        ...               ic_generator=gen_nested_initial_conditions,
        ...               gen_candidates=gen_nested_candidates)
    """
    _refuse_constraints("ic_generator", inequality_constraints, equality_constraints)
    if isinstance(acq_function, OneShotAcquisitionFunction):
        raise UnsupportedError(
            "A one-shot acquisition needs starts of its own. Leave out ic_generator."
        )
    if raw_samples < num_restarts:
        raise ValueError(
            f"raw_samples is {raw_samples}, but {num_restarts} restarts are to be "
            "picked from them. Give more raw samples."
        )
    _require_finite(*bounds)
    options = options or {}
    seed = options.get("seed")
    if seed is None:
        seed = int(torch.randint(2**31, (), device="cpu"))
    limit = options.get("init_batch_limit", options.get("batch_limit", raw_samples))

    def screen(X: Tensor) -> Tensor:
        values = torch.cat([acq_function(chunk) for chunk in X.split(limit)])
        return values.nan_to_num(-math.inf)

    anchors, nearby = bounds[:1], 0
    if len(runs := _runs_inside(acq_function, bounds)):
        # At q copies of a run, an acquisition ranks by little but the predicted value.
        values = screen(runs.unsqueeze(-2).expand(-1, q, -1))
        anchors = runs[values.topk(min(_ANCHORS, len(runs))).indices]
        nearby = min(int(_NEARBY_SHARE * raw_samples), raw_samples - num_restarts)
    spread = raw_samples - nearby
    raw = _batches(bounds, anchors, q, seed, spread, nearby)
    raw = fix_features(raw, fixed_features, replace_current_value=True)
    return best_starts(raw, screen(raw)[:, None], num_restarts, spread)


def gen_nested_candidates(
    initial_conditions: Tensor,
    acquisition_function: AcquisitionFunction,
    lower_bounds: float | Tensor | None = None,
    upper_bounds: float | Tensor | None = None,
    inequality_constraints: Any = None,
    equality_constraints: Any = None,
    nonlinear_inequality_constraints: Any = None,
    options: Mapping[str, Any] | None = None,
    fixed_features: FixedFeatures = None,
    timeout_sec: float | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise from many starts; a `gen_candidates` for `optimize_acqf`.

    All starts take one BFGS step in each evaluation, without line searches. The worse
    ones stop early, and all stop once a log acquisition promises less than 1e-3, so
    only the best results are local maxima.

    Args:
        initial_conditions: `b x q x d` starts.
        acquisition_function: What to maximise.
        lower_bounds: A finite number, or `d` of them.
        upper_bounds: Likewise.
        inequality_constraints: Must be empty.
        equality_constraints: Likewise.
        nonlinear_inequality_constraints: Likewise.
        options: Only `maxiter`, by default 50 q.
        fixed_features: Values of the columns that are not searched.
        timeout_sec: Stop after so many seconds.

    Returns:
        The `b x q x d` candidates and their `b` values.
    """
    _refuse_constraints(
        "gen_candidates",
        inequality_constraints,
        equality_constraints,
        nonlinear_inequality_constraints,
    )
    options = options or {}
    if unknown := sorted(set(options) - {"maxiter"}):
        raise UnsupportedError(
            f"gen_nested_candidates has no options {unknown}. It takes only 'maxiter'."
        )
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    starts = initial_conditions.detach().reshape(-1, *initial_conditions.shape[-2:])
    low, high = (
        fix_features(
            torch.zeros_like(starts)
            + torch.as_tensor(side, dtype=starts.dtype, device=starts.device),
            fixed_features,
            replace_current_value=True,
        )
        for side in _require_finite(lower_bounds, upper_bounds)
    )
    starts, width = starts.clamp(low, high), high - low
    scale = _value_scale(acquisition_function, starts)

    # The search sees the unit cube, with the q points of a start side by side.
    def flat(X: Tensor) -> Tensor:
        return X.flatten(1).unsqueeze(1)

    def score(U: Tensor, rows: np.ndarray) -> Tensor:
        X = torch.addcmul(low[rows], U.view(-1, *starts.shape[1:]), width[rows])
        return (scale * acquisition_function(X)).view(-1, 1)

    is_free = (width > 0).to(starts)
    peaks, _ = climb(
        score,
        flat((starts - low) / width.where(width > 0, 1)),
        flat(torch.zeros_like(starts)),
        flat(is_free),
        evaluations=options.get("maxiter", MAX_EVALUATIONS * starts.shape[-2]),
        deadline=deadline,
    )
    X = (low + peaks.view_as(starts) * width).clamp(low, high)
    X = X.view_as(initial_conditions)
    with torch.no_grad():
        return X, acquisition_function(X)


def _batches(
    bounds: Tensor, anchors: Tensor, q: int, seed: int, spread: int, nearby: int
) -> Tensor:
    """Return `N x q x d` samples. Only one of the q points lies beside an anchor."""
    box, anchors = bounds.unsqueeze(0), anchors.unsqueeze(0)
    first = raw_samples(box, anchors, [seed], spread, nearby)
    if q == 1:
        return first
    box, anchors = box.repeat(1, 1, q - 1), anchors.repeat(1, 1, q - 1)
    others = raw_samples(box, anchors, [seed + 1], len(first), 0)
    others = others.view(len(first), q - 1, -1)
    # Two Sobol sequences in step would pair the same corners over and over.
    order = np.random.default_rng(seed).permutation(len(first))
    return torch.cat([first, others[order]], 1)


def _runs_inside(acquisition: AcquisitionFunction, bounds: Tensor) -> Tensor:
    """Return the `n x d` runs within the bounds, if the acquisition knows any."""
    model, runs = getattr(acquisition, "model", None), None
    if hasattr(acquisition, "X_baseline") or hasattr(model, "train_inputs"):
        runs = get_X_baseline(acquisition)
    if runs is None or runs.shape[-1] != bounds.shape[-1]:
        return bounds[:0]
    runs = runs.to(bounds)
    return runs[((runs >= bounds[0]) & (runs <= bounds[1])).all(-1)]


@torch.no_grad()
def _value_scale(acquisition: AcquisitionFunction, starts: Tensor) -> float:
    # BoTorch has no public name for this mark of its log acquisitions.
    if getattr(acquisition, "_log", False):
        return 1.0
    values = acquisition(starts).nan_to_num(0, 0, 0)
    size = (values.max() - values.min()).item() or values.abs().max().item()
    return _LINEAR_RANGE / size if size > 1e-30 else 1.0


def _refuse_constraints(argument: str, *constraints: Any) -> None:
    if any(constraints):
        raise UnsupportedError(
            f"This search keeps to bounds only. With constraints, leave out {argument}."
        )


def _require_finite(*sides: float | Tensor | None) -> tuple[Any, ...]:
    for side in sides:
        if side is None or not torch.as_tensor(side, device="cpu").isfinite().all():
            raise UnsupportedError("This search needs a finite low and high bound.")
    return sides
