"""Moments together with their Jacobians, which the first-order form reads as values."""

from __future__ import annotations

import numpy as np

from botorch_nested.numerics import extended
from botorch_nested.numerics.arrays import total, transposed
from botorch_nested.numerics.extended import Extended, extend
from botorch_nested.numerics.gaussian import safe_sqrt
from botorch_nested.numerics.gp.precision import VARIANCE_FLOOR
from botorch_nested.posteriors.numpy_backend.tables import NumpyKriging

_FIVE_THIRDS = extend(5 / 3)


class Jacobians:
    """A model's moments on its warped scale, and their gradients in the points.

    Args:
        model: Its m processes, one for each output.
        Z: `N x d` points in the user's units.

    Attributes:
        mean: `N x m`.
        deviation: `N x m`.
        jacobian: `N x m x 2 x d`, of the mean and then of the deviation.
    """

    def __init__(self, model: NumpyKriging, Z: np.ndarray) -> None:
        self.model, self.Z, points = model, Z, model.scaled(Z)
        self.gaps = points[..., None] - _across(model.runs)
        squares = (self.gaps * self.gaps).sum(-2)
        k, self.dk, self.d2k = model.correlations(squares, order=2)
        m, N, d, n = self.gaps.shape
        # The features of each point, above their d partial derivatives.
        features = np.empty((m, N, 1 + d, model.matrix.shape[1]))
        features[:, :, 0, :n], features[:, :, 0, n:] = k, model.basis(points)
        features[:, :, 1:, :n] = self.gaps * (2 * self.dk[:, :, None])
        features[:, :, 1:, n:] = model.basis_gradients(points)

        self.projections = (_flat(features) @ model.matrix).reshape(m, N, 1 + d, -1)
        products = (self.projections * self.projections[:, :, :1]) @ model.signs
        products[..., 0] += 1
        if (products[..., 0] < model.threshold).any() and model.precision.applies:
            self.projections, products = self._extended(points, features)
        means, relative = self.projections[..., -1], products[..., 0]
        deviation = safe_sqrt(np.maximum(relative, VARIANCE_FLOOR) * model.variance)
        self.mean, self.deviation = (means[..., 0] + model.offset).T, deviation.T
        # The deviation's derivative in half of the relative variance.
        scale = model.variance * (relative > VARIANCE_FLOOR) / deviation
        self.scale = scale[..., None]
        jacobian = np.empty((m, N, 2, d))
        jacobian[:, :, 0] = means[..., 1:]
        jacobian[:, :, 1] = self.scale * products[..., 1:]
        # The derivatives of the scaled points in the user's.
        warp = model.input_warp
        self.rate = (1 if warp is None else warp.derivative(Z)) / model.lengthscale
        self.jacobian = (jacobian * self.rate[:, :, None]).swapaxes(0, 1)

    def gradient(
        self, d_mean: np.ndarray, d_deviation: np.ndarray, d_jacobian: np.ndarray
    ) -> np.ndarray:
        """Carry gradients in the three attributes back to the `N x d` points."""
        model, n, jacobian = self.model, self.model.n, self.jacobian
        products = d_jacobian * jacobian
        d_deviation = d_deviation - products[:, :, 1].sum(-1) / self.deviation
        direct = d_mean[..., None] * jacobian[:, :, 0]
        direct += d_deviation[..., None] * jacobian[:, :, 1]
        if (warp := model.input_warp) is not None:
            direct += products.sum(-2) * warp.relative_curvature(self.Z).swapaxes(0, 1)
        d_jacobian = d_jacobian.swapaxes(0, 1) * self.rate[:, :, None]
        projection, partials = self.projections[:, :, 0], self.projections[:, :, 1:]
        scale = self.scale * model.signs
        # `m x N x 2 x (n + t)`, the Jacobian of both moments in the features.
        in_features = np.empty((*d_jacobian.shape[:-1], model.matrix.shape[1]))
        in_features[:, :, 0] = model.matrix[:, None, :, -1]
        in_features[:, :, 1] = (scale * projection) @ transposed(model.matrix)
        in_k, in_basis = in_features[..., :n], in_features[..., n:]

        along = ((d_jacobian @ self.gaps) * in_k).sum(-2) * self.d2k
        of_k = 4 * (self.gaps @ along[..., None])[..., 0]
        of_k += 2 * ((in_k @ self.dk[..., None]) * d_jacobian).sum(-2)
        pairs = transposed(d_jacobian * model.stretch[:, None]) @ in_basis
        hessians = model.hessians[1:].reshape(pairs.shape[-2], -1)
        of_basis = (pairs.reshape(*pairs.shape[:2], -1) @ hessians.T) * model.stretch
        # The deviation's row of that Jacobian moves with the projection too.
        of_row = total((d_jacobian[:, :, 1:] @ partials) * scale[:, :, None] * partials)
        return ((of_k + of_basis + of_row[..., 0]) * self.rate).sum(0) + direct.sum(1)

    def _extended(
        self, points: np.ndarray, plain: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the projections, and the relative variance before half its gradient.

        Gradients get the digits too, or their rounding would be in the improvement.
        """
        model, n = self.model, self.model.n
        x, features = extend(points, model.grid), extend(plain)
        runs = model.exact_runs.map(_across)
        gaps = Extended(x.head[..., None] - runs.head, x.tail[..., None] - runs.tail)
        squares = gaps.square().map(lambda part: part.sum(-2))
        for name, rows in model.families.items():
            k, derivative = extended.profile(name, squares.at(rows))
            weighted = derivative.at(np.s_[:, :, None]).times(gaps.at(rows)).on_grid()
            features.put((rows, np.s_[:], 0, np.s_[:n]), k)
            gradients = _gradients(name, weighted)
            features.put((rows, np.s_[:], np.s_[1:], np.s_[:n]), gradients)
        features.put(np.s_[:, :, 0, n:], model.exact_basis(x))
        projections = model.exact_matrix.applied_to(features.map(_flat))
        projections = projections.map(lambda part: part.reshape(*plain.shape[:-1], -1))
        head, tail = projections.times(projections.at(np.s_[:, :, :1]))
        products = head @ model.signs
        products[..., 0] += 1
        return projections.rounded, products + tail @ model.signs


def _gradients(name: str, weighted: Extended) -> Extended:
    """Scale by twice the correlation's derivative in the squared distance at 0."""
    if name == "matern5_2":
        return weighted.times(_FIVE_THIRDS).on_grid().scaled(-1)
    return weighted.scaled(-1 if name == "gauss" else -3)


def _across(runs: np.ndarray) -> np.ndarray:
    """Lay `m x n x d` runs out as `m x 1 x d x n`."""
    return np.ascontiguousarray(transposed(runs))[:, None]


def _flat(features: np.ndarray) -> np.ndarray:
    return features.reshape(len(features), -1, features.shape[-1])
