"""What the strategy, the loop and the report ask of a goal."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

from botorch_nested.known import Cheap, Misfit
from botorch_nested.models.network import NetworkModel
from botorch_nested.strategy.acquisition import Acquisition, first_loss
from botorch_nested.strategy.step import Step, global_step
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData
from botorch_nested.study.settings import Settings

# An improvement below this share of all before it is no reason to go on.
NEGLIGIBLE_IMPROVEMENT = 1e-6


class Goal(ABC):
    """Judges the `n` runs of a study, and scores new points.

    A subclass has to give `acquisition`. All else defaults to that of one loss, which
    `loss_of` makes from the objectives. Runs are referred to by their rows in `data`.

    Attributes:
        refused: The options that mean nothing to it.
        is_scalar: Whether one loss ranks the runs, so that a trust region can follow
            the incumbent. Otherwise `best_rows` is a set of trade-offs.
        can_stack: Whether one acquisition can score the steps of several studies.
        warps_objectives: Whether the last stage may learn a scale for its outputs.
        progress_name: What `progress` measures, if it is not the objective itself.
        allowance: What is left of a budget, for the choice of a level or a stage.
    """

    refused: ClassVar[tuple[str, ...]] = ("risk", "reliability", "accuracy")
    is_scalar: ClassVar[bool] = True
    can_stack: ClassVar[bool] = False
    warps_objectives: ClassVar[bool] = True
    progress_name: ClassVar[str | None] = None
    allowance = np.inf

    def __init__(self, data: StudyData) -> None:
        self.data, self.settings = data, data.settings

    @classmethod
    def check(cls, settings: Settings) -> None:
        """Refuse settings that the goal cannot work with, before any run."""
        if cls.is_scalar and settings.objectives > 1:
            raise ValueError(
                f"The goal {settings.goal_name!r} has one objective, not "
                f"{settings.objectives}. Turn the others into constraints."
            )

    @abstractmethod
    def acquisition(self, surrogate: Surrogate) -> Acquisition:
        """Return the score of new points, given a step's fitted model."""

    def loss_of(self, objectives: np.ndarray) -> np.ndarray:
        """Map `... x objectives` values to the `... x k` losses to minimise."""
        return self.settings.signs * objectives

    def scalarizer(self, prospects: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a map from `... x k` losses to one, for a descent on known stages.

        Args:
            prospects: `N x k` losses that the descent can reach.
        """
        return first_loss

    def step(self, tuning: Tuning, direct: bool = False) -> Step:
        """Return a step over the whole space. Policies narrow it.

        Args:
            tuning: The strategy's constants.
            direct: Whether to model the objectives without the other stages.
        """
        rows = self.ranking if len(self.ranking) else np.flatnonzero(self.data.done)
        step = global_step(self.data, tuning, rows, direct)
        return replace(step, warps_objectives=self.warps_objectives)

    @cached_property
    def can_guide(self) -> bool:
        """Whether enough is known for a model to say more than "spread out"."""
        data, candidates = self.data, self.data.selectable_candidates
        losses = self.losses[data.done]
        if len(data.runs) < self.settings.n_init or len(losses) < 2:
            return False
        is_constant = np.ptp(losses, 0) <= 1e-14 * np.abs(losses).max(0)
        is_flat = is_constant.all() and data.is_feasible.any()
        # No model can tell where a constraint is met whose output has never changed.
        excess = data.excess[data.done]
        is_flat |= ((excess > 0) & (excess == excess[0])).all(0).any()
        mostly_pending = data.having("pending")[~data.is_lower].sum() > 3 * len(losses)
        is_exhausted = candidates is not None and not len(candidates)
        return not (is_flat or mostly_pending or is_exhausted) and data.trends_fit()

    @cached_property
    def surrogate(self) -> Surrogate:
        """A batch of one model of all runs, on the unit cube."""
        self.data.require_success()
        return Surrogate([Goal.step(self, Tuning())])

    @property
    def model(self) -> NetworkModel:
        return self.surrogate.model

    @cached_property
    def losses(self) -> np.ndarray:
        """The `n x k` observed losses, with NaN where a run has none."""
        return self.loss_of(self.data.objectives)

    @cached_property
    def ranking(self) -> np.ndarray:
        """The finished, allowed runs as observed: by their violation, then loss."""
        data = self.data
        (rows,) = (data.done & data.allowed).nonzero()
        return rows[np.lexsort((self.losses[rows, 0], data.violation[rows]))]

    @cached_property
    @torch.no_grad()
    def is_feasible(self) -> np.ndarray:
        """The `n` mask of the feasible runs; of noisy outputs, by the model's mean."""
        data, sides = self.data, self.settings.output_bounds
        is_noisy = [data.is_noisy_output(side.stage) for side in sides]
        if not (self.is_model_judged and any(is_noisy)):
            return data.is_feasible
        rows, is_met = self.ranking, np.zeros(len(data.runs), bool)
        means = self.surrogate.means(self.settings.space.tensor([data.U[rows]]))
        excess = means[0, :, -len(sides) :].cpu().numpy() - data.modelled_bounds
        is_met[rows] = (np.where(is_noisy, excess, data.excess[rows]) <= 0).all(-1)
        return is_met

    @cached_property
    def feasible(self) -> np.ndarray:
        """The part of `ranking` that `is_feasible`."""
        return self.ranking[self.is_feasible[self.ranking]]

    @cached_property
    def is_model_judged(self) -> bool:
        """Whether the model picks the incumbent, since a run may have been lucky."""
        return self.data.is_noisy and len(self.ranking) > 1 and self.data.trends_fit()

    @cached_property
    @torch.no_grad()
    def judged_objectives(self) -> np.ndarray:
        """The `n x objectives` values that count: with noise, the model's means."""
        values, rows = self.data.objectives.copy(), self.feasible
        if self.is_model_judged and len(rows):
            U = self.settings.space.tensor(self.data.U[rows])
            posterior = self.model.posterior(U, list(range(values.shape[-1])))
            # Each node is a call of a cheap stage for every run.
            is_known = self.settings.stages[-1].function is not None
            mixture = posterior.mixture(Tuning().nodes) if is_known else posterior
            means = mixture.mean[0].cpu().double().numpy()
            values[rows] = np.where(np.isnan(means), values[rows], means)
        return values

    @cached_property
    def judged_losses(self) -> np.ndarray:
        """The `n x k` losses of `judged_objectives`, with NaN unless feasible."""
        losses = self.loss_of(self.judged_objectives)
        return np.where(self.is_feasible[:, None], losses, np.nan)

    @cached_property
    def judged_ranking(self) -> np.ndarray:
        """`ranking`, with the feasible runs in the order of their first judged loss."""
        order = self.judged_losses[self.ranking, 0].argsort(kind="stable")
        return self.ranking[order]

    @property
    def incumbent(self) -> int | None:
        """The best run; if none is feasible, the one that violates least."""
        return int(self.judged_ranking[0]) if len(self.ranking) else None

    @property
    def recommended(self) -> np.ndarray | None:
        """The `d` point to report; by default the incumbent's."""
        return None if self.incumbent is None else self.data.X[self.incumbent].copy()

    @property
    def is_satisfied(self) -> bool:
        """Whether that point meets the output constraints."""
        return bool(len(self.feasible))

    def headline(self) -> str | None:
        """Return what the study has found, if that is not its best run."""
        return None

    def is_accurate(self, accuracy: float) -> bool:
        """Whether the stopping rule `accuracy` is met."""
        return False

    @property
    def best_rows(self) -> np.ndarray:
        """The feasible runs that no other is better than."""
        losses = self.judged_losses[self.feasible, 0]
        return self.feasible[losses == losses.min(initial=np.inf)]

    @property
    def value(self) -> Any:
        """The incumbent's objective, or an array of several; NaN without one.

        That of a `Cheap` or `Misfit` stage is always the one of a simulated h.
        """
        is_exact = isinstance(self.settings.stages[-1].function, Cheap | Misfit)
        table = self.data.objectives if is_exact else self.judged_objectives
        values = np.full(table.shape[-1], np.nan)
        if self.incumbent is not None:
            values = table[self.incumbent].copy()
        return values.item() if self.is_scalar else values

    @property
    def reference(self) -> np.ndarray | None:
        """The objectives at which hypervolumes end, if the goal has any."""
        return None

    def progress(self, rows: np.ndarray) -> np.ndarray:
        """Return how far the study had come after each of some runs.

        That is the incumbent's objective so far, or NaN. With a `progress_name`, it is
        a measure that rises from 0.
        """
        return self._at_best_so_far(self.judged_objectives, rows)[:, 0]

    def best_so_far(self, rows: np.ndarray) -> np.ndarray:
        """Return the best feasible objectives observed up to each of some runs."""
        best = self._at_best_so_far(self.data.objectives, rows)
        return best[:, 0] if self.is_scalar else best

    def has_reached(self, target: list[float]) -> bool:
        """Whether one feasible run is as good as the target in every objective."""
        bound = self.loss_of(np.array(target))
        is_met = self.is_feasible & (self.losses <= bound).all(-1)
        if is_met.any() and self.data.is_noisy:
            # A run may only have been lucky, so the model has to agree.
            is_met &= (self.judged_losses <= bound).all(-1)
            is_met &= self.data.done.sum() >= self.settings.n_init
        return bool(is_met.any())

    def improvements(self) -> np.ndarray:
        """Mark the `n` runs that were more feasible or better than all before them."""
        violation = np.full(len(self.losses), np.inf)
        violation[self.ranking] = self.data.violation[self.ranking]
        earlier = np.minimum.accumulate(np.append(np.inf, violation))[:-1]
        is_better = np.zeros(len(violation), bool)
        for row in np.flatnonzero(violation == 0):
            records = self.losses[is_better]
            least = NEGLIGIBLE_IMPROVEMENT * np.ptp(records, 0) if len(records) else 0
            is_better[row] = (self.losses[row] < records - least).any(-1).all()
        return is_better | (violation < earlier)

    def _at_best_so_far(self, objectives: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return, for each loss, its objective at the best of the rows up to each."""
        values = np.where(self.is_feasible[:, None], objectives, np.nan)[rows]
        losses = self.loss_of(values)
        is_record = losses == np.fmin.accumulate(losses)
        latest = np.maximum.accumulate(is_record * np.arange(len(rows))[:, None])
        return np.take_along_axis(values, latest, 0)
