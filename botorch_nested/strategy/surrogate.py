"""Fits models to a study: for one step of `R` stacked steps, or for the user."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models import GenericDeterministicModel
from botorch.models.model import Model
from torch import Tensor

from botorch_nested.checks import ConflictingRunsWarning
from botorch_nested.graph import Stage
from botorch_nested.models.construction import stage_model
from botorch_nested.models.diagnostics import leave_one_out_errors
from botorch_nested.models.encoding import EncodedStage, encoded
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.nested import NestedModel
from botorch_nested.models.network import NetworkModel, fit_nested_model
from botorch_nested.numerics.gaussian import safe_sqrt
from botorch_nested.strategy.region import Region
from botorch_nested.strategy.step import Step, global_step, local_step, stack
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData
from botorch_nested.study.formulas import on_plain_arrays


class Surrogate:
    """A network on the unit cube, fitted to steps of one shape."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps, first = steps, steps[0]
        members = [
            self._learned(stage) if stage.function is None else self._known(stage)
            for stage in first.stages
        ]
        self.model = NetworkModel.from_stage_models(
            [stage for stage, _ in members],
            {stage.name: model for stage, model in members},
            stack(steps, lambda step: step.data.U[step.shared]),
        )
        # The optimizer warns of conflicts itself, once, and in the study's numbering.
        with warnings.catch_warnings(action="ignore", category=ConflictingRunsWarning):
            fit_nested_model(self.model)

    def _known(self, stage: Stage) -> tuple[Stage, Model]:
        width = self.steps[0].data.outputs[stage.name].shape[-1]
        return stage, GenericDeterministicModel(stage.function, width)

    def _learned(self, stage: Stage) -> tuple[Stage, Model]:
        steps, first, name = self.steps, self.steps[0], stage.name
        Z = stack(steps, lambda step: step.training[name].Z)
        Y = stack(steps, lambda step: step.training[name].Y)
        is_last, told = stage is first.stages[-1], first.training[name].noise
        rows = first.training[name].Z if first.local else None
        stage = first.data.as_modelled(stage, rows=rows)
        if told is not None and told.any():
            stage = replace(stage, noise=Y.new_tensor(told))
        if first.may_be_noisy and stage.noise is None:
            stage = replace(stage, noise="learn")
        extent = stack(steps, lambda step: step.extent)
        prior = first.tuning.local_prior if first.local else True
        model = stage_model(stage, encoded(stage, Z), Y, extent, prior)
        # The closed form of the hypervolume improvement is that of Gaussian objectives.
        model.learns_output_warps = not is_last or first.data.settings.objectives == 1
        return stage, model

    def drowned_in_noise(self) -> list[int]:
        """Return the positions of the local steps whose runs differ mostly by noise."""
        first = self.steps[0]
        if not first.local or not (first.may_be_noisy or first.data.is_noisy):
            return []
        shares = [
            (model.predictor.noise.mean(-2) / model.Y_spread[:, 0].square()).median(-1)[
                0
            ]
            for model in self.model.models
            if isinstance(model, KrigingModel)
        ]
        if not shares:
            return []
        return (
            (torch.stack(shares).amax(0) > first.tuning.noise_share)
            .nonzero()[:, 0]
            .tolist()
        )

    def observed_losses(self) -> Tensor:
        """Return the `R x n` losses of the finished runs."""
        y = stack(self.steps, lambda t: t.data.objective[t.data.done])
        return self.steps[0].data.settings.sign * y

    def column(self, stage: str, index: int) -> int:
        """Return an output's position among the outputs of all stages."""
        names = [s.name for s in self.model.stages]
        return sum(self.model.widths[: names.index(stage)]) + index

    def cross_validation_error(self) -> Tensor:
        """Return the `R` mean leave-one-out errors, in deviations of the objectives."""
        settings = self.steps[0].data.settings
        last, count = settings.names[-1], settings.objectives
        Y = stack(self.steps, lambda t: t.data.outputs[last][t.shared, :count])
        errors = leave_one_out_errors(self.model)[..., :count]
        return (errors.abs().mean(-2) / safe_sqrt(Y.var(-2))).mean(-1)


def unit_model(data: StudyData) -> NetworkModel:
    """Fit a batch of one model on the unit cube, in the outputs' own units."""
    _require_runs(data)
    return Surrogate([global_step(data, Tuning())]).model


@torch.no_grad()
def likeliest_losses(data: StudyData) -> np.ndarray:
    """Return the model's mean losses of the feasible runs, `n x objectives`."""
    settings, signs = data.settings, data.settings.signs
    U = settings.space.tensor(data.U[data.feasible])
    posterior = unit_model(data).posterior(U, list(range(len(signs))))
    # Each node is a call of a cheap stage for every run.
    is_known = settings.stages[-1].function is not None
    means = (posterior.mixture(Tuning().nodes) if is_known else posterior).mean[0]
    losses = signs * means.cpu().double().numpy()
    return np.where(np.isnan(losses), data.losses[data.feasible], losses)


def likeliest_best(data: StudyData) -> int:
    """Return the feasible run that the model rates highest."""
    return int(data.feasible[likeliest_losses(data)[:, 0].argmin()])


def residual_slopes(data: StudyData, row: int) -> np.ndarray:
    """Return the `p x d` slopes of a `Misfit`'s residuals at a run, in user units."""
    settings, space, tuning = data.settings, data.settings.space, Tuning()
    last, centre = settings.stages[-1], data.U[row]
    if data.whole.sum() <= settings.dimension or not data.trends_fit():
        return np.full((data.stage_inputs(last).shape[-1], space.dim), np.nan)
    step = global_step(data, tuning)
    if not data.is_noisy:
        step = local_step(step, Region(row, tuning.smallest_radius, misses=0))
    propagator = Surrogate([step]).model.propagator()
    offsets = np.diag(1e-4 * np.ptp(step.extent, 0))
    U = space.tensor([np.vstack([centre + offsets, centre - offsets])])
    with torch.no_grad():
        means = propagator.upstream(U, 0 * propagator.nodes(2, U)[:1])
        residuals = last.function.residuals(last.gather(U, means))[0, 0]  # type: ignore[union-attr]
    above, below = residuals.chunk(2)
    high, low = space.stretch(U[0], list(range(space.dim))).chunk(2)
    return ((above - below).T / (high - low).diagonal()).cpu().numpy()


def public_model(data: StudyData) -> NetworkModel:
    """Fit the public model to a study, in the user's units."""
    settings, whole = data.settings, data.whole
    tensor, n = settings.space.tensor, whole.sum()
    stages = [_as_modelled(data, stage) for stage in settings.stages]
    _require_runs(data)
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


def _require_runs(data: StudyData) -> None:
    if not data.whole.any():
        raise ValueError(
            "No run has succeeded yet. Tell some before asking for a model."
        )
