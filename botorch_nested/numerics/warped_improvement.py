"""The expected improvement, in its own units, of a loss whose warp is Gaussian."""

from __future__ import annotations

import numpy as np

from botorch_nested.numerics.arrays import Array, operations
from botorch_nested.numerics.warps import Warp

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_FRACTIONS, _LOG_WEIGHTS = (1 + _ABSCISSAE) / 2, np.log(_WEIGHTS)
# The nodes span the gains within this many deviations of the likeliest.
_DEVIATIONS = 6.5


class MeanDerivative:
    """The factor from the expected improvement of the warped loss to that of the loss.

    It is the mean derivative of the inverse warp over a gain, each weighted by its
    size and its probability. That varies slowly, even far into the tail, so a few
    Gauss-Legendre nodes find it.

    Args:
        warp: The loss's warp.
        best: The warped loss to beat.
        gain: The `...` warped means, subtracted from that.
        deviation: The `...` warped deviations.

    Attributes:
        log_value: The `...` logs of the factors.
    """

    def __init__(self, warp: Warp, best: Array, gain: Array, deviation: Array) -> None:
        do, u = operations(gain), gain / deviation
        self.warp, self.best, self.deviation, self.u = warp, best, deviation, u
        # Both ends of the nodes are measured from the likeliest gain, in deviations.
        above = do.at_least(u, 0)
        self.below, first = u - above, -do.at_most(above, _DEVIATIONS)
        # Where the inverse steepens, the gains that count lie further out.
        self.tilt = do.at_most(do.at_least(-deviation / warp.gain, 0), _DEVIATIONS)
        short = do.at_most(self.below + self.tilt, 0)
        self.root = do.sqrt(short * short + _DEVIATIONS**2)
        self.reach = _DEVIATIONS**2 / (self.root - short)
        last = (self.below + self.tilt - short) + self.reach

        shape = (-1, *[1] * u.ndim)
        self.fractions = do.like(u, _FRACTIONS).reshape(shape)
        self.offsets = offsets = first + (last - first) * self.fractions
        self.gains = above + offsets
        logs = do.like(u, _LOG_WEIGHTS).reshape(shape)
        weights = do.exp(logs + offsets * (self.below - offsets / 2)) * self.gains
        self.weights = weights / weights.sum(0)
        self.secants = warp.secant(best, -deviation * self.gains)
        self.value = (self.weights * self.secants).sum(0)
        self.log_value = do.log(self.value)

    def gradients(self) -> tuple[Array, Array]:
        """Return those of `log_value` in the gain and in the deviation.

        They follow the nodes as those move, or a line search would see the difference.
        """
        u, deviation = self.u, self.deviation
        ends = self.warp.invert(self.best - deviation * self.gains)
        of_weight = self.weights * (self.secants / self.value - 1)
        of_secant = 1 / self.warp.derivative(ends) - self.secants
        of_step = self.weights * of_secant / self.value
        of_node = of_weight * (self.below - self.offsets)
        of_node = of_node + (of_weight + of_step) / self.gains
        of_first = (of_node * (1 - self.fractions)).sum(0)
        of_last = (of_node * self.fractions).sum(0)
        of_peak = of_last * self.reach / self.root
        in_u = (of_weight * self.offsets).sum(0) + of_first * (u > _DEVIATIONS)
        in_u = in_u + operations(u).where(u >= 0, of_last, of_peak)
        in_log = of_step.sum(0) + of_peak * self.tilt * (self.tilt < _DEVIATIONS)
        return in_u / deviation, (in_log - u * in_u) / deviation
