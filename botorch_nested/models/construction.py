"""Builds, fits and conditions the model of each stage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList
from botorch.models.deterministic import DeterministicModel
from botorch.models.model import Model
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.settings import detach_test_caches
from torch import Tensor

from botorch_nested.checks import check_output_count, check_table
from botorch_nested.graph import DEFAULT, Stage
from botorch_nested.models.cheap import known_model, known_outputs
from botorch_nested.models.encoding import EncodedStage
from botorch_nested.models.fidelity import FidelityModel, at_target
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.transform import check_positive
from botorch_nested.numerics.gp.estimation import Prior
from botorch_nested.numerics.linalg import working_dtype

StageData = tuple[Tensor, Tensor]
# A learned scale suits the stage that gives an output, and partly one that reads it.
INHERITED_SHARE = 0.5


def collect_stage_data(
    stages: Sequence[Stage],
    X: Tensor,
    outputs: Mapping[str, Tensor],
    extra: Mapping[str, StageData],
) -> dict[str, StageData]:
    """Return each stage's inputs and outputs: the whole runs, then its extra ones.

    Args:
        stages: The stages, each after its parents.
        X: `batch x n x d` inputs of the whole runs.
        outputs: Each learned stage's `batch x n x m` outputs, by name.
        extra: Further `(inputs, outputs)` of single stages, by name.
    """
    names = [stage.name for stage in stages]
    if unknown := [name for name in (*outputs, *extra) if name not in names]:
        raise ValueError(f"There is no stage {unknown[0]!r}. Use the names {names}.")
    X = X.to(working_dtype(X.device))
    seen: dict[str, Tensor] = {}
    data = {}
    for stage in stages:
        Z = stage.gather(X, seen)
        if stage.function is not None:
            label = f"The result of stage {stage.name!r}'s function"
            Y = known_outputs(stage, Z)
        elif stage.name in outputs:
            label, Y = f"train_outputs[{stage.name!r}]", outputs[stage.name]
        else:
            raise ValueError(
                f"train_outputs lacks stage {stage.name!r}. Add its outputs, or give "
                "the stage a known function."
            )
        check_table(label, Y, ("train_X", X))
        check_output_count(stage.name, Y.shape[-1])
        seen[stage.name] = Y = Y.to(X)
        if stage.name in extra:
            Z, Y = _with_extra_rows(stage.name, (Z, Y), extra[stage.name])
        data[stage.name] = Z, Y
    return data


def stage_model(
    stage: Stage,
    Z: Tensor,
    Y: Tensor,
    bounds: Tensor | None,
    prior: bool | Prior = True,
    fidelity: tuple[int, float] | None = None,
) -> Model:
    """Return a stage's unfitted model.

    Args:
        stage: The stage, with its options filled in.
        Z: Its `batch x n x k` inputs.
        Y: Its `batch x n x m` outputs.
        bounds: The `batch x 2 x d` bounds of all of X, if known.
        prior: As in `KrigingModel`.
        fidelity: The column of X that holds a fidelity level, and its true one.
    """
    if stage.function is not None:
        return known_model(stage, Z.shape[-1], Y.shape[-1])
    sources = list(stage.inputs)
    limits = None if bounds is None else bounds[..., sources]
    if isinstance(stage, EncodedStage):
        sources = stage.sources
        limits = None if bounds is None else stage.encoded_bounds(bounds)
    label = f"Stage {stage.name!r}"
    if stage.transform == "log":
        check_positive(label, Y)
    options: dict[str, Any] = {
        "kernel": stage.kernel or "auto",
        "trend": stage.trend or "auto",
        "noise": stage.noise,
        "transform": "auto" if stage.transform == DEFAULT else stage.transform,
        "prior": prior,
    }
    limits, inherited = limits if sources else None, Z.shape[-1] - len(sources)
    model: KrigingModel | FidelityModel
    if fidelity is not None and fidelity[0] in sources and Z.shape[-1] > 1:
        column = inherited + sources.index(fidelity[0])
        model = FidelityModel(
            Z, Y, limits, column=column, target=fidelity[1], **options
        )
    else:
        model = KrigingModel(Z, Y, limits, **options)
    kriging = at_target(model)
    kriging.label, kriging.inherited, kriging.sources = label, inherited, tuple(sources)
    if isinstance(stage, EncodedStage) and stage.trend in (None, "auto"):
        kriging.trend_basis.admit_redundant(kriging.train_X)
    return model


def checked_fidelity(
    targets: Mapping[int, float] | None, d: int
) -> tuple[int, float] | None:
    """Return the column and the value of `target_fidelities`, if it is given."""
    if targets is None:
        return None
    pairs = list(targets.items()) if isinstance(targets, Mapping) else []
    if len(pairs) != 1 or pairs[0][0] not in range(-d, d):
        raise ValueError(
            f"target_fidelities is {targets!r}. Map one of the {d} columns to its "
            "value at the true level, as in {2: 1.0}."
        )
    return pairs[0][0] % d, float(pairs[0][1])


def inherit_warps(model: Model, parents: Sequence[Model]) -> None:
    """Centre the priors of a stage's input warps on its fitted parents' transforms."""
    model, parents = at_target(model), list(map(at_target, parents))
    if not (isinstance(model, KrigingModel) and model.transform != "none" and parents):
        return
    skew, start = torch.zeros_like(model.train_X[..., :1, :]), 0
    for parent in parents:
        if isinstance(parent, KrigingModel) and parent.batch_shape == model.batch_shape:
            share = 1.0 if parent.transform == "log" else INHERITED_SHARE
            columns = slice(start, start + parent.num_outputs)
            skew[..., columns] = share * parent.warps.log_skew
        start += parent.num_outputs
    model.base_skew = skew


def fit_stage(model: Model) -> None:
    """Fit one stage's model in place, in the way that its kind needs."""
    if isinstance(model, KrigingModel | FidelityModel):
        model.fit()
    elif isinstance(model, ModelList):
        for member in model.models:
            fit_stage(member)
    elif isinstance(model, ExactGP):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    elif not isinstance(model, DeterministicModel):
        raise TypeError(
            f"fit_nested_model cannot fit a {type(model).__name__}. Fit it yourself "
            "before from_models, and leave out this call."
        )


def conditioned(
    stages: Sequence[Stage],
    models: Sequence[Model],
    X: Tensor,
    outputs: Mapping[str, Tensor],
    last_noise: Tensor | None,
) -> list[Model]:
    """Condition each stage's model on its part of some new runs.

    Args:
        stages: The stages, each after its parents.
        models: Their models, in that order.
        X: `batch x q x d` inputs.
        outputs: Each learned stage's `batch x q x m` outputs, by name.
        last_noise: Known variances of the last stage's outputs, if any.
    """
    seen, results = dict(outputs), []
    for stage, model in zip(stages, models, strict=True):
        Z = stage.gather(X, seen)
        if isinstance(model, DeterministicModel):
            seen.setdefault(stage.name, model(Z))
            results.append(model)
        elif stage.name in seen:
            noise = last_noise if stage is stages[-1] else None
            results.append(_condition(model, Z, seen[stage.name], noise))
        else:
            raise ValueError(f"H lacks stage {stage.name!r}. Add its outputs.")
    return results


def _condition(model: Model, Z: Tensor, Y: Tensor, noise: Tensor | None) -> Model:
    if isinstance(model, KrigingModel | FidelityModel):
        return model.condition_on_observations(Z, Y, noise)
    if isinstance(model, DeterministicModel):
        return model
    if isinstance(model, ModelList):
        widths = [member.num_outputs for member in model.models]
        noises = [None] * len(widths) if noise is None else noise.split(widths, -1)
        parts = zip(model.models, Y.split(widths, -1), noises, strict=True)
        return type(model)(*(_condition(m, Z, y, v) for m, y, v in parts))
    Z, Y = (table.to(next(model.parameters())) for table in (Z, Y))
    # With detached caches the gradients through the new runs are silently wrong.
    with detach_test_caches(False):
        model.posterior(Z)  # GPyTorch only conditions a model that has predicted.
        if noise is None and isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
            noise = model.likelihood.noise.mean(-1).reshape(*model.batch_shape, 1, -1)
        options = {} if noise is None else {"noise": noise.expand_as(Y)}
        Z = Z.expand(*Y.shape[:-1], -1)
        return model.condition_on_observations(X=Z, Y=Y, **options)


def _with_extra_rows(name: str, whole: StageData, extra: StageData) -> StageData:
    labels = [f"The {io} table in extra_data[{name!r}]" for io in ("input", "output")]
    for label, old, new in zip(labels, whole, extra, strict=True):
        check_table(label, new, (labels[0], extra[0]))
        if new.shape[-1] != old.shape[-1]:
            raise ValueError(
                f"{label} has {new.shape[-1]} columns, but needs {old.shape[-1]}. A "
                "stage's inputs are its parents' outputs, then its columns of X."
            )
    pairs = zip(whole, extra, strict=True)
    Z, Y = (torch.cat([old, new.to(old)], -2) for old, new in pairs)
    return Z, Y
