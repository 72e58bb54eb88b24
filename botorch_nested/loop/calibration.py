"""The fitted curve of a `Misfit` study, and the parameters' standard errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from botorch_nested.graph import Stage
from botorch_nested.known import Misfit
from botorch_nested.strategy.goals import Goal, goal_of
from botorch_nested.strategy.policies.history import TrustRegion
from botorch_nested.strategy.policies.trust_region import local_step
from botorch_nested.strategy.step import Step
from botorch_nested.strategy.surrogate import Surrogate
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData

# Runs that spread this little in one direction, against the widest, show no slope.
_FLAT = 0.1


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
    _slopes: _Slopes
    _moves: np.ndarray | None = None

    @property
    def residuals(self) -> np.ndarray:
        """The `p` values of (curve - target) / sd."""
        return (self.curve - self.target) / self.sd

    @cached_property
    def covariance(self) -> np.ndarray:
        """The parameters' approximate `d x d` covariance, s^2 (J'J)^-1.

        J is the model's Jacobian of the residuals at the best run, so it takes no
        runs. As in SciPy's `curve_fit`, s^2 is the misfit over p - d: `sd` need only
        be right up to a factor. What the data cannot determine has infinite variance.
        Fixed and categorical variables have none, and equalities are kept.
        """
        jacobian = self._slopes.slopes
        moves = np.eye(jacobian.shape[1]) if self._moves is None else self._moves
        covariance, is_undetermined = self._solve(jacobian @ moves)
        sizes = np.abs(moves)
        unbounded = (sizes[:, is_undetermined] > 1e-9 * sizes.max(initial=0)).any(-1)
        covariance = np.where(is_undetermined[:, None] | is_undetermined, 0, covariance)
        return np.where(
            unbounded[:, None] | unbounded, np.inf, moves @ covariance @ moves.T
        )

    def _solve(self, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `k x k` covariance, and a mask of the undetermined parameters."""
        p, k = jacobian.shape
        if p <= k or np.isnan(jacobian).any():
            return np.zeros((k, k)), np.ones(k, bool)
        size = np.linalg.norm(jacobian, axis=0)
        size[size == 0] = 1
        _, singular, axes = np.linalg.svd(jacobian / size, full_matrices=False)
        determined = singular > 1e-7
        rank = determined.sum()
        root = axes[determined] / singular[determined, None] / size
        covariance = root.T @ root * (self.residuals @ self.residuals) / (p - rank)
        return covariance, (np.abs(axes[~determined]) > 1e-4).any(0)

    @property
    def standard_errors(self) -> np.ndarray:
        """The `d` roots of the diagonal of `covariance`, in the order of `result.x`."""
        return np.sqrt(self.covariance.diagonal())

    def __repr__(self) -> str:
        return f"Fit(standard_errors={self.standard_errors})"


def fit_of(data: StudyData, row: int, stage: Stage) -> Fit | None:
    """Return the fit of a finished run at a stage, if that is a `Misfit`.

    Args:
        data: The study's data.
        row: The run.
        stage: The stage.
    """
    if not isinstance(misfit := stage.function, Misfit):
        return None
    curve = data.stage_inputs(stage)[row]
    target, sd = (np.full_like(curve, values) for values in (misfit.target, misfit.sd))
    constraints, space = data.settings.input_constraints, data.settings.space
    is_held = space.fixed | space.unordered
    is_restricted = is_held.any() or constraints.is_equality.any()
    moves = constraints.directions(~is_held) if is_restricted else None
    return Fit(curve, target, sd, _Slopes(data, row, stage), moves)


def _residual_jacobian(goal: Goal, row: int, stage: Stage) -> np.ndarray:
    """Return the `p x d` Jacobian of the residuals at a run, in the user's units."""
    data, settings = goal.data, goal.settings
    space, tuning, centre = settings.space, Tuning(), data.U[row]
    if data.whole.sum() <= settings.dimension or not data.trends_fit():
        return np.full((data.stage_inputs(stage).shape[-1], space.dim), np.nan)
    step = goal.step(tuning)
    if not data.is_noisy:
        step = _spanning_step(step, TrustRegion(row, tuning.smallest_radius, misses=0))
    propagator = Surrogate([step]).model.propagator()
    offsets = np.diag(1e-4 * np.ptp(step.extent, 0))
    U = space.tensor([np.vstack([centre + offsets, centre - offsets])])
    with torch.no_grad():
        means = propagator.upstream(U, 0 * propagator.nodes(2, U)[:1])
        residuals = stage.function.residuals(stage.gather(U, means))[0, 0]  # type: ignore[union-attr]
    above, below = residuals.chunk(2)
    high, low = space.stretch(U[0], list(range(space.dim))).chunk(2)
    return ((above - below).T / (high - low).diagonal()).cpu().numpy()


def _spanning_step(step: Step, region: TrustRegion) -> Step:
    """Return a local step whose runs differ in every direction, or else the widest.

    Beside an optimum on a bound, the nearest runs all lie on that bound.
    """
    data, settings, widening = step.data, step.data.settings, 1
    while True:
        local = local_step(step, widening, region)
        offsets = data.U[local.shared] - data.U[region.centre]
        sizes = np.linalg.svd(offsets[:, ~settings.space.unordered], compute_uv=False)
        is_spanning = (sizes[: settings.dimension] > _FLAT * sizes[:1]).all()
        if is_spanning or widening * settings.dimension > len(step.shared) / 4:
            return local
        widening *= 2


class _Slopes:
    """Computes the Jacobian only when asked, since a result is made after every run.

    Pickles name this class, and its attribute `slopes`.
    """

    def __init__(self, data: StudyData, row: int, stage: Stage) -> None:
        self.data, self.row, self.stage = data, row, stage

    @cached_property
    def slopes(self) -> np.ndarray:
        return _residual_jacobian(goal_of(self.data), self.row, self.stage)

    def __getstate__(self) -> dict[str, Any]:
        # The settings may hold functions that cannot be pickled.
        return {"slopes": self.slopes}
