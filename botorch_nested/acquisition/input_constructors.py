"""Lets Ax and `get_acqf_input_constructor` build the nested acquisitions.

BoTorch passes on only the arguments that a constructor names. Of the others it drops
a few in silence, `objective` and `constraints` among them, so those are named too.
Each constructor begins by handing all of its arguments on, as `locals()`.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor, get_best_f_mc
from botorch.acquisition.objective import (
    GenericMCObjective,
    IdentityMCObjective,
    MCAcquisitionObjective,
    PosteriorTransform,
)
from botorch.exceptions import UnsupportedError
from botorch.sampling import MCSampler
from botorch.utils.datasets import SupervisedDataset
from torch import Tensor

from botorch_nested.acquisition.analytic import (
    FULL_FORM_NODES,
    LogNestedAnalyticEI,
    NestedAnalyticEI,
)
from botorch_nested.acquisition.monte_carlo import (
    Constraints,
    qLogNestedExpectedImprovement,
    qNestedExpectedImprovement,
)
from botorch_nested.acquisition.quantile import (
    LogNestedQuantileImprovement,
    NestedConfidenceBound,
)
from botorch_nested.models.network import NetworkModel

TrainingData: TypeAlias = SupervisedDataset | Mapping[Hashable, SupervisedDataset]

_SMOOTHING = ("fat", "tau_max", "tau_relu")


@acqf_input_constructor(qNestedExpectedImprovement)
def _sampled_inputs(
    model: NetworkModel,
    training_data: TrainingData | None = None,
    objective: MCAcquisitionObjective | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    sampler: MCSampler | None = None,
    best_f: float | Tensor | None = None,
    constraints: Constraints = None,
    eta: Tensor | float = 1e-3,
    maximize: bool = True,
) -> dict[str, Any]:
    return _with_best_value(**locals())


@acqf_input_constructor(qLogNestedExpectedImprovement)
def _log_sampled_inputs(
    model: NetworkModel,
    training_data: TrainingData | None = None,
    objective: MCAcquisitionObjective | None = None,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    sampler: MCSampler | None = None,
    best_f: float | Tensor | None = None,
    constraints: Constraints = None,
    eta: Tensor | float = 1e-3,
    maximize: bool = True,
    fat: bool | None = None,
    tau_max: float | None = None,
    tau_relu: float | None = None,
) -> dict[str, Any]:
    inputs = _with_best_value(**locals())
    # What is left out keeps the class's default, which for tau_relu follows the data.
    return {n: v for n, v in inputs.items() if v is not None or n not in _SMOOTHING}


@acqf_input_constructor(NestedAnalyticEI, LogNestedAnalyticEI)
def _improvement_inputs(
    model: NetworkModel,
    training_data: TrainingData | None = None,
    posterior_transform: PosteriorTransform | None = None,
    best_f: float | Tensor | None = None,
    maximize: bool = True,
    form: str = "exact",
    X_pending: Tensor | None = None,
    objective: MCAcquisitionObjective | None = None,
    constraints: Constraints = None,
    nodes: int = FULL_FORM_NODES,
    sd_scale: float = 1.0,
) -> dict[str, Any]:
    return _with_best_value(**_for_single_point(**locals()))


@acqf_input_constructor(NestedConfidenceBound)
def _bound_inputs(
    model: NetworkModel,
    posterior_transform: PosteriorTransform | None = None,
    beta: float = 0.2,
    maximize: bool = True,
    X_pending: Tensor | None = None,
    objective: MCAcquisitionObjective | None = None,
    constraints: Constraints = None,
) -> dict[str, Any]:
    return _for_single_point(**locals())


@acqf_input_constructor(LogNestedQuantileImprovement)
def _quantile_inputs(
    model: NetworkModel,
    training_data: TrainingData | None = None,
    X_baseline: Tensor | None = None,
    noise_variance: float | Tensor = 0.0,
    level: float = 0.9,
    maximize: bool = True,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    objective: MCAcquisitionObjective | None = None,
    constraints: Constraints = None,
) -> dict[str, Any]:
    inputs = _for_single_point(**locals())
    del inputs["training_data"]
    if X_baseline is None:
        inputs["X_baseline"] = _joined(training_data, instead="X_baseline").X
    return inputs


def _for_single_point(
    objective: MCAcquisitionObjective | None, constraints: Constraints, **inputs: Any
) -> dict[str, Any]:
    """Return the inputs without the two that only a sampled acquisition takes."""
    changes_the_goal = not isinstance(objective, IdentityMCObjective | None)
    if changes_the_goal or constraints:
        raise UnsupportedError(
            "A single-point acquisition takes no objective and no constraints. Use "
            "qLogNestedExpectedImprovement, or a ScalarizedPosteriorTransform."
        )
    return inputs


def _joined(training_data: TrainingData | None, instead: str) -> SupervisedDataset:
    """Return one data set with the outcomes of all, which must share their points."""
    if training_data is None:
        raise ValueError(f"Pass training_data or {instead}.")
    if not isinstance(training_data, Mapping):
        return training_data
    first, *others = parts = list(training_data.values())
    if not all(torch.equal(first.X, other.X) for other in others):
        raise UnsupportedError(
            f"The data sets have different points. Make them agree, or pass {instead}."
        )
    return SupervisedDataset(
        first.X,
        torch.cat([part.Y for part in parts], -1),
        feature_names=first.feature_names,
        outcome_names=[name for part in parts for name in part.outcome_names],
    )


def _with_best_value(
    training_data: TrainingData | None, **inputs: Any
) -> dict[str, Any]:
    """Return the inputs, with the best feasible value as `best_f` if that is None."""
    if inputs["best_f"] is not None:
        return inputs
    data = _joined(training_data, instead="best_f")
    objective, transform = inputs.get("objective"), inputs["posterior_transform"]
    if objective is None and transform is None and data.Y.shape[-1] > 1:
        raise UnsupportedError(
            f"The data have {data.Y.shape[-1]} outcomes. Pass a posterior_transform or "
            "an objective that makes one value of them."
        )
    # BoTorch's own search knows only the largest.
    value, sign = objective or IdentityMCObjective(), 1 if inputs["maximize"] else -1
    upwards = GenericMCObjective(lambda samples, X=None: sign * value(samples, X=X))
    constraints, model = inputs.get("constraints"), inputs["model"]
    best = get_best_f_mc(data, upwards, transform, constraints, model)
    return inputs | {"best_f": sign * best}
