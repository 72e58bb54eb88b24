"""The search for steps with known stages, whose scores have kinks or no gradient.

Every score of the expected improvement would call the user's function once for each
draw of h. So the search descends on one draw at a time, and the score only picks among
the results.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_nested.acquisition.search import (
    NEARBY_SAMPLES,
    SPREAD_SAMPLES,
    raw_samples,
)
from botorch_nested.known import Misfit
from botorch_nested.numerics.gaussian import safe_sqrt
from botorch_nested.numerics.solvers.descent import (
    Measure,
    best_first,
    descend,
    descend_squares,
)
from botorch_nested.strategy.acquisition import Acquisition, with_one_loss
from botorch_nested.strategy.maximize.mixed import samples
from botorch_nested.strategy.maximize.nonsmooth import descend_mixed
from botorch_nested.strategy.step import Step

_FINALISTS = 8


def predicted_optimum(acquisition: Acquisition) -> np.ndarray:
    """Return the `d` unit point of a local step's box with the best prediction."""
    step = acquisition.step
    draw = _Draws(acquisition, torch.zeros_like(acquisition.nodes[:1]), optimism=0.0)
    return draw.descend(step.anchors[0], step.tuning.descent_iterations)


def promising_points(acquisition: Acquisition) -> Tensor:
    """Return `N x 1 x d` unit points, best first, from the draws that promise most."""
    step, space = acquisition.step, acquisition.settings.space
    tuning, descents = step.tuning, 1 if step.is_local else 2
    if not len(U := _first_look(step, descents * tuning.draw_samples)):
        return space.tensor(U).unsqueeze(1)
    half = acquisition.nodes[: max(len(acquisition.nodes) // 2, 1)]
    half = half[np.linspace(0, len(half) - 1, tuning.draws // 2).astype(int)]
    nodes = torch.cat([half, -half])
    measures = _Draws(acquisition, nodes, acquisition.step.deviation_scale).measures(U)
    node_of, row_of = np.divmod(
        best_first(measures.reshape(-1, measures.shape[-1])), len(U)
    )
    # Each point counts once, with the draw that suits it best.
    firsts = np.sort(np.unique(row_of, return_index=True)[1])
    rows = row_of[firsts]
    peaks = [
        _Draws(
            acquisition, nodes[node, None], acquisition.step.deviation_scale
        ).descend(U[row], tuning.draw_iterations)
        for node, row in zip(node_of[firsts[:descents]], rows, strict=False)
    ]
    finalists = space.tensor([*peaks, *U[rows[:_FINALISTS]]]).unsqueeze(1)
    order = acquisition(finalists)[:, 0].argsort(descending=True, stable=True)
    return torch.cat(
        [finalists[order], space.tensor(U[rows[_FINALISTS:]]).unsqueeze(1)]
    )


def _first_look(step: Step, count: int) -> np.ndarray:
    """Return about `count` allowed unit points of a step's box."""
    settings, space = step.data.settings, step.data.settings.space
    if not settings.is_plain:
        return np.vstack(samples(step, (SPREAD_SAMPLES + NEARBY_SAMPLES) // count))
    raw = raw_samples(
        space.tensor([step.box]), space.tensor([step.anchors]), [step.seed]
    )
    picks = np.linspace(0, len(raw) - 1, count).astype(int)
    return space.snap(raw[picks, 0].cpu().numpy())


class _Draws:
    """The network at `S x K` fixed normals, as functions of `n x d` unit points.

    A learned last stage is taken to come out `optimism` deviations below its mean.
    """

    def __init__(
        self, acquisition: Acquisition, nodes: Tensor, optimism: float
    ) -> None:
        self.acquisition, self.nodes, self.optimism = acquisition, nodes, optimism
        self.step, self.space = acquisition.step, acquisition.settings.space

    def measures(self, U: np.ndarray) -> np.ndarray:
        """Return `S x n x (1 + c)`: the loss, then what must stay at or below 0."""
        acquisition, points = self.acquisition, self.space.tensor(U)[None]
        means, variances = acquisition.propagator.mixture(
            points, self.nodes, acquisition.readout
        )
        count = acquisition.settings.objectives
        values = means[:, 0].clone()
        values[..., count:] -= acquisition.thresholds.flatten()[count:]
        values[..., :count] -= self.optimism * safe_sqrt(variances[:, 0, :, :count])
        if acquisition.barrier.exists:
            room = acquisition.barrier.room(points.transpose(0, 1))
            values = torch.cat([values, -room.expand(len(values), -1, -1)], -1)
        return with_one_loss(
            values.cpu().double().numpy(), count, acquisition.scalarize
        )

    def descend(self, start: np.ndarray, iterations: int) -> np.ndarray:
        """Return the best `d` point near the start, for the first draw."""
        box, space = self.step.box, self.space
        tolerance, residuals = self.step.tuning.descent_tolerance, self._residuals()

        def measure(U: np.ndarray) -> np.ndarray:
            return self.measures(U)[0]

        def solve(point: np.ndarray, limits: np.ndarray) -> np.ndarray:
            if residuals is not None:
                return descend_squares(residuals, point, limits, iterations)
            return descend(measure, point, limits, iterations, tolerance)[0]

        if not self.acquisition.settings.is_plain:
            domain = self.step.domain
            return descend_mixed(
                domain, measure, start, iterations, tolerance, residuals
            )[0]
        point = solve(start, box)
        if space.integer.any():
            # Round the integers, hold them, and let the other variables settle.
            point = space.snap(point)
            point = solve(point, np.where(space.integer, point, box))
        return point

    def _residuals(self) -> Measure | None:
        """Return the residuals of a `Misfit`, if their squares are all that matters."""
        acquisition, last = self.acquisition, self.acquisition.settings.stages[-1]
        misfit = last.function
        is_free = (
            not acquisition.bounds
            and not acquisition.barrier.exists
            and acquisition.settings.sign > 0
        )
        if not (isinstance(misfit, Misfit) and is_free):
            return None

        def residuals(U: np.ndarray) -> np.ndarray:
            points = self.space.tensor(U)[None]
            H = last.gather(points, acquisition.propagator.upstream(points, self.nodes))
            return misfit.residuals(H)[0, 0].cpu().double().numpy()

        return residuals
