"""A kriging model's predictions and their derivatives in NumPy, for a few points.

Late in a search one or two restarts are left, and an evaluation is all overhead. This
reads the tables of a `KrigingPredictor` on the CPU, and takes the fewest operations.
"""

from __future__ import annotations

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from botorch_nested.numerics import extended
from botorch_nested.numerics.arrays import total, transposed
from botorch_nested.numerics.extended import Extended, extend
from botorch_nested.numerics.polish import POLISH_BELOW, VARIANCE_FLOOR
from botorch_nested.posteriors.predictor import KrigingPredictor

_FIVE_THIRDS = extend(5 / 3)
_copies: WeakKeyDictionary[KrigingPredictor, HostKriging | None] = WeakKeyDictionary()


def on_host(predictor: object) -> HostKriging | None:
    """Return a predictor's NumPy form, if it is one smooth model on the CPU."""
    if not isinstance(predictor, KrigingPredictor):
        return None
    if predictor not in _copies:
        is_smooth = predictor.has_slopes and not predictor.solver.correlation.exact
        fits = is_smooth and not predictor.batch and predictor.offset.is_cpu
        _copies[predictor] = HostKriging(predictor) if fits else None
    return _copies[predictor]


class HostKriging:
    """The tables of m processes with n runs, d inputs and t basis functions.

    Features are the n correlations and then the basis. Lengths are in lengthscales.
    """

    def __init__(self, predictor: KrigingPredictor) -> None:
        solver, polisher = predictor.solver, predictor.solver.polisher
        assert predictor.width is not None
        self.polisher, self.signs = polisher, solver.signs.numpy()
        self.centre, self.offset = predictor.centre.numpy(), predictor.offset.numpy()
        self.lengthscale = predictor.lengthscale.numpy()
        self.variance = predictor.variance.numpy()
        rows: list[Any] = [members.numpy() for members in solver.correlation.members]
        self.families = dict(zip(solver.correlation.names, rows or [...], strict=True))

        self.grid = polisher.grid.numpy()
        self.exact_runs = polisher.runs.map(
            lambda t: t.mT[:, None].contiguous().numpy()
        )
        self.exact_matrix = polisher.from_features.map(lambda t: t.numpy())
        self.runs, self.matrix = self.exact_runs.rounded, self.exact_matrix.rounded
        m, _, d, n = self.runs.shape
        self.size = m * (1 + d) * (n + predictor.size)

        # Each basis function is a product of two terms: a 1, or inputs times `stretch`.
        self.stretch = self.lengthscale / predictor.width.numpy()
        self.exact_stretch = extend(self.stretch, extended.GRID * _scale(self.stretch))
        self.factors = _factors(d)[:, : predictor.size]
        first, second = np.eye(1 + d)[:, self.factors].swapaxes(0, 1)
        # `(1 + d) x d x t`, the second derivatives of the basis in the terms.
        self.bends = first[:, None] * second[1:] + second[:, None] * first[1:]


class Prediction:
    """A model's moments at `N x d` points, in the user's units.

    Attributes:
        mean: `m x N`.
        variance: `m x N`.
        slopes: `m x N x 2 x d`, of the mean and then of the variance.
    """

    def __init__(self, model: HostKriging, Z: np.ndarray) -> None:
        self.model, points = model, (Z - model.centre) / model.lengthscale
        self.gaps = points[..., None] - model.runs
        self.slope, self.bend, features = self._features(points)
        # `m x N x (1 + d) x w`: the projections of `KrigingSolver`, then their slopes.
        self.projections = _each(features, model.matrix)
        products = (self.projections * self.projections[:, :, :1]) @ model.signs
        share = 1 + products[..., 0]
        if share.min() < POLISH_BELOW and model.polisher.applies:
            self.projections, products = self._polished(points, features)
            share = products[..., 0]
        means = self.projections[..., -1]
        self.mean = means[..., 0] + model.offset
        self.variance = np.maximum(share, VARIANCE_FLOOR) * model.variance
        self.curve = (2 * model.variance * (share > VARIANCE_FLOOR))[..., None]
        self.slopes = np.empty((*share.shape, 2, points.shape[-1]))
        self.slopes[:, :, 0] = means[..., 1:]
        self.slopes[:, :, 1] = self.curve * products[..., 1:]
        self.slopes /= model.lengthscale[:, None]

    def through_slopes(self, d_slopes: np.ndarray) -> np.ndarray:
        """Carry a gradient in `slopes` back to the points, as `m x N x d`."""
        model, n = self.model, self.slope.shape[-1]
        d_slopes = d_slopes / model.lengthscale[:, None]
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
        return (of_k + of_basis + of_rates[..., 0]) / model.lengthscale

    def _features(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the kernels' derivatives, and the features above their d slopes."""
        model, (m, N, d, n) = self.model, self.gaps.shape
        squares, profiles = (self.gaps * self.gaps).sum(-2), np.empty((3, m, N, n))
        for name, rows in model.families.items():
            profiles[:, rows] = _profile(name, squares[rows])
        k, slope, bend = profiles
        features = np.empty((m, N, 1 + d, model.matrix.shape[1]))
        features[:, :, 0, :n] = k
        features[:, :, 1:, :n] = self.gaps * (2 * slope[:, :, None])
        terms = _after(1.0, points * model.stretch)
        first, second = (terms.take(factor, -1) for factor in model.factors)
        features[:, :, 0, n:] = first * second
        slopes = (terms @ model.bends.reshape(1 + d, -1)).reshape(m, N, d, -1)
        features[:, :, 1:, n:] = slopes * model.stretch[..., None]
        return slope, bend, features

    def _polished(
        self, points: np.ndarray, plain: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the projections, and the variance followed by half its slopes.

        The first-order form reads slopes, so their rounding would be in its values.
        The basis needs the digits too, since its part cancels that of the kernel.
        """
        model, n = self.model, self.gaps.shape[-1]
        x, features = extend(points, model.grid), extend(plain)
        gaps = Extended(
            *(a[..., None] - b for a, b in zip(x, model.exact_runs, strict=True))
        )
        squares = gaps.square().map(lambda part: part.sum(-2))
        for name, rows in model.families.items():
            k, fall = extended.profile(name, squares.at(rows))
            pull = fall.at(np.s_[:, :, None]).times(gaps.at(rows)).on_grid()
            features.put((rows, np.s_[:], 0, np.s_[:n]), k)
            features.put((rows, np.s_[:], np.s_[1:], np.s_[:n]), _slopes(name, pull))
        if model.factors.shape[-1] > 1:
            inputs = x.times(model.exact_stretch).on_grid()
            terms = Extended(_after(1.0, inputs.head), _after(0.0, inputs.tail))
            first, second = (terms.at((..., factor)) for factor in model.factors)
            features.put(np.s_[:, :, 0, n:], first.times(second).on_grid())
        flat = features.map(lambda part: part.reshape(len(part), -1, part.shape[-1]))
        projections = flat.matmul(model.exact_matrix).on_grid()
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


def _each(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Multiply `m x N x r x a` rows by `m x a x b` matrices."""
    product = rows.reshape(len(rows), -1, rows.shape[-1]) @ matrices
    return product.reshape(*rows.shape[:-1], -1)


def _after(lead: float, table: np.ndarray) -> np.ndarray:
    result = np.empty((*table.shape[:-1], 1 + table.shape[-1]))
    result[..., 0], result[..., 1:] = lead, table
    return result


def _scale(values: np.ndarray) -> np.ndarray:
    return np.exp2(np.ceil(np.log2(values)))


def _profile(name: str, squares: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return a smooth correlation, and its two derivatives in the squared distance."""
    if name == "gauss":
        value = np.exp(np.maximum(-0.5 * squares, -55))
        return value, -0.5 * value, 0.25 * value
    rate = math.sqrt(5 if name == "matern5_2" else 3)
    distance = rate * np.sqrt(squares)
    decay = np.exp(np.maximum(-distance, -55))
    linear = (1 + distance) * decay
    if name == "matern3_2":
        return linear, -1.5 * decay, 2.25 * decay / np.maximum(distance, 1e-15)
    return linear + (5 / 3) * squares * decay, linear * (-5 / 6), decay * (25 / 12)


def _factors(d: int) -> np.ndarray:
    """Return the `2 x t` factors of `polynomial_basis`, where 0 stands for a 1."""
    inputs = np.arange(1, d + 1)
    linear = np.array([np.arange(d + 1), np.zeros(d + 1, int)])
    return np.hstack([linear, [inputs, inputs], 1 + np.array(np.triu_indices(d, 1))])
