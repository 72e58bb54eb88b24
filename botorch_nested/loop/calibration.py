"""The fitted curve of a `Misfit` study, and the parameters' standard errors."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from botorch_nested.graph import Stage
from botorch_nested.known import Misfit
from botorch_nested.loop.emulator import settings_without_code
from botorch_nested.loop.gradients import jacobians
from botorch_nested.options import whole_number
from botorch_nested.strategy.emulation import Outputs
from botorch_nested.strategy.goals import goal_of
from botorch_nested.strategy.goals.posterior import Posterior, PosteriorSample
from botorch_nested.study.data import StudyData
from botorch_nested.study.runs import Study

# A direction can be idle only below these shares of the strongest one's effect: if the
# measurements' noise hides it across the bounds, or if the model's error explains it.
_HIDDEN, _SPURIOUS = 1e-2, 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best run of a study whose last stage is a `Misfit`.

    Attributes:
        curve: Its `p` simulated outputs.
        target: The `p` measurements, with NaN for those that are missing.
        sd: Their `p` standard deviations.
    """

    curve: np.ndarray
    target: np.ndarray
    sd: np.ndarray
    _slopes: _Slopes
    _moves: np.ndarray | None = None

    @property
    def residuals(self) -> np.ndarray:
        """The `p` values of (curve - target) / sd, with NaN for missing ones."""
        return (self.curve - self.target) / self.sd

    @cached_property
    def covariance(self) -> np.ndarray:
        """The parameters' approximate `d x d` covariance, s^2 (J'J)^-1.

        J is the model's Jacobian of the residuals at the best run, so it takes no
        runs. As in SciPy's `curve_fit`, s^2 is the misfit over p - d, where p counts
        only real measurements: `sd` need only be right up to a factor. What the data
        cannot determine within the bounds has infinite variance. Fixed and categorical
        variables have none, and equalities are kept.
        """
        jacobian, lengths = self._slopes.slopes, self._slopes.lengths
        # The model errs alike in all directions of the unit cube, so work there.
        moves = np.diag(lengths) if self._moves is None else self._moves
        unit_moves = moves / lengths[:, None]
        moves = moves @ np.linalg.inv(np.linalg.cholesky(unit_moves.T @ unit_moves)).T
        residuals = self.residuals[~np.isnan(self.target)]
        if len(residuals) <= moves.shape[1] or np.isnan(jacobian).any():
            return np.where(moves.any(-1)[:, None] | moves.any(-1), np.inf, 0)
        _, singular, axes = np.linalg.svd(jacobian @ moves, full_matrices=False)
        axes, largest = axes @ moves.T, singular.max(initial=0)
        errors = np.sqrt(np.abs((axes @ self._slopes.errors * axes).sum(-1)))
        # An idle direction has a gradient all the same, which is the model's error.
        # That resembles the other gradients, and would inflate their standard errors.
        hidden = min(np.sqrt(np.mean(residuals**2)) / 2, _HIDDEN * largest)
        spurious = (3 * errors).clip(1e-7 * largest, _SPURIOUS * largest)
        is_idle = singular <= np.maximum(hidden, spurious)
        root = axes[~is_idle] / singular[~is_idle, None]
        variance = residuals @ residuals / (len(residuals) - len(root))
        # A parameter is lost if an idle direction moves it by more than its error.
        blur = np.sqrt(variance + 9 * errors[is_idle, None] ** 2)
        least = np.maximum(blur * np.linalg.norm(root, axis=0), 1e-3 * lengths)
        is_lost = (np.abs(axes[is_idle]) > np.minimum(least, 0.1 * lengths)).any(0)
        return np.where(is_lost[:, None] | is_lost, np.inf, root.T @ root * variance)

    @property
    def standard_errors(self) -> np.ndarray:
        """The `d` roots of the diagonal of `covariance`, in the order of `result.x`."""
        return np.sqrt(self.covariance.diagonal())

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Return `count x d` draws from the posterior, as `result.x` holds a point.

        The likelihood is that of the emulator, with its error added to the noise. The
        runs of `calibrate` make that error small. It warns if the chain has not
        converged, or if the emulator's error shapes the posterior.

        Args:
            count: The number of draws.
            seed: Fixes them.
        """
        found = self.posterior(count, seed)
        for doubt in found.doubts:
            warnings.warn(doubt, stacklevel=2)
        return found.draws

    def posterior(self, count: int = 4000, seed: int = 0) -> PosteriorSample:
        """Return the draws of `sample` with their checks, and those of the noise level.

        Args:
            count: The number of draws.
            seed: Fixes them.
        """
        if (study := self._slopes.study) is None:
            raise ValueError("This fit is of an earlier release. Open its study again.")
        data = getattr(self._slopes, "data", None)
        data = data or StudyData(settings_without_code(study, {}), study)
        Posterior.check(data.settings)
        return Posterior(data).draw(whole_number("count", count, 1), seed)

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


class _Slopes:
    """Computes the Jacobian only when asked, since a result is made after every run.

    Pickles name this class, and its attributes.

    Attributes:
        slopes: The `p x d` Jacobian of the residuals, in the user's units.
        errors: The `d x d` product E'E of its error E.
        lengths: The `d` derivatives of the variables by their unit coordinates.
    """

    study: Study | None = None

    def __init__(self, data: StudyData, row: int, stage: Stage) -> None:
        self.data, self.row, self.stage = data, row, stage
        self.study = data.study.copy()
        self.lengths = data.settings.space.unit_lengths(data.X[row])

    @cached_property
    def _jacobians(self) -> np.ndarray:
        def read(outputs: Outputs) -> np.ndarray:
            assert isinstance(self.stage.function, Misfit)
            H = np.hstack([outputs[parent] for parent in self.stage.parents])
            return self.stage.function.residuals(torch.from_numpy(H)).numpy()

        found = jacobians(goal_of(self.data), self.row, read)
        return (np.full((1, 1, 1), np.nan) if found is None else found) / self.lengths

    @cached_property
    def slopes(self) -> np.ndarray:
        return self._jacobians[0]

    @cached_property
    def errors(self) -> np.ndarray:
        differences = np.vstack(self._jacobians - self.slopes)
        return differences.T @ differences

    def __getstate__(self) -> dict[str, Any]:
        # The settings may hold functions that cannot be pickled.
        kept = "slopes", "errors", "lengths", "study"
        return {key: getattr(self, key) for key in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases kept only the Jacobian.
        sizes = np.linalg.norm(state["slopes"], axis=0)
        self.lengths = 1 / np.where(sizes > 0, sizes, 1)
        vars(self).update({"errors": np.zeros((len(sizes), len(sizes)))} | state)
