"""Moments together with their slopes, which the first-order form reads as values."""

from __future__ import annotations

import numpy as np

from botorch_nested.numerics import extended
from botorch_nested.numerics.arrays import total, transposed
from botorch_nested.numerics.extended import Extended, extend
from botorch_nested.numerics.gp.precision import EXTEND_BELOW, VARIANCE_FLOOR
from botorch_nested.posteriors.numpy_backend.tables import NumpyKriging

_FIVE_THIRDS = extend(5 / 3)


class Jacobians:
    """A model's moments and their slopes at `N x d` points in the user's units.

    The moments are on its warped scale.

    Attributes:
        mean: `m x N`.
        variance: `m x N`.
        slopes: `m x N x 2 x d`, of the mean and then of the variance.
    """

    def __init__(self, model: NumpyKriging, Z: np.ndarray) -> None:
        self.model, self.Z, points = model, Z, model.scaled(Z)
        self.gaps = points[..., None] - _across(model.runs)
        squares = (self.gaps * self.gaps).sum(-2)
        k, self.slope, self.bend = model.correlations(squares, order=2)
        m, N, d, n = self.gaps.shape
        # The features of each point, above their d slopes.
        features = np.empty((m, N, 1 + d, model.matrix.shape[1]))
        features[:, :, 0, :n], features[:, :, 0, n:] = k, model.basis(points)
        features[:, :, 1:, :n] = self.gaps * (2 * self.slope[:, :, None])
        features[:, :, 1:, n:] = model.basis_gradients(points)

        self.projections = (_flat(features) @ model.matrix).reshape(m, N, 1 + d, -1)
        products = (self.projections * self.projections[:, :, :1]) @ model.signs
        share = 1 + products[..., 0]
        if share.min() < EXTEND_BELOW and model.precision.applies:
            self.projections, products = self._polished(points, features)
            share = products[..., 0]
        means = self.projections[..., -1]
        self.mean = means[..., 0] + model.offset
        self.variance = np.maximum(share, VARIANCE_FLOOR) * model.variance
        self.curve = (2 * model.variance * (share > VARIANCE_FLOOR))[..., None]
        self.slopes = np.empty((m, N, 2, d))
        self.slopes[:, :, 0] = means[..., 1:]
        self.slopes[:, :, 1] = self.curve * products[..., 1:]
        # The slopes of the scaled points in the user's.
        warp = model.input_warp
        self.rate = (1 if warp is None else warp.derivative(Z)) / model.lengthscale
        self.slopes *= self.rate[:, :, None]

    def through_slopes(self, d_slopes: np.ndarray) -> np.ndarray:
        """Carry a gradient in `slopes` back to the points, as `m x N x d`."""
        model, n = self.model, self.model.n
        of_warp: np.ndarray | float = 0.0
        if model.input_warp is not None:
            of_warp = (d_slopes * self.slopes).sum(
                -2
            ) * model.input_warp.relative_curvature(self.Z)
        d_slopes = d_slopes * self.rate[:, :, None]
        projection, moves = self.projections[:, :, 0], self.projections[:, :, 1:]
        curve = self.curve * model.signs
        # `m x N x 2 x (n + t)`, the slopes of both moments in the features.
        rates = np.empty((*d_slopes.shape[:-1], model.matrix.shape[1]))
        rates[:, :, 0] = model.matrix[:, None, :, -1]
        rates[:, :, 1] = (curve * projection) @ transposed(model.matrix)
        in_k, in_basis = rates[..., :n], rates[..., n:]

        along = ((d_slopes @ self.gaps) * in_k).sum(-2) * self.bend
        of_k = 4 * (self.gaps @ along[..., None])[..., 0]
        of_k += 2 * ((in_k @ self.slope[..., None]) * d_slopes).sum(-2)
        pairs = transposed(d_slopes * model.stretch[:, None]) @ in_basis
        bends = model.bends[1:].reshape(pairs.shape[-2], -1)
        of_basis = (pairs.reshape(*pairs.shape[:2], -1) @ bends.T) * model.stretch
        # The variance's rates move with the projection too.
        of_rates = total((d_slopes[:, :, 1:] @ moves) * curve[:, :, None] * moves)
        return (of_k + of_basis + of_rates[..., 0]) * self.rate + of_warp

    def _polished(
        self, points: np.ndarray, plain: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the projections, and the variance's share followed by half its slopes.

        MomentGradients get the digits too, or their rounding would be in the improvement.
        """
        model, n = self.model, self.model.n
        x, features = extend(points, model.grid), extend(plain)
        runs = model.exact_runs.map(_across)
        gaps = Extended(x.head[..., None] - runs.head, x.tail[..., None] - runs.tail)
        squares = gaps.square().map(lambda part: part.sum(-2))
        for name, rows in model.families.items():
            k, fall = extended.profile(name, squares.at(rows))
            pull = fall.at(np.s_[:, :, None]).times(gaps.at(rows)).on_grid()
            features.put((rows, np.s_[:], 0, np.s_[:n]), k)
            features.put((rows, np.s_[:], np.s_[1:], np.s_[:n]), _slopes(name, pull))
        features.put(np.s_[:, :, 0, n:], model.exact_basis(x))
        projections = model.exact_matrix.applied_to(features.map(_flat))
        projections = projections.map(lambda part: part.reshape(*plain.shape[:-1], -1))
        head, tail = projections.times(projections.at(np.s_[:, :, :1]))
        products = head @ model.signs
        products[..., 0] += 1
        return projections.rounded, products + tail @ model.signs


def _slopes(name: str, pull: Extended) -> Extended:
    """Scale by twice the correlation's slope in the squared distance at 0."""
    if name == "matern5_2":
        return pull.times(_FIVE_THIRDS).on_grid().scaled(-1)
    return pull.scaled(-1 if name == "gauss" else -3)


def _across(runs: np.ndarray) -> np.ndarray:
    """Lay `m x n x d` runs out as `m x 1 x d x n`."""
    return np.ascontiguousarray(transposed(runs))[:, None]


def _flat(features: np.ndarray) -> np.ndarray:
    return features.reshape(len(features), -1, features.shape[-1])
