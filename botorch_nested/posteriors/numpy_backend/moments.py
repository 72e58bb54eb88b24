"""Means and standard deviations at many points, with their backward pass."""

from __future__ import annotations

from typing import Any

import numpy as np

from botorch_nested.numerics import extended
from botorch_nested.numerics.arrays import total, transposed
from botorch_nested.numerics.extended import Extended, extend
from botorch_nested.numerics.gaussian import safe_sqrt
from botorch_nested.numerics.gp.precision import VARIANCE_FLOOR
from botorch_nested.posteriors.numpy_backend.tables import NumpyKriging

# Extended precision takes a hundred temporaries, which are cheap if they fit the cache.
_CHUNK_FEATURES = 2**13


class Moments:
    """A model's moments on its warped scale.

    Args:
        model: Its m processes.
        Z: `N x d` points in the user's units.

    Attributes:
        mean: `N x outputs`.
        deviation: `N x outputs`.
        relative: The `m x N` variances, over those of the processes.
    """

    def __init__(self, model: NumpyKriging, Z: np.ndarray) -> None:
        self.model, self.Z, self.points = model, Z, model.scaled(Z)
        squares = self.points @ (-2 * transposed(model.runs))
        squares += total(self.points * self.points)
        squares += model.squared_norms
        k, self.dk = model.correlations(np.maximum(squares, 0, out=squares), order=1)
        features = np.concatenate([k, model.basis(self.points)], -1)
        self.projection = features @ model.matrix
        self.relative = 1 + (self.projection * self.projection) @ model.signs
        if model.precision.applies:
            (rows,) = (self.relative < model.threshold).any(0).nonzero()
            size = max(_CHUNK_FEATURES // model.size, 16)
            for start in range(0, len(rows), size):
                self._extend_rows(rows[start : start + size])

        variance = np.maximum(self.relative, VARIANCE_FLOOR) * model.variance
        deviation = self._of_process = safe_sqrt(variance)
        if (sharing := model.sharing) is None:
            mean = self.projection[..., -1] + model.offset
        else:
            means = self.projection[sharing.process] @ sharing.to_mean
            mean = means[..., 0] + sharing.offset
            deviation = deviation[sharing.process] * sharing.scale
        self.mean, self.deviation = mean.T, deviation.T

    def gradient(
        self, d_mean: np.ndarray, d_deviation: np.ndarray, rows: Any = np.s_[:]
    ) -> np.ndarray:
        """Return the `R x d` gradients in some of the points.

        Args:
            d_mean: `R x outputs` gradients in their means.
            d_deviation: Those in their deviations.
            rows: Which R of the N points they are.
        """
        model, n, sharing = self.model, self.model.n, self.model.sharing
        points, d_mean, d_deviation = self.points[:, rows], d_mean.T, d_deviation.T
        if sharing is not None:
            d_deviation = sharing.members @ (d_deviation * sharing.scale)
        d_squares = d_deviation * model.variance / self._of_process[:, rows]
        d_squares *= self.relative[:, rows] > VARIANCE_FLOOR
        d_projection = self.projection[:, rows] * (d_squares[..., None] * model.signs)
        if sharing is None:
            d_projection[..., -1] = d_mean
        else:
            by_process = sharing.members[:, None] * d_mean.T
            d_projection += by_process @ sharing.to_mean[..., 0]
        d_features = d_projection @ transposed(model.matrix)
        weights = d_features[..., :n] * self.dk[:, rows]
        gradient = 2 * (points * total(weights) - weights @ model.runs)
        if d_features.shape[-1] > n + 1:
            gradient += model.trend_gradients(points, d_features[..., n:])
        if model.input_warp is not None:
            gradient *= model.input_warp.derivative(self.Z[rows])
        return (gradient / model.lengthscale).sum(0)

    def _extend_rows(self, rows: np.ndarray) -> None:
        model, n = self.model, self.model.n
        points = extend(self.points.take(rows, 1), model.grid)
        squares = extended.squared_distances(points, model.exact_runs)
        shape = (len(model.runs), len(rows), model.matrix.shape[1])
        features = Extended(np.empty(shape), np.empty(shape))
        for name, members in model.families.items():
            k = extended.correlation(name, squares.at(members))
            features.put((members, np.s_[:], np.s_[:n]), k)
        features.put(np.s_[..., n:], model.exact_basis(points))
        projection = model.exact_matrix.applied_to(features)
        head, tail = projection.square()
        self.projection[:, rows] = projection.rounded
        self.relative[:, rows] = (1 + head @ model.signs) + tail @ model.signs
