"""The expected improvement, in its own units, of a loss whose warp is Gaussian."""

from __future__ import annotations

import numpy as np

from botorch_nested.numerics.arrays import Array, operations
from botorch_nested.numerics.warps import Warp

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_FRACTIONS, _LOG_WEIGHTS = (1 + _ABSCISSAE) / 2, np.log(_WEIGHTS)
# The nodes span the gains within this many deviations of the likeliest.
_DEVIATIONS = 6.5


class MeanSlope:
    """The factor from the expected improvement of the warped loss to that of the loss.

    It is the mean slope of the inverse warp over a gain, where each gain counts by its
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
        # Both ends of the nodes are measured from the likeliest gain, in deviations.
        above = do.at_least(u, 0)
        below, first = u - above, -do.at_most(above, _DEVIATIONS)
        # Where the inverse steepens, the gains that count lie further out.
        peak = below + do.at_most(do.at_least(-deviation / warp.gain, 0), _DEVIATIONS)
        short = do.at_most(peak, 0)
        reach = _DEVIATIONS**2 / (do.sqrt(short * short + _DEVIATIONS**2) - short)
        last = peak - short + reach
        shape = (-1, *[1] * u.ndim)
        offsets = first + (last - first) * do.like(u, _FRACTIONS).reshape(shape)
        self.offsets, self.gains = offsets, above + offsets
        logs = do.like(u, _LOG_WEIGHTS).reshape(shape) + offsets * (below - offsets / 2)
        weights = do.exp(logs) * self.gains
        self.weights = weights / weights.sum(0)
        self.warp, self.best, self.deviation = warp, best, deviation
        self.u, self.secants = u, warp.secant(best, -deviation * self.gains)
        self.value = (self.weights * self.secants).sum(0)
        self.log_value = do.log(self.value)

    def gradients(self) -> tuple[Array, Array]:
        """Return those of `log_value` in the gain and in the deviation."""
        excess = self.weights * (self.secants / self.value - 1)
        in_u = (excess * self.offsets).sum(0)
        ends = self.warp.invert(self.best - self.deviation * self.gains)
        in_log_deviation = (self.weights / self.warp.slope(ends)).sum(
            0
        ) / self.value - 1
        return in_u / self.deviation, (
            in_log_deviation - self.u * in_u
        ) / self.deviation
