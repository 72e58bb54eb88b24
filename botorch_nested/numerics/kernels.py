"""The five correlation functions, with the derivatives that the fast paths need."""

from __future__ import annotations

import math

import torch
from torch import Tensor

KERNELS = ("gauss", "exp", "powexp", "matern3_2", "matern5_2")
_CUSPED = ("exp", "powexp")
_TINY = 1e-30


def squared_distances(A: Tensor, B: Tensor, exact: bool) -> Tensor:
    """Return `... x a x b` squared distances between the rows of A and of B.

    The matrix product is off by about 1e-16, which a smooth kernel does not feel but
    a square root turns into 1e-8; `exact` takes differences instead.
    """
    if exact:
        pairs = zip(A.unbind(-1), B.unbind(-1), strict=True)
        squares = ((a.unsqueeze(-1) - b.unsqueeze(-2)).square() for a, b in pairs)
        return sum(squares, start=A.new_zeros(()))
    norms = A.square().sum(-1, keepdim=True) + B.square().sum(-1).unsqueeze(-2)
    return norms.add_((-2 * A) @ B.mT)


class Correlation:
    """One correlation function for each of `P` processes.

    Args:
        family: `P` indices into `KERNELS`.
        power: `P` exponents, which only "powexp" reads.
    """

    def __init__(self, family: Tensor, power: Tensor) -> None:
        self.power = power
        present = sorted(set(family.tolist()))
        self.names = [KERNELS[index] for index in present]
        self.members = [(family == index).nonzero()[:, 0] for index in present]
        self.exact = any(name in _CUSPED for name in self.names)

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        """Correlate `P x ... x a x d` with `P x ... x b x d` points.

        Coordinates are in lengthscales. Returns `P x ... x a x b`.
        """
        return self.evaluate(A, B, slope=False)[0]

    def evaluate(self, A: Tensor, B: Tensor, slope: bool) -> list[Tensor]:
        """Return the correlation and, if asked, its slope in the squared distance."""
        squares = squared_distances(A, B, self.exact)
        power = self.power.view(-1, *[1] * (squares.dim() - 1))
        if len(self.names) == 1:
            return _profile(self.names[0], squares, power, slope)
        results = [torch.empty_like(squares) for _ in range(1 + slope)]
        for name, rows in zip(self.names, self.members, strict=True):
            parts = _profile(name, squares.index_select(0, rows), power[rows], slope)
            for result, part in zip(results, parts, strict=True):
                result.index_copy_(0, rows, part)
        return results


def _profile(name: str, squares: Tensor, power: Tensor, slope: bool) -> list[Tensor]:
    if name == "gauss":
        value = _decay(squares, 0.5)
        return [value, -0.5 * value] if slope else [value]
    clamped = squares.clamp_min(_TINY)
    if name in _CUSPED:
        half_power = power / 2 if name == "powexp" else 0.5
        # At the cusp itself, zero is the one slope that favours no direction.
        exponent = clamped.pow(half_power) * (squares > _TINY)
        value = _decay(exponent, 1)
        return [value, -half_power * value * exponent / clamped] if slope else [value]
    rate = math.sqrt(5 if name == "matern5_2" else 3)
    distance = clamped * clamped.rsqrt()  # Faster than sqrt on a CPU.
    decay = _decay(distance, rate)
    linear = torch.addcmul(decay, distance, decay, value=rate)
    if name == "matern3_2":
        return [linear, -1.5 * decay] if slope else [linear]
    value = torch.addcmul(linear, clamped, decay, value=5 / 3)
    return [value, linear * (-5 / 6)] if slope else [value]


def _decay(x: Tensor, rate: float) -> Tensor:
    """Return exp(-rate * x), short of the denormal numbers that slow a CPU down."""
    return (x * (-rate / math.log(2))).clamp_min_(-80).exp2_()  # Faster than exp.
