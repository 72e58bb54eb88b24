"""The fitted curve of a `Misfit` study, and how well it pins the parameters down."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from botorch_nested.known import Misfit
from botorch_nested.moved import with_new_names
from botorch_nested.strategy.goals import Goal, goal_of
from botorch_nested.strategy.policies.history import TrustRegion
from botorch_nested.strategy.policies.trust_region import local_step
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData
from botorch_nested.study.formulas import stage_job


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best run of a study whose last stage is a `Misfit`.

    Attributes:
        curve: Its `p` simulated outputs.
        target: The `p` measurements.
        sd: Their `p` standard deviations.
    """

    curve: np.ndarray
    target: np.ndarray
    sd: np.ndarray
    _slopes: Any
    _moves: np.ndarray | None = None

    @property
    def residuals(self) -> np.ndarray:
        """The `p` values of (curve - target) / sd."""
        return (self.curve - self.target) / self.sd

    @cached_property
    def covariance(self) -> np.ndarray:
        """The parameters' approximate `d x d` covariance, s^2 (J'J)^-1.

        J is the model's slope of the residuals at the best run, so it takes no further
        runs. As in SciPy's `curve_fit`, s^2 is the misfit over p - d: `sd` need only
        be right up to a factor. What the data cannot determine has infinite variance.
        Fixed variables and labels have none, and equalities are kept.
        """
        if (moves := self._moves) is None:
            return self._covariance_of(self._slopes())
        inner = self._covariance_of(self._slopes() @ moves)
        is_loose = np.isinf(inner.diagonal())
        loose = (np.abs(moves[:, is_loose]) > 1e-9 * np.abs(moves).max(initial=0)).any(
            -1
        )
        covariance = moves @ np.where(np.isinf(inner), 0, inner) @ moves.T
        return np.where(loose[:, None] | loose, np.inf, covariance)

    def _covariance_of(self, slopes: np.ndarray) -> np.ndarray:
        p, d = slopes.shape
        if p <= d or np.isnan(slopes).any():
            return np.full((d, d), np.inf)
        size = np.linalg.norm(slopes, axis=0)
        size[size == 0] = 1
        _, singular, axes = np.linalg.svd(slopes / size, full_matrices=False)
        determined = singular > 1e-7
        root = axes[determined] / singular[determined, None] / size
        covariance = root.T @ root * (self.residuals @ self.residuals) / (p - d)
        loose = (np.abs(axes[~determined]) > 1e-4).any(0)
        return np.where(loose[:, None] | loose, np.inf, covariance)

    @property
    def standard_errors(self) -> np.ndarray:
        """The `d` roots of the diagonal of `covariance`, in the order of `result.x`."""
        return np.sqrt(self.covariance.diagonal())

    def __repr__(self) -> str:
        return f"Fit(standard_errors={self.standard_errors})"


def fit_of(data: StudyData, row: int) -> Fit | None:
    """Return the fit of a finished run, if the last stage is a `Misfit`."""
    last = data.settings.stages[-1]
    if not isinstance(last.function, Misfit):
        return None
    curve = np.concatenate(stage_job(row, data.runs[row], last).arguments)
    target, sd = (
        np.broadcast_to(values, curve.shape).copy()
        for values in (last.function.target, last.function.sd)
    )
    rules, space = data.settings.input_constraints, data.settings.space
    is_held = space.fixed | space.unordered
    is_bound = is_held.any() or rules.is_equality.any()
    moves = rules.directions(~is_held) if is_bound else None
    return Fit(curve, target, sd, _Slopes(data, row), moves)


def _residual_jacobian(goal: Goal, row: int) -> np.ndarray:
    """Return the `p x d` Jacobian of the residuals at a run, in the user's units."""
    data, settings = goal.data, goal.settings
    space, tuning = settings.space, Tuning()
    last, centre = settings.stages[-1], data.U[row]
    if data.whole.sum() <= settings.dimension or not data.trends_fit():
        return np.full((data.stage_inputs(last).shape[-1], space.dim), np.nan)
    step = goal.step(tuning)
    if not data.is_noisy:
        step = local_step(step, 1, TrustRegion(row, tuning.smallest_radius, misses=0))
    propagator = Surrogate([step]).model.propagator()
    offsets = np.diag(1e-4 * np.ptp(step.extent, 0))
    U = space.tensor([np.vstack([centre + offsets, centre - offsets])])
    with torch.no_grad():
        means = propagator.upstream(U, 0 * propagator.nodes(2, U)[:1])
        residuals = last.function.residuals(last.gather(U, means))[0, 0]  # type: ignore[union-attr]
    above, below = residuals.chunk(2)
    high, low = space.stretch(U[0], list(range(space.dim))).chunk(2)
    return ((above - below).T / (high - low).diagonal()).cpu().numpy()


class _Slopes:
    """Fits a model only when asked, since a result is made after every run."""

    def __init__(self, data: StudyData, row: int) -> None:
        self.data: StudyData | None = data
        self.row = row

    def __call__(self) -> np.ndarray:
        if self.data is not None:
            self.slopes = _residual_jacobian(goal_of(self.data), self.row)
            self.data = None
        return self.slopes

    def __getstate__(self) -> dict[str, Any]:
        # The settings may hold functions that cannot be pickled.
        return {"slopes": self(), "data": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_new_names(state, evidence="data"))
