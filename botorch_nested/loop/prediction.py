"""The models and predictions that a study offers its user."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.models.encoding import encoded
from botorch_nested.models.nested import NestedModel
from botorch_nested.models.network import NetworkModel, fit_nested_model
from botorch_nested.strategy.goals import Goal
from botorch_nested.study.data import StudyData
from botorch_nested.study.formulas import on_plain_arrays
from botorch_nested.study.tables import as_points


def predict(goal: Goal, X: Any, level: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the means, and the lower and upper ends of the predictive intervals.

    Args:
        goal: The study's goal, with its model.
        X: `n x d` points.
        level: The probability within each interval.
    """
    data, space = goal.data, goal.settings.space
    points = as_points("X", X, space)
    check_levels_were_run(data, points)
    is_constant = space.fixed & (data.X[data.done] == space.low).all(0)
    is_constant &= ~space.is_fidelity
    if (unknown := (is_constant & (points != space.low)).any(0)).any():
        raise ValueError(
            f"{space.names[unknown.argmax()]!r} is fixed, so nothing is known of "
            f"other values. Set it to {space.low[unknown.argmax()]} in X."
        )
    U, columns = space.tensor(space.to_unit(points)), range(goal.settings.objectives)
    model = goal.surrogate.at_any_level
    posterior = model.posterior(U, list(columns), observation_noise=True)
    low, high = posterior.quantile(U.new_tensor([1 - level, 1 + level]) / 2)
    return posterior.mean[0].squeeze(-1), low[0].squeeze(-1), high[0].squeeze(-1)


def check_levels_were_run(data: StudyData, X: np.ndarray) -> None:
    """Refuse to predict `n x d` points at a fidelity that no run has succeeded at."""
    space, known = data.settings.space, data.X[data.having("done")]
    unknown = np.setdiff1d(space.level_of(X), space.level_of(known))
    if space.fidelity is not None and len(unknown):
        raise ValueError(
            f"No run has succeeded at the level {space.fidelity.values[unknown[0]]!r}, "
            "so nothing is known of it. Predict another level."
        )


def public_model(data: StudyData) -> NetworkModel:
    """Fit a model to every run, in the user's units."""
    model, space = fit_nested_model(_unfitted(data)), data.settings.space
    # For the labels of plots.
    model.output_layouts = dict(data.study.layouts)
    model.variable_names = space.names if space.is_named else None
    model.space = space
    return model


def _unfitted(data: StudyData) -> NetworkModel:
    data.require_success()
    settings, space = data.settings, data.settings.space
    stages = [_as_modelled(data, stage) for stage in settings.stages]
    X, outputs, extra = space.tensor(data.X[data.whole]), {}, {}
    for stage in stages:
        if stage.function is None:
            Z, Y = map(space.tensor, data.stage_rows(stage, unit=False))
            outputs[stage.name] = Y[: len(X)]
            if len(Z) > len(X):
                extra[stage.name] = encoded(stage, Z[len(X) :]), Y[len(X) :]
    # A fixed variable needs a scale too, if runs have given it other values.
    high = np.where(space.fixed, space.relaxed(np.ones(space.dim)), space.high)
    bounds = space.tensor([space.low, high])
    targets = {int(c): space.low[c] for c in np.flatnonzero(space.is_fidelity)} or None
    network = NetworkModel(
        stages, X, outputs, bounds, extra_data=extra, target_fidelities=targets
    )
    if not settings.simulated == settings.names == ["inner", "outer"]:
        return network
    models = {name: network[name] for name in settings.names}
    return NestedModel.from_stage_models(stages, models, X)


def _as_modelled(data: StudyData, stage: Stage) -> Stage:
    """Give a stage the noise that was told, or a function that reads plain arrays."""
    if stage.function is not None:
        return on_plain_arrays(data.settings, data.study, stage)
    told, stage = data.stage_noise(stage), data.as_modelled(stage, unit=False)
    if told is None or not told.any():
        return stage
    return replace(stage, noise=data.settings.space.tensor(told))
