"""The goal of several objectives, and its expected hypervolume improvement (EHVI)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.front import Front, volumes_so_far
from botorch_nested.acquisition.search import raw_samples
from botorch_nested.known import Misfit
from botorch_nested.strategy.acquisition import Acquisition, first_loss
from botorch_nested.strategy.goals.base import Goal
from botorch_nested.strategy.step import Step
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.domain import distinct
from botorch_nested.study.settings import Settings

_PROSPECTS = 64


class ParetoFront(Goal):
    """Finds the feasible points that no other beats in every objective.

    The incumbent is the compromise: the run that dominates the most volume by itself.
    """

    is_scalar = False
    # The closed form of EHVI is that of Gaussian objectives.
    warps_objectives = False
    progress_name = "hypervolume"

    @classmethod
    def check(cls, settings: Settings) -> None:
        if settings.objectives == 1:
            raise ValueError("A Pareto front has several objectives. Set objectives.")
        if settings.acquisition not in ("auto", "full"):
            raise ValueError("Several objectives need acquisition='auto' or 'full'.")
        if isinstance(settings.stages[-1].function, Misfit):
            raise ValueError(
                "A Misfit is one objective. For several, make it a stage of a network, "
                "and list the objectives in a Cheap stage after it."
            )

    def acquisition(self, surrogate: Surrogate) -> Acquisition:
        return HypervolumeImprovement(surrogate, self.judged_losses[self.feasible])

    def scalarizer(self, prospects: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        if not len(self.feasible) + len(prospects):
            return first_loss
        losses, bounds = self.losses[self.feasible], self.settings.loss_bounds
        return Front(losses, bounds, prospects).shortfall

    def step(self, tuning: Tuning, direct: bool = False) -> Step:
        step = super().step(tuning, direct)
        if not len(self.feasible):
            return step
        front = self.feasible[self._front_of(self.losses, self.feasible).rows]
        exploits = len(self.data.runs) % tuning.exploration_period > 0
        return replace(
            step,
            anchor_rows=np.random.default_rng(step.seed).permutation(front),
            deviation_scale=tuning.local_deviation if exploits else 1.0,
        )

    @cached_property
    def ranking(self) -> np.ndarray:
        """As for one objective, but the compromise leads and the front follows."""
        rows = super().ranking
        if not len(feasible := rows[self.data.is_feasible[rows]]):
            return rows
        front = self._front_of(self.losses, feasible)
        first = feasible[[front.compromise, *front.rows]]
        return np.array(list(dict.fromkeys([*first, *rows])))

    @property
    def incumbent(self) -> int | None:
        if self._front is None:
            return super().incumbent
        return int(self.feasible[self._front.compromise])

    @property
    def best_rows(self) -> np.ndarray:
        return self.feasible if self._front is None else self.feasible[self._front.rows]

    @property
    def reference(self) -> np.ndarray | None:
        front = self._front
        return None if front is None else self.settings.signs * front.reference

    def progress(self, rows: np.ndarray) -> np.ndarray:
        if self._front is None:
            return np.full(len(rows), np.nan)
        gains = np.nan_to_num(self._front.reference - self.judged_losses[rows])
        return np.array(volumes_so_far(gains))

    @cached_property
    def _front(self) -> Front | None:
        rows = self.feasible
        return self._front_of(self.judged_losses, rows) if len(rows) else None

    def _front_of(self, losses: np.ndarray, rows: np.ndarray) -> Front:
        return Front(losses[rows], self.settings.loss_bounds)


class HypervolumeImprovement(Acquisition):
    """EHVI, times the chance to be feasible; that alone until a run is feasible.

    Args:
        surrogate: The fitted model of one step.
        losses: The `n x objectives` losses of the feasible runs.
    """

    def __init__(self, surrogate: Surrogate, losses: np.ndarray) -> None:
        super().__init__(surrogate)
        if not len(losses):
            return
        if self.pending.numel():
            losses = np.vstack([losses, self._feasible_losses(self.pending)])
        # Judged by the runs alone, a front that began narrow would stay so.
        prospects = self._prospects() if self.step.deviation_scale == 1 else None
        front = Front(losses, self.settings.loss_bounds, prospects)
        self.improvement = self.improvement._replace(front=front)
        self.scalarize = front.shortfall
        self.values_per_draw += front.cells.size

    def _prospects(self) -> np.ndarray:
        """Return the predicted losses of a sample of the box."""
        step, space = self.step, self.settings.space
        box, anchors = space.tensor([step.box]), space.tensor([step.anchors])
        raw = raw_samples(box, anchors, [step.seed], _PROSPECTS, _PROSPECTS)
        samples = distinct(step.domain.project(raw[:, 0].cpu().numpy()))
        return self._feasible_losses(space.tensor([samples]))

    def _feasible_losses(self, U: Tensor) -> np.ndarray:
        """Return the predicted losses of the `1 x n x d` points that seem feasible."""
        propagator = self.surrogate.model.propagator()
        centre = torch.zeros_like(propagator.nodes(2, U)[:1])
        means = propagator.mixture(U, centre, self.readout).mean[0].cpu().double()
        losses, constrained = np.split(means.numpy(), [self.settings.objectives], -1)
        is_feasible = (constrained <= self.bounds).all(-1)
        return losses[is_feasible & np.isfinite(losses).all(-1)]
