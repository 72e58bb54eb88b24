"""The models and predictions that a study offers its user."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.models.encoding import EncodedStage, encoded
from botorch_nested.models.nested import NestedModel
from botorch_nested.models.network import NetworkModel, fit_nested_model
from botorch_nested.strategy.goals import Goal
from botorch_nested.study.data import StudyData
from botorch_nested.study.formulas import on_plain_arrays
from botorch_nested.study.tables import as_points


def predict(goal: Goal, X: Any, level: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the means and the ends of the `level` intervals at `n x d` points."""
    data, space = goal.data, goal.settings.space
    points = as_points("X", X, space)
    is_constant = space.fixed & (data.X[data.done] == space.low).all(0)
    if (unknown := (is_constant & (points != space.low)).any(0)).any():
        raise ValueError(
            f"{space.names[unknown.argmax()]!r} is fixed, so nothing is known of "
            f"other values. Set it to {space.low[unknown.argmax()]} in X."
        )
    U, columns = space.tensor(space.to_unit(points)), range(goal.settings.objectives)
    posterior = goal.model.posterior(U, list(columns), observation_noise=True)
    low, high = posterior.quantile(U.new_tensor([1 - level, 1 + level]) / 2)
    return posterior.mean[0].squeeze(-1), low[0].squeeze(-1), high[0].squeeze(-1)


def public_model(data: StudyData) -> NetworkModel:
    """Fit a model to every run, in the user's units."""
    model, space = _fitted(data), data.settings.space
    # For the labels of plots.
    model.output_layouts = dict(data.study.layouts)
    model.variable_names = space.names if space.is_named else None
    model.space = space
    return model


def _fitted(data: StudyData) -> NetworkModel:
    settings, whole = data.settings, data.whole
    tensor, n = settings.space.tensor, whole.sum()
    stages = [_as_modelled(data, stage) for stage in settings.stages]
    data.require_success()
    rows = {
        s.name: data.stage_rows(s, unit=False) for s in stages if s.function is None
    }
    extra = {
        name: (
            encoded(stages[settings.names.index(name)], tensor(Z[n:])),
            tensor(Y[n:]),
        )
        for name, (Z, Y) in rows.items()
        if len(Z) > n
    }
    space, X = settings.space, tensor(data.X[whole])
    # A fixed variable needs a scale too, if runs have given it other values.
    high = np.where(space.fixed, space.relaxed(np.ones(space.dim)), space.high)
    bounds = tensor([space.low, high])
    outputs = {name: tensor(Y[:n]) for name, (_, Y) in rows.items()}
    if list(outputs) != settings.names or settings.names != ["inner", "outer"]:
        return fit_nested_model(
            NetworkModel(stages, X, outputs, bounds, extra_data=extra)
        )
    if any(isinstance(stage, EncodedStage) for stage in stages):
        network = NetworkModel(stages, X, outputs, bounds, extra_data=extra)
        models = {name: network[name] for name in settings.names}
        return fit_nested_model(NestedModel.from_stage_models(stages, models, X))
    options: dict[str, Any] = {
        option: {stage.name: getattr(stage, option) for stage in stages}
        for option in ("kernel", "trend", "noise", "transform")
    }
    (H, Y), (inner, outer) = outputs.values(), stages
    return fit_nested_model(
        NestedModel(
            X, H, Y, inner.inputs, outer.inputs, bounds, extra_data=extra, **options
        )
    )


def _as_modelled(data: StudyData, stage: Stage) -> Stage:
    """Give a stage the noise that was told, or a function that reads plain arrays."""
    if stage.function is not None:
        return on_plain_arrays(data.settings, data.study, stage)
    told, stage = data.stage_noise(stage), data.as_modelled(stage, unit=False)
    if told is None or not told.any():
        return stage
    return replace(stage, noise=data.settings.space.tensor(told))
