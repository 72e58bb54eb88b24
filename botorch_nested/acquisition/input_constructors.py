"""Lets Ax and `get_acqf_input_constructor` build the nested acquisitions."""

from __future__ import annotations

from typing import Any

from botorch.acquisition.input_constructors import (
    acqf_input_constructor,
    construct_inputs_qEI,
    construct_inputs_ucb,
    get_best_f_analytic,
)
from botorch.acquisition.objective import PosteriorTransform
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_nested.acquisition.analytic import LogNestedAnalyticEI, NestedAnalyticEI
from botorch_nested.acquisition.monte_carlo import (
    qLogNestedExpectedImprovement,
    qNestedExpectedImprovement,
)
from botorch_nested.acquisition.quantile import (
    LogNestedQuantileImprovement,
    NestedConfidenceBound,
)
from botorch_nested.models.network import NetworkModel

acqf_input_constructor(qNestedExpectedImprovement, qLogNestedExpectedImprovement)(
    construct_inputs_qEI
)
acqf_input_constructor(NestedConfidenceBound)(construct_inputs_ucb)


@acqf_input_constructor(NestedAnalyticEI, LogNestedAnalyticEI)
def _improvement_inputs(
    model: NetworkModel,
    training_data: SupervisedDataset,
    posterior_transform: PosteriorTransform | None = None,
    best_f: float | Tensor | None = None,
    maximize: bool = True,
    form: str = "exact",
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    if best_f is None and maximize:
        best_f = get_best_f_analytic(training_data, posterior_transform)
    elif best_f is None:
        Y = training_data.Y
        best_f = (
            posterior_transform.evaluate(Y, None) if posterior_transform else Y
        ).min()
    return {
        "model": model,
        "best_f": best_f,
        "maximize": maximize,
        "form": form,
        "posterior_transform": posterior_transform,
        "X_pending": X_pending,
    }


@acqf_input_constructor(LogNestedQuantileImprovement)
def _quantile_inputs(
    model: NetworkModel, training_data: SupervisedDataset, **options: Any
) -> dict[str, Any]:
    known = ("noise_variance", "level", "maximize", "posterior_transform", "X_pending")
    chosen = {name: options[name] for name in known if name in options}
    return {"model": model, "X_baseline": training_data.X, **chosen}
