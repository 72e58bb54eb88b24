"""Fits the model of one step, for `R` stacked tasks."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.models import GenericDeterministicModel
from torch import Tensor

from botorch_nested.checks import ConflictingRunsWarning
from botorch_nested.graph import Stage
from botorch_nested.loop.evidence import Evidence
from botorch_nested.loop.settings import has_noise
from botorch_nested.loop.task import Task, make_task, stack
from botorch_nested.loop.warping import Warp, choose_warp
from botorch_nested.models.construction import stage_model
from botorch_nested.models.diagnostics import leave_one_out_errors
from botorch_nested.models.nested import NestedModel
from botorch_nested.models.network import NetworkModel, fit_nested_model


class Surrogate:
    """A fitted network on the unit cube, with the warps that it was fitted through.

    An upstream warp is undone by a known stage that follows it. The objective's stays:
    it is increasing, so the search can as well improve the warped objective.

    Args:
        tasks: Tasks of one shape.
        warp: Whether outputs may be warped.
    """

    def __init__(self, tasks: Sequence[Task], warp: bool) -> None:
        self.tasks, first = tasks, tasks[0]
        self.objective_warp: Warp | None = None
        bounds = None if first.local else stack(tasks, lambda task: task.box)
        stages, models = [], {}
        for stage in first.stages:
            stages.append(stage)
            if stage.function is not None:
                width = first.evidence.outputs[stage.name].shape[-1]
                models[stage.name] = GenericDeterministicModel(stage.function, width)
                continue
            Z, Y = (
                stack(tasks, lambda t, s=stage, i=i: t.data[s.name][i]) for i in (0, 1)
            )  # type: ignore[misc]
            is_last = stage is first.stages[-1]
            if warp and not has_noise(stage):
                chosen = choose_warp(Z, Y[..., :1] if is_last else Y)
                if is_last:
                    self.objective_warp = chosen
                    Y = torch.cat([chosen.apply(Y[..., :1]), Y[..., 1:]], -1)
                elif chosen.active.any():
                    Y, warped = (
                        chosen.apply(Y),
                        replace(stage, name=f"{stage.name} (warped)"),
                    )
                    stages[-1:] = warped, Stage(stage.name, parents=[warped.name])
                    models[stage.name] = GenericDeterministicModel(
                        chosen.invert, Y.shape[-1]
                    )
                    stage = warped
            models[stage.name] = stage_model(stage, Z, Y, bounds)
        self.model = NetworkModel.from_stage_models(stages, models)
        # The optimizer warns of conflicts itself, once, and in the study's numbering.
        with warnings.catch_warnings(action="ignore", category=ConflictingRunsWarning):
            fit_nested_model(self.model)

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
        earlier = self.model.models[: names.index(stage)]
        return sum(model.num_outputs for model in earlier) + index

    def cross_validation_error(self) -> Tensor:
        """Return the `R` mean leave-one-out errors, in the objective's own units."""
        U = stack(self.tasks, lambda task: task.evidence.U[task.shared])
        y = stack(self.tasks, lambda task: task.evidence.objective[task.shared, None])
        predicted = self.warped(y) - leave_one_out_errors(self.model, U)[..., :1]
        if self.objective_warp is not None:
            predicted = self.objective_warp.invert(predicted)
        return (predicted - y).abs().mean((-2, -1))


def unit_model(evidence: Evidence) -> NetworkModel:
    """Fit a model on the unit cube, in the outputs' own units and with a batch of one."""
    _require_runs(evidence)
    return Surrogate([make_task(evidence)], warp=False).model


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
    options = {
        o: {s.name: getattr(s, o) for s in stages} for o in ("kernel", "trend", "noise")
    }
    dims = (stage.inputs for stage in stages)
    return fit_nested_model(
        NestedModel(X, *outputs.values(), *dims, bounds, extra_data=extra, **options)
    )


def _require_runs(evidence: Evidence) -> None:
    if not evidence.whole.any():
        raise ValueError(
            "No run has succeeded yet. Tell some before asking for a model."
        )
