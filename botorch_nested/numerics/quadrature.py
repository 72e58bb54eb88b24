"""The one integral behind every probability and expectation of a first-order Z."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_nested.numerics.gaussian import (
    log_density,
    log_unit_improvement,
    safe_sqrt,
)

_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_FRACTIONS = np.linspace(0, 1, 33)
_AROUND_MODE = np.array([-12, -7, -4.5, -2.5, -1, 0, 1, 2.5, 4.5, 7, 12])
_AROUND_KINK = np.array([0, *(side * 4.0**-k for side in (-1, 1) for k in range(8))])
_MODE_TOLERANCE = 0.1


class Conditional(NamedTuple):
    """In units of Z's deviation, z - Z given t is N(z - a t, rest + (c + s t)^2).

    Each field is `... x 1`, and t is standard normal. Z is symmetric in a and c, and
    the larger as c smooths the integrand; `swapped` marks where they changed places.
    """

    z: Tensor
    a: Tensor
    c: Tensor
    s: Tensor
    rest: Tensor
    swapped: Tensor
    unit: Tensor

    @classmethod
    def of(cls, gain: Tensor, c_h: Tensor, c_g: Tensor, c_hg: Tensor) -> Conditional:
        """Take z less the mean, and the coefficients of `FirstOrderDistribution`."""
        inner = c_h.square().sum(-1, keepdim=True)
        combined = c_hg.square().sum(-1, keepdim=True)
        c_g = c_g.unsqueeze(-1)
        # No result depends on the unit, so it needs no gradient.
        unit = safe_sqrt((inner + combined).addcmul(c_g, c_g).detach())
        square = unit.square()
        # The floor keeps the direction of a vanishing c_hg from spoiling gradients.
        s = (combined / square + 1e-10).sqrt()
        a, c = (c_h * c_hg).sum(-1, keepdim=True) / (square * s), c_g / unit
        rest = (inner / square).addcmul(a, a, value=-1).clamp_min(0) + 1e-20
        swap = a.abs() > c.abs()
        z = gain.unsqueeze(-1) / unit
        fields = z, c.where(swap, a), a.where(swap, c), s, rest, swap, unit
        return cls(*torch.broadcast_tensors(*fields))

    def at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the deviation given t."""
        outer = self.c.addcmul(self.s, t)
        deviation = self.rest.addcmul(outer, outer).sqrt()
        return self.z.addcmul(self.a, t, value=-1), deviation

    @torch.no_grad()
    def quadrature(self, both_tails: bool = False) -> tuple[Tensor, Tensor]:
        """Return nodes and log weights, for the lower tail of Z or for both.

        They are Gauss-Legendre panels around the kink and the mode on each side of it.
        """
        new = self.z.new_tensor
        reach = 10 + (self.z if both_tails else self.z.clamp_max(0)).abs()
        kink = (-self.c / self.s).clamp(-reach, reach)
        low, high = torch.stack([-reach, kink]), torch.stack([kink, reach])
        fractions, gaps = new(_FRACTIONS), len(_FRACTIONS) - 1
        # Each round narrows a bracket to two of its gaps.
        widest = reach.nan_to_num(10, 10).max().item()
        for _ in range(math.ceil(math.log(widest / _MODE_TOLERANCE, gaps / 2))):
            t = torch.lerp(low, high, fractions)
            gain, deviation = self.at(t)
            u = (gain if both_tails else gain.clamp_max_(0)).div_(deviation)
            best = u.square_().addcmul_(t, t).argmin(-1, keepdim=True)
            mode, spacing = t.gather(-1, best), (high - low) / gaps
            low, high = low.maximum(mode - spacing), high.minimum(mode + spacing)
        groups = [*(mode + new(_AROUND_MODE)), kink + new(_AROUND_KINK)]
        edges = torch.cat(groups, -1).sort(-1).values.unsqueeze(-1)
        widths = edges.diff(dim=-2)
        t = edges[..., :-1, :].addcmul(widths, new((1 + _ABSCISSAE) / 2)).flatten(-2)
        log_weights = widths.clamp_min_(1e-30).log_() + new(np.log(_WEIGHTS / 2))
        return t, log_weights.flatten(-2).add_(log_density(t))


class LogImprovement(torch.autograd.Function):
    """Maps the arguments of `Conditional.of` to log E[max(z - Z, 0)].

    A search calls this on a few points at a time, where autograd's many small steps
    would take longer than the integral.
    """

    @staticmethod
    def forward(
        ctx: Any, gain: Tensor, c_h: Tensor, c_g: Tensor, c_hg: Tensor
    ) -> Tensor:
        given = Conditional.of(gain, c_h, c_g, c_hg)
        t, terms = given.quadrature()
        mean, deviation = given.at(t)
        u = mean.div_(deviation)
        log_values, slopes = log_unit_improvement(u)
        terms.add_(log_values).add_(deviation.log())
        top = terms.amax(-1, keepdim=True)
        # The clamp keeps clear of denormal numbers, which slow a CPU down.
        shares = terms.sub_(top).clamp_min_(-80).exp_()
        total = shares.sum(-1, keepdim=True)
        ctx.save_for_backward(c_h, c_hg, t, u, deviation, slopes, shares, total, *given)
        return (top + total.log() + given.unit.log()).squeeze(-1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_value: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        c_h, c_hg, t, u, deviation, slopes, shares, total, *fields = ctx.saved_tensors
        given = Conditional(*fields)
        d_terms = shares / deviation * (d_value.unsqueeze(-1) / (total * given.unit))
        d_mean = d_terms * slopes
        # Twice the gradient in the variance given t.
        d_variance = d_terms.addcmul_(d_mean, u, value=-1).div_(deviation)
        d_outer = d_variance * given.c.addcmul(given.s, t)
        sums = torch.stack([d_mean, -d_mean * t, d_outer, d_outer * t, d_variance])
        d_z, d_a, d_c, d_s, d_rest = sums.sum(-1, keepdim=True)

        a = given.c.where(given.swapped, given.a)
        d_a, d_c = d_c.where(given.swapped, d_a), d_a.where(given.swapped, d_c)
        d_product = d_a.addcmul_(a, d_rest, value=-1) / given.s
        d_combined = d_s.addcmul(d_product, a, value=-1) / given.s
        d_c_h = (d_rest * c_h).addcmul_(d_product, c_hg) / given.unit
        d_c_hg = (d_product * c_h).addcmul_(d_combined, c_hg) / given.unit
        return d_z.squeeze(-1), d_c_h, d_c.squeeze(-1), d_c_hg
