"""Means and variances at many points, and the way back from them to the points."""

from __future__ import annotations

import numpy as np

from botorch_nested.numerics import extended
from botorch_nested.numerics.arrays import total, transposed
from botorch_nested.numerics.extended import Extended, extend
from botorch_nested.numerics.gaussian import safe_sqrt
from botorch_nested.numerics.gp.precision import EXTEND_BELOW, VARIANCE_FLOOR
from botorch_nested.posteriors.numpy_backend.tables import NumpyKriging

# Polishing takes a hundred temporaries, which are far cheaper while they fit the cache.
_CHUNK_FEATURES = 2**13
# A generous bound on the rounding of a variance, as a share of the process's own.
_PLAIN_ERROR = 1e-10


class Moments:
    """A model's moments at `N x d` points in the user's units, on its warped scale.

    Attributes:
        mean: `outputs x N`.
        deviation: `outputs x N`.
    """

    def __init__(self, model: NumpyKriging, Z: np.ndarray) -> None:
        self.model, self.Z, self.points = model, Z, model.scaled(Z)
        squares = (-2 * self.points) @ transposed(model.runs)
        squares += total(self.points * self.points) + model.squared_norms
        k, self.slope = model.correlations(np.maximum(squares, 0), order=1)
        features = np.concatenate([k, model.basis(self.points)], -1)
        self.projection = features @ model.matrix
        # The variance, as a share of the process's own.
        self.share = 1 + (self.projection * self.projection) @ model.signs
        self._read()

    @property
    def rounding(self) -> np.ndarray:
        """The `m x N` errors that unpolished moments keep within."""
        error = _PLAIN_ERROR * self.model.variance
        return error / np.sqrt(self.deviation * self.deviation + error)

    def polish(
        self, wanted: np.ndarray | bool = True, below: float = EXTEND_BELOW
    ) -> None:
        """Add digits at the points of an `N` mask, if a variance's share is `below`."""
        (rows,) = ((self.share.min(0) < below) & wanted).nonzero()
        if len(rows) and self.model.precision.applies:
            size = max(_CHUNK_FEATURES // self.model.size, 16)
            for start in range(0, len(rows), size):
                self._polish_rows(rows[start : start + size])
            self._read()

    def _polish_rows(self, rows: np.ndarray) -> None:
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
        self.share[:, rows] = (1 + head @ model.signs) + tail @ model.signs

    def gradient(self, d_mean: np.ndarray, d_deviation: np.ndarray) -> np.ndarray:
        """Carry `outputs x N` gradients in the moments back to the `N x d` points."""
        model, n, sharing = self.model, self.model.n, self.model.sharing
        if sharing is not None:
            d_deviation = sharing.members @ (d_deviation * sharing.scale)
        d_squares = d_deviation * model.variance / self._of_process
        d_squares *= self.share > VARIANCE_FLOOR
        d_projection = self.projection * (d_squares[..., None] * model.signs)
        if sharing is None:
            d_projection[..., -1] = d_mean
        else:
            by_process = sharing.members[:, None] * d_mean.T
            d_projection += by_process @ sharing.to_mean[..., 0]
        d_features = d_projection @ transposed(model.matrix)
        pulls = d_features[..., :n] * self.slope
        gradient = 2 * (self.points * total(pulls) - pulls @ model.runs)
        if d_features.shape[-1] > n + 1:
            slopes = model.basis_gradients(self.points)
            gradient += (slopes @ d_features[..., n:, None])[..., 0]
        if model.input_warp is not None:
            gradient *= model.input_warp.derivative(self.Z)
        return (gradient / model.lengthscale).sum(0)

    def _read(self) -> None:
        variance = np.maximum(self.share, VARIANCE_FLOOR) * self.model.variance
        self.deviation = self._of_process = safe_sqrt(variance)
        if (sharing := self.model.sharing) is None:
            self.mean = self.projection[..., -1] + self.model.offset
        else:
            means = self.projection[sharing.process] @ sharing.to_mean
            self.mean = means[..., 0] + sharing.offset
            self.deviation = self.deviation[sharing.process] * sharing.scale
