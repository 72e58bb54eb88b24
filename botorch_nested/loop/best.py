"""Which runs a result presents as the best."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nested.acquisition.front import Front
from botorch_nested.known import Cheap, Misfit
from botorch_nested.strategy.surrogate import likeliest_losses
from botorch_nested.study.data import StudyData


class Best(NamedTuple):
    """The best run with its objectives, the runs on the front, and its reference.

    `losses` holds those by which the feasible runs were judged, if there are any.
    """

    row: int | None
    values: np.ndarray
    front: np.ndarray
    reference: np.ndarray | None = None
    losses: np.ndarray | None = None


def best_runs(data: StudyData) -> Best:
    """Judge the runs; with noise, by the model and not by their luck."""
    settings, signs, rows = (
        data.settings,
        data.settings.signs,
        data.feasible,
    )
    if not len(data.ranking):
        return Best(None, np.full(len(signs), np.nan), rows)
    if not len(rows):
        nearest = data.ranking[0]
        return Best(nearest, signs * data.losses[nearest], rows)
    observed = losses = data.losses[rows]
    if data.is_noisy and len(rows) > 1 and data.trends_fit():
        losses = likeliest_losses(data)
    is_cheap = isinstance(settings.stages[-1].function, Cheap | Misfit)
    values = signs * (observed if is_cheap else losses)
    if settings.objectives == 1:
        best = losses[:, 0].argmin()
        ties = rows[losses[:, 0] == losses[best, 0]]
        return Best(rows[best], values[best], ties, None, losses)
    front = Front(losses, settings.loss_bounds)
    best, reference = front.compromise, signs * front.reference
    return Best(rows[best], values[best], rows[front.rows], reference, losses)
