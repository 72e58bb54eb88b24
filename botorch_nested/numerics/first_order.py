"""The first-order distribution of a nested output (the paper's Theorem 2)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_nested.numerics.gaussian import log_cdf, log_density, safe_sqrt
from botorch_nested.numerics.quadrature import Conditional, LogImprovement
from botorch_nested.numerics.quantiles import invert_cdf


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
        inner, combined = self.c_h.square().sum(-1), self.c_hg.square().sum(-1)
        return VarianceParts(inner, self.c_g.square(), combined)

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
        return LogImprovement.apply(best - self.mean, self.c_h, self.c_g, self.c_hg)

    def cdf(self, value: Tensor | float) -> Tensor:
        """Return P(Z <= value)."""
        log_value = self._log_average(lambda x, sd: log_cdf(x / sd), value)
        return log_value.exp().clamp_max(1)

    def density(self, value: Tensor | float) -> Tensor:
        """Return the probability density of Z."""
        log_value = self._log_average(
            lambda x, sd: log_density(x / sd) - sd.log(), value, both_tails=True
        )
        return log_value.exp() / safe_sqrt(self.variance.detach())

    def quantile(self, level: Tensor | float) -> Tensor:
        """Return the value that Z stays below with probability `level`."""
        level = torch.as_tensor(level, dtype=self.mean.dtype, device=self.mean.device)
        # Centred, so that a large mean costs no digits.
        zero, deviation = torch.zeros_like(self.mean), safe_sqrt(self.variance)
        centred = replace(self, mean=zero)
        offset = invert_cdf(centred.cdf, centred.density, level, zero, deviation)
        return self.mean + offset

    def _log_average(
        self,
        log_term: Callable[[Tensor, Tensor], Tensor],
        value: Tensor | float,
        both_tails: bool = False,
    ) -> Tensor:
        """Average exp(log_term(value - mean given t, deviation given t)) over t.

        Both are in units of the deviation of Z, which is held constant.
        """
        given = Conditional.of(value - self.mean, self.c_h, self.c_g, self.c_hg)
        t, log_weights = given.quadrature(both_tails)
        return (log_term(*given.at(t)) + log_weights).logsumexp(-1)
