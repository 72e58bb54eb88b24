"""Fits one model to `R` stacked steps."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate

import torch
from botorch.models import GenericDeterministicModel
from botorch.models.model import Model
from torch import Tensor

from botorch_nested.checks import ConflictingRunsWarning
from botorch_nested.graph import Stage
from botorch_nested.models.construction import stage_model
from botorch_nested.models.diagnostics import leave_one_out_errors
from botorch_nested.models.encoding import encoded
from botorch_nested.models.fidelity import FidelityModel, at_target
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel, fit_nested_model
from botorch_nested.numerics.gaussian import safe_sqrt
from botorch_nested.posteriors.propagation import Picks
from botorch_nested.strategy.step import Step, stack
from botorch_nested.study.constraints.combined import COMBINED


class Surrogate:
    """A network on the unit cube, fitted to steps of one shape.

    Attributes:
        model: The network at the true fidelity, which is all that a search needs.
        at_any_level: The same, with the models of any lower fidelities.
    """

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps, first = steps, steps[0]
        members = [
            self._learned(stage) if stage.function is None else self._known(stage)
            for stage in first.stages
        ]
        stages, X = [s for s, _ in members], stack(steps, lambda t: t.data.U[t.shared])
        models = {stage.name: model for stage, model in members}
        self.at_any_level = NetworkModel.from_stage_models(stages, models, X)
        # The optimizer warns of conflicts itself, once, and in the study's numbering.
        with warnings.catch_warnings(action="ignore", category=ConflictingRunsWarning):
            fit_nested_model(self.at_any_level)
        models = {name: at_target(model) for name, model in models.items()}
        self.model = NetworkModel.from_stage_models(stages, models, X).eval()

    def _known(self, stage: Stage) -> tuple[Stage, Model]:
        width = self.steps[0].data.outputs[stage.name].shape[-1]
        return stage, GenericDeterministicModel(stage.function, width)

    def _learned(self, stage: Stage) -> tuple[Stage, Model]:
        steps, first, name = self.steps, self.steps[0], stage.name
        Z = stack(steps, lambda step: step.training[name].Z)
        Y = stack(steps, lambda step: step.training[name].Y)
        is_last, told = stage is first.stages[-1], first.training[name].noise
        rows = first.training[name].Z if first.is_local else None
        stage = first.data.as_modelled(stage, rows=rows)
        if told is not None and told.any():
            stage = replace(stage, noise=Y.new_tensor(told))
        extent, space = (
            stack(steps, lambda step: step.extent),
            first.data.settings.space,
        )
        fidelity = (int(space.is_fidelity.argmax()), 0.0) if space.fidelity else None
        model = stage_model(stage, encoded(stage, Z), Y, extent, first.prior, fidelity)
        at_target(model).learns_output_warps = not is_last or first.warps_objectives
        return stage, model

    def dominated_by_noise(self) -> list[int]:
        """Return the positions of the local steps whose runs differ mostly by noise."""
        first = self.steps[0]
        if not (first.is_local and first.data.is_noisy):
            return []
        learned = [m for m in self.model.models if isinstance(m, KrigingModel)]
        shares = [m.predictor.noise.mean(-2) / m.Y_spread[:, 0] ** 2 for m in learned]
        is_noisy = [s.median(-1).values > first.tuning.noise_share for s in shares]
        return torch.stack(is_noisy).any(0).nonzero()[:, 0].tolist() if shares else []

    def informative_levels(self) -> set[int]:
        """Return the positions of the lower fidelities that some stage learns from."""
        space, found = self.steps[0].data.settings.space, set()
        for model in self.at_any_level.models:
            if isinstance(model, FidelityModel):
                U = model.informative_levels.cpu().numpy()[:, None] * space.is_fidelity
                found |= set(space.level_of(space.relaxed(U)).tolist())
        return found

    def observed_losses(self) -> Tensor:
        """Return the `R x n` losses of the finished runs."""
        y = stack(self.steps, lambda t: t.data.objectives[t.data.done, 0])
        return self.steps[0].data.settings.sign * y

    @cached_property
    def readout(self) -> Picks:
        """The signed objectives, and then the `c` constrained quantities."""
        settings = self.steps[0].data.settings
        space, names = settings.space, [stage.name for stage in self.model.stages]
        starts = accumulate([0, *self.model.widths])
        start = dict(zip([*names, COMBINED], starts, strict=True))
        last, sides = start[names[-1]], settings.output_bounds
        columns = [*range(last, last + settings.objectives)]
        columns += [start[side.stage] + side.column for side in sides]
        signs = space.tensor([*settings.signs, *(side.sign for side in sides)])
        picks = Picks(
            torch.tensor(columns, device=signs.device), signs, min(columns) < last
        )
        if (formulas := settings.combinations) is None:
            return picks
        every = list(range(space.dim))
        return picks._replace(
            combine=lambda outputs, U: formulas(outputs, space.stretch(U, every)),
            combined_last=[c for s, c in formulas.sources.values() if s == names[-1]],
        )

    def means(self, U: Tensor) -> Tensor:
        """Return the `R x n x o` means of `readout` at `R x n x d` unit points."""
        propagator = self.model.propagator()
        nodes = propagator.nodes(self.steps[0].tuning.nodes, U)
        return propagator.mixture(U, nodes, self.readout).mean

    def cross_validation_error(self) -> Tensor:
        """Return the `R` mean leave-one-out errors, in deviations of the objectives."""
        settings = self.steps[0].data.settings
        last, count = settings.names[-1], settings.objectives
        Y = stack(self.steps, lambda t: t.data.outputs[last][t.shared, :count])
        errors = leave_one_out_errors(self.model)[..., :count]
        return (errors.abs().mean(-2) / safe_sqrt(Y.var(-2))).mean(-1)
