"""Finds runs that work, while too few have for a model to guide."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial.distance import cdist

from botorch_nested.strategy.barrier import ReportedConstraints
from botorch_nested.strategy.design import farthest
from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.proposal import Proposal
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.constraints.domain import Domain, distinct
from botorch_nested.study.data import StudyData

_SAMPLES = 512
# The farthest of a few samples is spread out, but not in a corner.
_FEW = 8


def step_out(goal: Goal, tuning: Tuning) -> Proposal | None:
    """Return a point beside the best run, if most others have failed.

    It lies half as far away as the nearest failure, so each one halves the step.
    """
    data, settings, failed = goal.data, goal.settings, goal.data.failed
    successes = len(goal.ranking)
    if not 0 < successes <= settings.dimension or failed.sum() <= max(successes, 2):
        return None
    ordered, centre = ~settings.space.unordered, data.U[goal.ranking[0]]
    radius = cdist(data.U[failed][:, ordered], [centre[ordered]], "chebyshev").min() / 2
    box = centre + radius * np.array([[-1], [1]]) * ordered
    if not len(U := _new_samples(data, box.clip(*settings.space.cube))):
        return None
    return Proposal(settings.space.from_unit(U[farthest(U[:_FEW], data.U)]), "local")


@torch.no_grad()
def meet_reported_constraints(goal: Goal, tuning: Tuning) -> Proposal | None:
    """Return the point that best meets the constraints which failed runs report."""
    data, space = goal.data, goal.settings.space
    if goal.can_guide or not data.is_explained.any():
        return None
    if not len(U := _new_samples(data, space.cube)):
        return None
    room = ReportedConstraints(data).room(space.tensor(U[:, None]))[:, 0].cpu().numpy()
    safe = U[room > 0] if data.done.any() else U[:0]
    u = safe[farthest(safe, data.U)] if len(safe) else U[room.argmax()]
    return Proposal(space.from_unit(u), "global")


def _new_samples(data: StudyData, box: np.ndarray) -> np.ndarray:
    """Return random allowed unit points of a `2 x d` box that no run has taken."""
    settings = data.settings
    rng = np.random.default_rng([settings.seed, len(data.runs)])
    if settings.candidates is not None:
        return box[:0]
    domain = Domain(settings.space, settings.input_constraints, box)
    U = rng.uniform(box[0], box[1], (_SAMPLES, settings.space.dim))
    U = distinct(domain.project(domain.with_random_categories(U, rng)))
    return U[data.is_new(U)]
