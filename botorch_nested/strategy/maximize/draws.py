"""Solvers for steps with known stages, whose scores have kinks or no gradient.

Every score of the acquisition calls the user's function once for each draw of h. So
these descend on one draw at a time, and the score only picks among the results.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_nested.known import Misfit
from botorch_nested.numerics.gaussian import safe_sqrt
from botorch_nested.numerics.solvers.descent import STEP, Measure, best_first
from botorch_nested.posteriors.propagation import Propagator
from botorch_nested.strategy.acquisition import Acquisition, first_loss, with_one_loss
from botorch_nested.strategy.maximize.driver import maximize
from botorch_nested.strategy.maximize.nonsmooth import NonsmoothSolver
from botorch_nested.strategy.maximize.smooth import SmoothSolver


def predicted_optimum(acquisition: Acquisition) -> np.ndarray:
    """Return the `1 x d` unit point with the best prediction, if any is allowed.

    This is the trust region's subproblem. It is solved once more with each output
    constraint tightened by the model's error there, so that the run is feasible.
    """
    step, tuning = acquisition.step, acquisition.tuning
    mean = _Draws(acquisition, torch.zeros_like(acquisition.nodes[:1]), optimism=0.0)

    def solved(start: np.ndarray) -> np.ndarray:
        solver = mean.solver(tuning.descent_iterations)
        return maximize(solver, step.domain, [(start, 1)], step.seed)[:1]

    point = solved(step.anchors[:1])
    if acquisition.bounds and len(point):
        mean.tighten(tuning.constraint_margin * _deviations(acquisition, point))
        if (mean.measures(point)[0, 0, 1:] > 0).any():
            point = solved(point)
    return point


def _deviations(acquisition: Acquisition, U: np.ndarray) -> np.ndarray:
    """Return the `c` deviations of the constrained quantities at a `1 x d` point."""
    points = acquisition.settings.space.tensor(U)[None]
    nodes = acquisition.nodes / acquisition.step.deviation_scale
    mixture = acquisition.propagator.mixture(points, nodes, acquisition.readout)
    variance = mixture.variance[0, 0, -len(acquisition.bounds) :]
    return variance.nan_to_num().sqrt().cpu().numpy()


class DrawSolver:
    """Refines each of `N x d` points on the draw under which it does best."""

    neighbour_starts = 1

    def __init__(self, acquisition: Acquisition) -> None:
        self.acquisition, self.step = acquisition, acquisition.step
        half = acquisition.nodes[: max(len(acquisition.nodes) // 2, 1)]
        picks = np.linspace(0, len(half) - 1, self.step.tuning.draws // 2).astype(int)
        self.nodes = torch.cat([half[picks], -half[picks]])

    def best_first(self, U: np.ndarray, screening: bool = False) -> np.ndarray:
        if not screening:
            scorer = SmoothSolver(self.acquisition.in_chunks, self.step.domain)
            return scorer.best_first(U)
        measures = self._draws(self.nodes).measures(U)
        rows = best_first(measures.reshape(-1, measures.shape[-1])) % len(U)
        return U[list(dict.fromkeys(rows.tolist()))]

    def refine(self, U: np.ndarray, limits: np.ndarray) -> np.ndarray:
        measures, refined = self._draws(self.nodes).measures(U), []
        for row in range(len(U)):
            draw = self._draws(self.nodes[best_first(measures[:, row])[0], None])
            solver = draw.solver(self.step.tuning.draw_iterations)
            refined.append(solver.refine(U[row, None], limits[:, row, None]))
        return np.vstack(refined)

    def _draws(self, nodes: Tensor) -> _Draws:
        return _Draws(self.acquisition, nodes, self.step.deviation_scale)


class _Draws:
    """The network at `S x K` fixed normals, as functions of `n x d` unit points.

    A learned last stage is taken to come out `optimism` deviations below its mean.
    """

    def __init__(
        self, acquisition: Acquisition, nodes: Tensor, optimism: float
    ) -> None:
        self.acquisition, self.nodes, self.optimism = acquisition, nodes, optimism
        self.settings, self.propagator = acquisition.settings, acquisition.propagator
        count = self.settings.objectives
        self.bounds = acquisition.thresholds.flatten()[count:].cpu().double().numpy()
        self.margins = np.zeros_like(self.bounds)

    def tighten(self, margins: np.ndarray) -> None:
        """Move the `c` bounds inwards, but leave the middle tenth of a band."""
        sides = self.settings.output_bounds
        bounds = {
            side[:3]: bound for side, bound in zip(sides, self.bounds, strict=True)
        }
        opposite = [bounds.get((s.stage, s.column, -s.sign), np.inf) for s in sides]
        self.margins = np.minimum(margins, 0.45 * (self.bounds + opposite))

    def measures(self, U: np.ndarray) -> np.ndarray:
        """Return `S x n x (1 + c)`: the loss, then what must stay at or below 0."""
        acquisition, count = self.acquisition, self.settings.objectives
        points = self.settings.space.tensor(U)[None]
        mixture = self._network(U).mixture(points, self.nodes, acquisition.readout)
        values, variances = mixture.means[:, 0].clone(), mixture.variances[:, 0]
        values[..., count:] -= values.new_tensor(self.bounds - self.margins)
        values[..., :count] -= self.optimism * safe_sqrt(variances[..., :count])
        if acquisition.barrier.exists:
            room = acquisition.barrier.room(points.transpose(0, 1))
            values = torch.cat([values, -room.expand(len(values), -1, -1)], -1)
        table = values.cpu().double().numpy()
        return with_one_loss(table, count, acquisition.scalarize)

    def solver(self, iterations: int) -> NonsmoothSolver:
        """Return a solver for the first draw."""
        return NonsmoothSolver(
            lambda U: self.measures(U)[0],
            self.acquisition.step.domain,
            iterations,
            self.acquisition.tuning.descent_tolerance,
            self._residuals(),
        )

    def _network(self, U: np.ndarray) -> Propagator:
        """Answer a solver's differences from the learned stages' exact gradients.

        Only the user's own functions are then differenced.
        """
        widths = np.ptp(self.acquisition.step.box, 0)
        is_stencil = len(U) > 1 and (np.ptp(U, 0) <= 2 * STEP * widths).all()
        return self.propagator.tangent if is_stencil else self.propagator

    def _residuals(self) -> Measure | None:
        """Return the residuals of a `Misfit`, if their squares are all that matters."""
        acquisition, last = self.acquisition, self.settings.stages[-1]
        is_minimised = self.settings.sign > 0 and acquisition.scalarize is first_loss
        is_free = not (acquisition.bounds or acquisition.barrier.exists)
        misfit = last.function
        if not (isinstance(misfit, Misfit) and is_minimised and is_free):
            return None

        def residuals(U: np.ndarray) -> np.ndarray:
            points = self.settings.space.tensor(U)[None]
            H = last.gather(points, self._network(U).upstream(points, self.nodes))
            return misfit.residuals(H)[0, 0].cpu().double().numpy()

        return residuals
