"""The tables of a `KrigingPredictor` as NumPy arrays, with its kernels and basis."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch

from botorch_nested.numerics.arrays import total, transposed
from botorch_nested.numerics.extended import Extended, Matrix, extend, grid_for
from botorch_nested.numerics.warps import Warp
from botorch_nested.posteriors.predictor import KrigingPredictor
from botorch_nested.posteriors.shared import SharedPredictor

# Smaller exponents would give denormal products, which slow a CPU down.
_LEAST_EXPONENT = -55
# With more inputs or outputs, arithmetic outweighs PyTorch's overhead.
_MOST_COLUMNS = 256
_copies: WeakKeyDictionary[object, NumpyKriging | None] = WeakKeyDictionary()


def as_numpy(predictor: KrigingPredictor | SharedPredictor) -> NumpyKriging | None:
    """Return a predictor's NumPy form, if it is one smooth model on the CPU."""
    if predictor not in _copies:
        core = _core(predictor)
        is_smooth = core.has_gradients and not core.solver.correlation.exact
        is_small = max(predictor.m, core.centre.shape[-1]) <= _MOST_COLUMNS
        fits = is_smooth and is_small and not core.batch and core.offset.is_cpu
        _copies[predictor] = NumpyKriging(predictor) if fits else None
    return _copies[predictor]


class Sharing(NamedTuple):
    """The tables of a `SharedPredictor`, with a row for each output.

    Attributes:
        process: Each output's process.
        members: `m x outputs`, with a 1 where an output has that process.
        to_mean: `outputs x w x 1`, from its process's projection to its mean.
        offset: `outputs x 1`, which is added to that.
        scale: `outputs x 1`, its deviation over that of its process.
    """

    process: np.ndarray
    members: np.ndarray
    to_mean: np.ndarray
    offset: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, predictor: SharedPredictor) -> Sharing:
        process = predictor.group.numpy()
        members = (np.arange(len(predictor.members))[:, None] == process).astype(float)
        to_mean = torch.cat(predictor.to_means, -1)[0].T[predictor.order, :, None]
        offset, ratio = predictor.offset.numpy().T, predictor.ratio.numpy().T
        return cls(process, members, to_mean.numpy(), offset, np.sqrt(ratio))


class NumpyKriging:
    """The tables of m processes with n runs, d inputs and t basis functions.

    Features are the n correlations and then the basis. Lengths are in lengthscales.

    Attributes:
        families: The processes that have each kernel, as an index.
        runs: `m x n x d`.
        matrix: `m x (n + t) x w`, from features to the projection of `KrigingSolver`.
        size: How many features a point has, over all processes.
        input_warp: The `m x 1 x d` warps of the inputs, if any.
        output_warp: The `1 x outputs` warps of the outputs, if any.
        threshold: The `m x 1` relative variances below which rounding would show.
        sharing: If there are more outputs than processes, how they share them.
    """

    def __init__(self, model: KrigingPredictor | SharedPredictor) -> None:
        predictor = _core(model)
        self.input_warp = _in_numpy(predictor.process_warp)
        self.output_warp = _in_numpy(model.output_warp)
        self.sharing = Sharing.of(model) if isinstance(model, SharedPredictor) else None
        solver, precision = predictor.solver, predictor.solver.precision
        assert predictor.width is not None
        self.precision, self.signs = precision, solver.signs.numpy()
        self.centre, self.offset = predictor.centre.numpy(), predictor.offset.numpy()
        self.lengthscale = predictor.lengthscale.numpy()
        self.variance = predictor.variance.numpy()
        rows: list[Any] = [members.numpy() for members in solver.correlation.members]
        self.families = dict(zip(solver.correlation.names, rows or [...], strict=True))

        self.threshold = precision.threshold.numpy()
        self.grid = precision.grid.numpy()
        self.exact_runs = precision.runs.map(lambda part: part.numpy())
        self.exact_matrix = Matrix(*(part.numpy() for part in precision.from_features))
        head, middle, rest = self.exact_matrix
        self.runs, self.matrix = self.exact_runs.rounded, head + (middle + rest)
        self.squared_norms = transposed(total(self.runs * self.runs))
        m, self.n, d = self.runs.shape
        self.size = m * (self.n + predictor.size)

        # Each basis function is a product of two terms: a 1, or inputs times `stretch`.
        stretch = predictor.lengthscale / predictor.width
        self.stretch = stretch.numpy()
        self.exact_stretch = extend(self.stretch, grid_for(stretch).numpy())
        self.factors = _factors(d)[:, : predictor.size]
        first, second = np.eye(1 + d)[:, self.factors].swapaxes(0, 1)
        self.selectors = first[1:].T, second[1:].T
        # `(1 + d) x d x t`, the second derivatives of the basis in the terms.
        self.hessians = first[:, None] * second[1:] + second[:, None] * first[1:]

    def scaled(self, Z: np.ndarray) -> np.ndarray:
        """Map `N x d` points in the user's units to `m x N x d`."""
        warped = Z if self.input_warp is None else self.input_warp.apply(Z)
        return (warped - self.centre) / self.lengthscale

    def correlations(self, squares: np.ndarray, order: int) -> list[np.ndarray]:
        """Return the kernels of `m x N x n` squared distances, and their derivatives.

        The result has `1 + order` such arrays.
        """
        if len(self.families) == 1:
            return list(islice(_profile(next(iter(self.families)), squares), 1 + order))
        result = list(np.empty((1 + order, *squares.shape)))
        for name, rows in self.families.items():
            profile = _profile(name, squares[rows])
            for table, values in zip(result, profile, strict=False):
                table[rows] = values
        return result

    def basis(self, points: np.ndarray) -> np.ndarray:
        """Return the `m x N x t` basis at scaled points."""
        terms = _after(1.0, points * self.stretch)
        return terms.take(self.factors[0], -1) * terms.take(self.factors[1], -1)

    def basis_gradients(self, points: np.ndarray) -> np.ndarray:
        """Return its `m x N x d x t` gradients."""
        terms = _after(1.0, points * self.stretch)
        gradients = terms @ self.hessians.reshape(terms.shape[-1], -1)
        return gradients.reshape(*points.shape, -1) * self.stretch[..., None]

    def trend_gradients(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the `m x N x d` gradients of its sums with `m x N x t` weights."""
        terms = _after(1.0, points * self.stretch)
        first, second = (weights * terms.take(factor, -1) for factor in self.factors)
        return (second @ self.selectors[0] + first @ self.selectors[1]) * self.stretch

    def exact_basis(self, points: Extended) -> Extended:
        """Return it with more digits, since its part cancels that of the kernel."""
        if self.factors.shape[-1] == 1:
            return Extended(1.0, 0.0)
        inputs = points.times(self.exact_stretch).on_grid()
        terms = Extended(_after(1.0, inputs.head), _after(0.0, inputs.tail))
        first, second = (
            Extended(terms.head.take(factor, -1), terms.tail.take(factor, -1))
            for factor in self.factors
        )
        return first.times(second).on_grid()


def _core(predictor: KrigingPredictor | SharedPredictor) -> KrigingPredictor:
    return predictor.core if isinstance(predictor, SharedPredictor) else predictor


def _in_numpy(warp: Warp | None) -> Warp | None:
    return warp and warp.map(lambda part: part.numpy())


def _after(lead: float, table: np.ndarray) -> np.ndarray:
    result = np.empty((*table.shape[:-1], 1 + table.shape[-1]))
    result[..., 0], result[..., 1:] = lead, table
    return result


def _profile(name: str, squares: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a smooth correlation, and its two derivatives in the squared distance."""
    if name == "gauss":
        yield (value := np.exp(np.maximum(-0.5 * squares, _LEAST_EXPONENT)))
        yield -0.5 * value
        yield 0.25 * value
        return
    distance = math.sqrt(5 if name == "matern5_2" else 3) * np.sqrt(squares)
    decay = np.exp(np.maximum(-distance, _LEAST_EXPONENT))
    linear = (1 + distance) * decay
    if name == "matern3_2":
        yield linear
        yield -1.5 * decay
        yield 2.25 * decay / np.maximum(distance, 1e-15)
    else:
        yield linear + (5 / 3) * squares * decay
        yield linear * (-5 / 6)
        yield decay * (25 / 12)


def _factors(d: int) -> np.ndarray:
    """Return the `2 x t` factors of `polynomial_basis`, where 0 stands for a 1."""
    inputs = np.arange(1, d + 1)
    linear = np.array([np.arange(d + 1), np.zeros(d + 1, int)])
    return np.hstack([linear, [inputs, inputs], 1 + np.array(np.triu_indices(d, 1))])
