"""The increasing maps on which kriging models read their inputs and outputs.

Each is a logarithm or a square about a pivot outside a range, and maps that range onto
itself. So warped values keep about the size and the units of the user's, and nothing
depends on where a variable has its zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from botorch_nested.numerics.arrays import Array, operations
from botorch_nested.numerics.gaussian import safe_sqrt

# A learned logarithm continues straight once it is this many times nearer to its pivot
# than the range is, and at once past the other end. So it bars no value, and its tails
# stay Gaussian.
REACH = 3.0
_ABSCISSAE, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_NODES = np.stack([_ABSCISSAE, _WEIGHTS / _WEIGHTS.sum()])
_CHUNK_VALUES = 2**20
# Values this close, as a share of their range, differ by rounding.
_TIE = 1e-12


class Warp:
    """Elementwise maps of tensors or arrays, against which the arguments broadcast.

    Let u be the distance from the pivot, scaled to 1 at `low` and to exp(`skew`) at the
    other end of the range. The map is affine in log u, or in u |u|.

    Args:
        low: One end of the range.
        width: The way from there to the other end, which may be negative.
        skew: Positive for a pivot beyond `low`, and negative for one beyond the other
            end. At 0 a logarithm is the identity.
        reach: As `REACH`. A larger one extends the logarithm at both ends.
        is_square: Marks the squares, if there are any.
    """

    def __init__(
        self,
        low: Array,
        width: Array,
        skew: Array,
        reach: Array = REACH,
        is_square: Array | None = None,
    ) -> None:
        do = operations(skew)
        self.arguments = low, width, skew, reach, is_square
        self.low, self.width, self.is_square = low, width, is_square
        # This is the identity to rounding, and keeps every formula finite.
        least = do.finfo(skew.dtype).eps
        self.skew = skew = do.where(abs(skew) < least, least, skew)
        self.rate, self.gain = do.expm1(skew) / width, width / skew
        margin = math.log(reach) if isinstance(reach, float) else do.log(reach)
        far_margin = margin - math.log(REACH)
        self.log_knots = do.at_most(skew, 0) - margin, do.at_least(skew, 0) + far_margin
        self.knots = do.expm1(self.log_knots[0]), do.expm1(self.log_knots[1])
        if is_square is not None:
            self.square_gain = width / do.expm1(2 * skew)

    @property
    def do(self) -> SimpleNamespace:
        return operations(self.skew)

    @classmethod
    def over(cls, table: Tensor, skew: Tensor, is_square: Tensor | None = None) -> Warp:
        """Return the warps on the ranges of the columns of a `... x n x k` table."""
        low, high = table.aminmax(dim=-2, keepdim=True)
        return cls(low, (high - low).where(high > low, 1), skew, REACH, is_square)

    def map(self, function: Callable[[Array], Array]) -> Warp:
        """Return the warp whose tables are a function of these, such as a slice."""
        parts = (
            part if part is None or isinstance(part, float) else function(part)
            for part in self.arguments
        )
        return Warp(*parts)

    def rescaled(self, factor: Array, offset: Array, keep: Array = True) -> Warp:
        """Return the warp of factor * values + offset; the identity but for `keep`."""
        low, width, skew, reach, is_square = self.arguments
        is_square = None if is_square is None else is_square & keep
        low, width = low * factor + offset, width * factor
        return Warp(low, width, skew * keep, reach, is_square)

    def apply(self, values: Array) -> Array:
        """Map values in the user's units to warped ones."""
        shift = self.rate * (values - self.low)
        held = self.do.clip(shift, *self.knots)
        warped = self.gain * (self.do.log1p(held) + (shift - held) / (1 + held))
        if self.is_square is not None:
            squared = self.square_gain * ((1 + shift) * abs(1 + shift) - 1)
            warped = self.do.where(self.is_square, squared, warped)
        return self.low + warped

    def apply_with_noise(
        self, values: Tensor, noise: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Warp observations, and to first order any noise variance for each."""
        if noise is not None:
            noise = noise * self.derivative(values).square().reshape_as(noise)
        return self.apply(values), noise

    def invert(self, warped: Array) -> Array:
        """Undo `apply`."""
        log = (warped - self.low) / self.gain
        held = self.do.clip(log, *self.log_knots)
        shift = self.do.expm1(held)
        shift = shift + (1 + shift) * (log - held)
        if self.is_square is not None:
            square = 1 + (warped - self.low) / self.square_gain
            root = square / safe_sqrt(abs(square))
            shift = self.do.where(self.is_square, root - 1, shift)
        return self.low + shift / self.rate

    def secant(self, start: Array, step: Array) -> Array:
        """Return the mean derivative of `invert` over a step, however short."""
        do, length = self.do, step / self.gain
        first = (start - self.low) / self.gain
        last = first + length
        held_first, held_last = (do.clip(log, *self.log_knots) for log in (first, last))
        # The parts of the step that lie before, after and between the knots.
        before, after = held_first - first, last - held_last
        is_straight = (held_first == held_last) & (before != 0)
        # Each of these two ways to the middle part cancels where the other does not.
        short = do.at_most(do.at_least(length - before - after, -1), 1)
        curved = do.expm1(do.where(abs(length) < 1, short, held_last - held_first))
        rise = before + curved + (1 + curved) * after
        mean_rise = do.where(is_straight, 1, rise / length)
        secant = mean_rise * do.exp(held_first) / self.gain
        if self.is_square is not None:
            first = 1 + (start - self.low) / self.square_gain
            last = first + step / self.square_gain
            roots = safe_sqrt(abs(first)) + safe_sqrt(abs(last))
            across = roots / do.at_least(abs(first) + abs(last), 1e-30)
            of_square = do.where(first * last > 0, 1 / roots, across) / self.square_gain
            secant = do.where(self.is_square, of_square, secant)
        return secant / self.rate

    def derivative(self, values: Array) -> Array:
        """Return the derivative of `apply`."""
        shift = self.rate * (values - self.low)
        derivative = self.gain / (1 + self.do.clip(shift, *self.knots))
        if self.is_square is not None:
            of_square = 2 * self.square_gain * self.do.at_least(abs(1 + shift), 1e-15)
            derivative = self.do.where(self.is_square, of_square, derivative)
        return self.rate * derivative

    slope = derivative  # The released name.

    def log_jacobian(self, table: Tensor) -> Tensor:
        """Return the `... x k` weighted log Jacobians at `... x n x k` runs."""
        return (self.derivative(table).log() * jacobian_weights(table)).sum(-2)

    def relative_curvature(self, values: Array) -> Array:
        """Return a logarithm's second derivative over its first."""
        shift = self.rate * (values - self.low)
        held = self.do.clip(shift, *self.knots)
        return (held == shift) * -self.rate / (1 + held)

    def skew_derivatives(self, values: Array) -> tuple[Array, Array]:
        """Return those of a logarithm and of its log derivative, within the range."""
        share, growth = (values - self.low) / self.width, self.do.expm1(self.skew)
        of_log = (1 + growth) * share / (1 + growth * share)
        of_map = self.gain * (of_log - self.do.log1p(growth * share) / self.skew)
        of_log_derivative = 1 + 1 / growth - 1 / self.skew - of_log
        # Both cancel near the identity, where their limits take over.
        is_flat = abs(self.skew) < self.do.finfo(self.skew.dtype).eps ** 0.5
        return (
            self.do.where(is_flat, self.width * share * (1 - share) / 2, of_map),
            self.do.where(is_flat, 0.5 - share, of_log_derivative),
        )

    def linearised(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the medians of warped Gaussians, and the derivatives of `invert`."""
        median = self.invert(mean)
        derivative = self.derivative(median)
        if self.is_square is not None:
            # A root is vertical at 0, which a draw would rarely come close to.
            blur = 16 * variance * (self.square_gain * self.rate**2) ** 2
            blurred = (derivative**4 + blur) ** 0.25
            derivative = self.do.where(self.is_square, blurred, derivative)
        return median, 1 / derivative

    def linearised_gradients(self, mean: Array, deviation: Array) -> list[Array]:
        """Differentiate the results of `linearised`.

        Returns:
            The median's derivative in the mean, then those of the log of the second
            result in the mean and in the standard deviation.
        """
        median = self.invert(mean)
        of_median = 1 / self.derivative(median)
        of_log = [-of_median * self.relative_curvature(median), 0 * deviation]
        if self.is_square is not None:
            gap = mean - self.low + self.square_gain
            scale = -0.5 / (gap * gap + deviation * deviation)
            pairs = zip((gap, deviation), of_log, strict=True)
            of_log = [self.do.where(self.is_square, scale * a, b) for a, b in pairs]
        return [of_median, *of_log]

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and variances of warped Gaussians, in the user's units."""
        median, deviation = self.invert(mean), safe_sqrt(variance)
        first, second = torch.zeros_like(median), torch.zeros_like(median)
        table = mean.new_tensor(_NODES).view(2, -1, *[1] * median.dim())
        for nodes, weights in table.split(_CHUNK_VALUES // (1 + mean.numel()) + 1, 1):
            offsets = self.invert(mean + nodes * deviation) - median
            first = first + (weights * offsets).sum(0)
            second = second + (weights * offsets * offsets).sum(0)
        # The offsets are lost to rounding where the deviation is tiny.
        linear = variance * self.linearised(mean, variance)[1].square()
        is_tiny = deviation < torch.finfo(mean.dtype).eps ** 0.5 * mean.abs()
        return median + first, linear.where(is_tiny, second - first * first)


def jacobian_weights(table: Tensor) -> Tensor:
    """Return weights that add up to n in each column of a `... x n x k` table.

    Runs that tie at an end of the range count as one. Otherwise a clipped output would
    be likeliest as a step, with the pivot on its plateau.
    """
    low, high = table.aminmax(dim=-2, keepdim=True)
    weights = torch.ones_like(table)
    for end in (low, high):
        is_tied = (table - end).abs() <= _TIE * (high - low)
        weights = weights / is_tied.sum(-2, keepdim=True).where(is_tied, 1)
    return weights / weights.mean(-2, keepdim=True)
