"""The first-order distribution of a nested output (the paper's Theorem 2)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_nested.numerics.gaussian import (
    log_cdf,
    log_density,
    log_improvement,
    safe_sqrt,
)
from botorch_nested.numerics.quantiles import invert_cdf

_LEGENDRE = np.polynomial.legendre.leggauss(8)
_AROUND_MODE = [0, *(side * x for side in (-1, 1) for x in (1, 2.5, 4.5, 7, 12))]
_AROUND_KINK = [0, *(side * 4.0**-k for side in (-1, 1) for k in range(8))]


class VarianceParts(NamedTuple):
    """The variance owed to the inner stages, to the outer one, and to both at once."""

    inner: Tensor
    outer: Tensor
    combined: Tensor


@dataclass(frozen=True)
class FirstOrderDistribution:
    """Z = mean + c_h . xi + (c_g + c_hg . xi) eta, for standard normal xi and eta.

    Given the part of xi along c_hg, Z is Gaussian, so every probability and
    expectation here is a single integral. Arguments broadcast against `mean`.

    Attributes:
        mean: `...`, the outer mean at the inner mean.
        c_h: `... x p`, the outer mean's response to the inner uncertainty.
        c_g: `...`, the outer deviation at the inner mean.
        c_hg: `... x p`, the outer deviation's response to the inner uncertainty.
    """

    mean: Tensor
    c_h: Tensor
    c_g: Tensor
    c_hg: Tensor

    @property
    def variance_parts(self) -> VarianceParts:
        """|c_h|^2, c_g^2 and |c_hg|^2, which add up to the variance."""
        return VarianceParts(
            self.c_h.square().sum(-1), self.c_g.square(), self.c_hg.square().sum(-1)
        )

    @property
    def variance(self) -> Tensor:
        """The variance of Z."""
        inner, outer, combined = self.variance_parts
        return inner + outer + combined

    def __neg__(self) -> FirstOrderDistribution:
        return replace(self, mean=-self.mean, c_h=-self.c_h)

    def product_form(self) -> FirstOrderDistribution:
        """Return the paper's Z1 Z2 + z0, which is Z only if c_h and c_hg align."""
        inner, _, combined = (safe_sqrt(v).unsqueeze(-1) for v in self.variance_parts)
        return replace(self, c_h=inner, c_hg=combined)

    def log_expected_improvement(self, best: Tensor | float) -> Tensor:
        """Return log E[max(best - Z, 0)]."""
        scale = safe_sqrt(self.variance)
        return self._log_average(log_improvement, best) + scale.log()

    def cdf(self, value: Tensor | float) -> Tensor:
        """Return P(Z <= value)."""
        log_value = self._log_average(lambda x, sd: log_cdf(x / sd), value)
        return log_value.exp().clamp_max(1)

    def density(self, value: Tensor | float) -> Tensor:
        """Return the probability density of Z."""
        log_value = self._log_average(
            lambda x, sd: log_density(x / sd) - sd.log(), value, both_tails=True
        )
        return log_value.exp() / safe_sqrt(self.variance)

    def quantile(self, level: Tensor | float) -> Tensor:
        """Return the value that Z stays below with probability `level`."""
        level = torch.as_tensor(level, dtype=self.mean.dtype, device=self.mean.device)
        # Centred, so that a large mean costs no digits.
        zero, deviation = torch.zeros_like(self.mean), safe_sqrt(self.variance)
        centred = replace(self, mean=zero)
        return self.mean + invert_cdf(
            centred.cdf, centred.density, level, zero, deviation
        )

    def _log_average(
        self,
        log_term: Callable[[Tensor, Tensor], Tensor],
        value: Tensor | float,
        both_tails: bool = False,
    ) -> Tensor:
        """Average exp(log_term(value - mean given t, deviation given t)) over t."""
        scale = safe_sqrt(self.variance).unsqueeze(-1)
        c_h, c_hg = self.c_h / scale, self.c_hg / scale
        # The floor keeps the direction of a vanishing c_hg from spoiling gradients.
        s = (c_hg.square().sum(-1, keepdim=True) + 1e-10).sqrt()
        a = (c_h * c_hg).sum(-1, keepdim=True) / s
        rest = (c_h.square().sum(-1, keepdim=True) - a.square()).clamp_min(0) + 1e-20
        c = self.c_g.unsqueeze(-1) / scale
        # Z is symmetric in (a, t) and (c, eta); the larger as c smooths the integrand.
        swap = a.abs() > c.abs()
        z = (value - self.mean).unsqueeze(-1) / scale
        given = _Conditional(
            *torch.broadcast_tensors(z, c.where(swap, a), a.where(swap, c), s, rest)
        )
        with torch.no_grad():
            t, log_weights = given.quadrature(both_tails)
        return (log_term(*given.at(t)) + log_weights).logsumexp(-1)


class _Conditional(NamedTuple):
    """z - Z given t is N(z - a t, rest + (c + s t)^2). Each field is `... x 1`."""

    z: Tensor
    a: Tensor
    c: Tensor
    s: Tensor
    rest: Tensor

    def at(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return self.z - self.a * t, (self.rest + (self.c + self.s * t).square()).sqrt()

    def quadrature(self, both_tails: bool) -> tuple[Tensor, Tensor]:
        """Lay Gauss-Legendre panels around the kink and the mode on each side of it."""
        new = self.z.new_tensor
        reach = 10 + (self.z if both_tails else self.z.clamp_max(0)).abs()
        kink = (-self.c / self.s).clamp(-reach, reach)
        low, high = torch.stack([-reach, kink]), torch.stack([kink, reach])
        fractions = new(np.linspace(0, 1, 17))
        for _ in range(1 + int(reach.nan_to_num(10, 10).max().log2().item() // 3 + 1)):
            t = low + (high - low) * fractions
            gain, deviation = self.at(t)
            u = (gain if both_tails else gain.clamp_max(0)) / deviation
            mode = t.gather(-1, (t.square() + u.square()).argmin(-1, keepdim=True))
            spacing = (high - low) / 16
            low, high = low.maximum(mode - spacing), high.minimum(mode + spacing)
        groups = [*(mode + new(_AROUND_MODE)), kink + new(_AROUND_KINK)]
        edges = torch.cat(groups, -1).sort(-1).values.unsqueeze(-1)
        half = edges.diff(dim=-2) / 2
        t = (edges[..., :-1, :] + half * (1 + new(_LEGENDRE[0]))).flatten(-2)
        weights = (half * new(_LEGENDRE[1])).flatten(-2)
        return t, weights.clamp_min(1e-30).log() + log_density(t)
