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
from botorch_nested.models.nested import NestedModel
from botorch_nested.models.network import NetworkModel, fit_nested_model
from botorch_nested.posteriors.shared import WIDE
from botorch_nested.strategy.step import Step, make_step, stack
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.strategy.warping import Warp, choose_warp
from botorch_nested.study.evidence import Evidence
from botorch_nested.study.settings import has_noise


class Surrogate:
    """A fitted network on the unit cube, with the warps that it was fitted through.

    An upstream warp is undone by a known stage that follows it. The objective's stays:
    it is increasing, so the search can as well improve the warped objective.

    Args:
        steps: Tasks of one shape.
        warp: Whether outputs may be warped.
    """

    def __init__(self, steps: Sequence[Step], warp: bool) -> None:
        self.steps, first = steps, steps[0]
        self.objective_warp: Warp | None = None
        bounds = None if first.local else stack(steps, lambda step: step.box)
        members: list[tuple[Stage, Model]] = []
        for stage in first.stages:
            if stage.function is not None:
                width = first.evidence.outputs[stage.name].shape[-1]
                members.append(
                    (stage, GenericDeterministicModel(stage.function, width))
                )
            else:
                members += self._learned(stage, bounds, warp and not has_noise(stage))
        self.model = NetworkModel.from_stage_models(
            [stage for stage, _ in members],
            {stage.name: model for stage, model in members},
            stack(steps, lambda step: step.evidence.U[step.shared]),
        )
        # The optimizer warns of conflicts itself, once, and in the study's numbering.
        with warnings.catch_warnings(action="ignore", category=ConflictingRunsWarning):
            fit_nested_model(self.model)

    def _learned(
        self, stage: Stage, bounds: Tensor | None, warp: bool
    ) -> list[tuple[Stage, Model]]:
        """Return a stage with its model, and the stage that undoes its warp, if any."""
        Z = stack(self.steps, lambda step: step.data[stage.name][0])
        Y = stack(self.steps, lambda step: step.data[stage.name][1])
        if warp and stage is self.steps[0].stages[-1]:
            self.objective_warp = choose_warp(Z, Y[..., :1], logs=True)
            Y = torch.cat([self.warped(Y[..., :1]), Y[..., 1:]], -1)
        elif (
            warp and Y.shape[-1] <= WIDE and (chosen := choose_warp(Z, Y)).active.any()
        ):
            warped = replace(stage, name=f"{stage.name} (warped)")
            inverse = GenericDeterministicModel(chosen.invert, Y.shape[-1])
            return [
                (warped, stage_model(warped, Z, chosen.apply(Y), bounds)),
                (Stage(stage.name, parents=[warped.name]), inverse),
            ]
        return [(stage, stage_model(stage, Z, Y, bounds))]

    def observed_losses(self) -> Tensor:
        """Return the `R x n` losses of the finished runs, on the model's scale."""
        y = stack(self.steps, lambda t: t.evidence.objective[t.evidence.done, None])
        return self.steps[0].evidence.settings.sign * self.warped(y)[..., 0]

    def warped(self, objective: Tensor) -> Tensor:
        """Bring `R x k x 1` values of the objective to the model's scale."""
        return (
            objective
            if self.objective_warp is None
            else self.objective_warp.apply(objective)
        )

    def column(self, stage: str, index: int) -> int:
        """Return an output's position among the outputs of all stages."""
        names = [s.name for s in self.model.stages]
        return sum(self.model.widths[: names.index(stage)]) + index

    def cross_validation_error(self) -> Tensor:
        """Return the `R` mean leave-one-out errors, in the objective's own units."""
        y = stack(self.steps, lambda step: step.evidence.objective[step.shared, None])
        predicted = self.warped(y) - leave_one_out_errors(self.model)[..., :1]
        if self.objective_warp is not None:
            predicted = self.objective_warp.invert(predicted)
        return (predicted - y).abs().mean((-2, -1))


def unit_model(evidence: Evidence) -> NetworkModel:
    """Fit a batch of one model on the unit cube, in the outputs' own units."""
    _require_runs(evidence)
    return Surrogate([make_step(evidence, Tuning())], warp=False).model


def residual_slopes(evidence: Evidence, row: int) -> np.ndarray:
    """Return the `p x d` slopes of a `Misfit`'s residuals at a run, in user units."""
    raise NotImplementedError


def public_model(evidence: Evidence) -> NetworkModel:
    """Fit the public model to a study, in the user's units."""
    settings, whole = evidence.settings, evidence.whole
    stages, tensor, n = settings.stages, settings.space.tensor, whole.sum()
    _require_runs(evidence)
    rows = {
        s.name: evidence.stage_rows(s, unit=False) for s in stages if s.function is None
    }
    extra = {
        name: (tensor(Z[n:]), tensor(Y[n:]))
        for name, (Z, Y) in rows.items()
        if len(Z) > n
    }
    X, bounds = (
        tensor(evidence.X[whole]),
        tensor([settings.space.low, settings.space.high]),
    )
    outputs = {name: tensor(Y[:n]) for name, (_, Y) in rows.items()}
    if list(outputs) != settings.names or settings.names != ["inner", "outer"]:
        return fit_nested_model(
            NetworkModel(stages, X, outputs, bounds, extra_data=extra)
        )
    options: dict[str, Any] = {
        o: {s.name: getattr(s, o) for s in stages} for o in ("kernel", "trend", "noise")
    }
    (H, Y), (inner, outer) = outputs.values(), stages
    return fit_nested_model(
        NestedModel(
            X, H, Y, inner.inputs, outer.inputs, bounds, extra_data=extra, **options
        )
    )


def _require_runs(evidence: Evidence) -> None:
    if not evidence.whole.any():
        raise ValueError(
            "No run has succeeded yet. Tell some before asking for a model."
        )
