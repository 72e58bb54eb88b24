"""The one integral behind every probability and expectation of a first-order Z."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_nested.numerics.arrays import Array, operations, total
from botorch_nested.numerics.gaussian import (
    log_density,
    log_unit_improvement,
    safe_sqrt,
)

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_IN_PANEL, _LOG_WEIGHTS = (1 + _ABSCISSAE) / 2, np.log(_WEIGHTS / 2)
_GAPS = 32
_FRACTIONS = np.linspace(0, 1, _GAPS + 1)
_AROUND_MODE = np.array([-12, -7, -4.5, -2.5, -1, 0, 1, 2.5, 4.5, 7, 12])
_AROUND_KINK = np.array([0, *(side * 4.0**-k for side in (-1, 1) for k in range(8))])
_MODE_TOLERANCE = 0.1


class Conditional(NamedTuple):
    """In units of Z's deviation, z - Z given t is N(z - a t, rest + (c + s t)^2).

    Each field is `... x 1`, and t is standard normal. Z is symmetric in a and c, and
    the larger as c smooths the integrand; `swapped` marks where they changed places.
    """

    z: Array
    a: Array
    c: Array
    s: Array
    rest: Array
    swapped: Array
    unit: Array

    @classmethod
    def of(cls, gain: Array, c_h: Array, c_g: Array, c_hg: Array) -> Conditional:
        """Take z less the mean, and the coefficients of `FirstOrderDistribution`."""
        do, c_g = operations(gain), c_g[..., None]
        inner, combined = total(c_h * c_h), total(c_hg * c_hg)
        # No result depends on the unit, so it needs no gradient.
        unit = safe_sqrt(do.detach(inner + combined + c_g * c_g))
        square = unit * unit
        # The floor keeps the direction of a vanishing c_hg from spoiling gradients.
        s = do.sqrt(combined / square + 1e-10)
        a, c = total(c_h * c_hg) / (square * s), c_g / unit
        rest = do.at_least(inner / square - a * a, 0) + 1e-20
        swap = abs(a) > abs(c)
        a, c = do.where(swap, c, a), do.where(swap, a, c)
        return cls(gain[..., None] / unit, a, c, s, rest, swap, unit)

    def at(self, t: Array) -> tuple[Array, Array]:
        """Return the mean and the deviation given t."""
        outer = self.c + self.s * t
        return self.z - self.a * t, operations(t).sqrt(self.rest + outer * outer)

    def quadrature(self, both_tails: bool = False) -> tuple[Array, Array]:
        """Return nodes and log weights, for the lower tail of Z or for both.

        They are Gauss-Legendre panels around the kink and the mode on each side of it,
        and carry no gradient.
        """
        do = operations(self.z)
        fixed = Conditional(*map(do.detach, self))
        reach = 10 + abs(fixed.z if both_tails else do.at_most(fixed.z, 0))
        kink = do.minimum(do.maximum(-fixed.c / fixed.s, -reach), reach)
        below, above = fixed._modes(kink, reach, both_tails)
        offsets = do.like(kink, _AROUND_MODE)
        groups = [below + offsets, above + offsets, kink + do.like(kink, _AROUND_KINK)]
        edges = do.sort(do.join(groups, -1))[..., None]
        widths = edges[..., 1:, :] - edges[..., :-1, :]
        t = edges[..., :-1, :] + widths * do.like(kink, _IN_PANEL)
        log_weights = do.log(do.at_least(widths, 1e-30)) + do.like(kink, _LOG_WEIGHTS)
        shape = (*t.shape[:-2], t.shape[-2] * t.shape[-1])
        return t.reshape(shape), (log_weights + log_density(t)).reshape(shape)

    def _modes(self, kink: Array, reach: Array, both_tails: bool) -> Array:
        """Return the `2 x ... x 1` peaks of the integrand, below and above the kink."""
        do = operations(kink)
        low = do.join([-reach[None], kink[None]], 0)
        high = do.join([kink[None], reach[None]], 0)
        widest = float(do.where(reach < math.inf, reach, 10).max())
        fractions = do.like(kink, _FRACTIONS)
        # Each round narrows a bracket to two of its gaps.
        for _ in range(math.ceil(math.log(widest / _MODE_TOLERANCE, _GAPS / 2))):
            width = high - low
            t = low + width * fractions
            gain, deviation = self.at(t)
            u = (gain if both_tails else do.at_most(gain, 0)) / deviation
            spacing = width / _GAPS
            mode = low + spacing * (u * u + t * t).argmin(-1)[..., None]
            low = do.maximum(low, mode - spacing)
            high = do.minimum(high, mode + spacing)
        return mode


class Integral:
    """log E[max(z - Z, 0)].

    Args:
        gain: `...`, z less the mean of Z.
        c_h: `... x p`, as in `FirstOrderDistribution`.
        c_g: `...`, likewise.
        c_hg: `... x p`, likewise.

    Attributes:
        value: The `...` results.
    """

    def __init__(self, gain: Array, c_h: Array, c_g: Array, c_hg: Array) -> None:
        do, self.c_h, self.c_hg = operations(gain), c_h, c_hg
        self.given = Conditional.of(gain, c_h, c_g, c_hg)
        self.t, terms = self.given.quadrature()
        mean, self.deviation = self.given.at(self.t)
        self.u = mean / self.deviation
        log_values, self.derivatives = log_unit_improvement(self.u)
        terms += log_values + do.log(self.deviation)
        top = do.largest(terms)
        # The floor keeps clear of denormal numbers, which slow a CPU down.
        self.shares = do.exp(do.at_least(terms - top, -80))
        self.size = total(self.shares)
        self.value = (top + do.log(self.size) + do.log(self.given.unit))[..., 0]

    def gradients(self) -> tuple[Array, Array, Array, Array]:
        """Return those of each value in gain, c_h, c_g and c_hg."""
        do, given, t = operations(self.t), self.given, self.t
        d_terms = self.shares / self.deviation / (self.size * given.unit)
        d_mean = d_terms * self.derivatives
        # Twice the gradient in the variance given t.
        d_variance = (d_terms - d_mean * self.u) / self.deviation
        d_outer = d_variance * (given.c + given.s * t)
        d_a, d_c, d_rest = -total(d_mean * t), total(d_outer), total(d_variance)

        a = do.where(given.swapped, given.c, given.a)
        d_a, d_c = do.where(given.swapped, d_c, d_a), do.where(given.swapped, d_a, d_c)
        d_product = (d_a - a * d_rest) / given.s
        d_combined = (total(d_outer * t) - d_product * a) / given.s
        d_c_h = (d_rest * self.c_h + d_product * self.c_hg) / given.unit
        d_c_hg = (d_product * self.c_h + d_combined * self.c_hg) / given.unit
        return d_mean.sum(-1), d_c_h, d_c[..., 0], d_c_hg


class LogImprovement(torch.autograd.Function):
    """`Integral` as one node of the autograd graph.

    A search calls this on a few points at a time, where autograd's many small steps
    would take longer than the integral.
    """

    @staticmethod
    def forward(ctx: Any, *arguments: Tensor) -> Tensor:
        integral = Integral(*arguments)
        if any(ctx.needs_input_grad):
            ctx.save_for_backward(*integral.gradients())
        return integral.value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_value: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        d_gain, d_c_h, d_c_g, d_c_hg = ctx.saved_tensors
        each = d_value.unsqueeze(-1)
        return d_value * d_gain, each * d_c_h, d_value * d_c_g, each * d_c_hg
