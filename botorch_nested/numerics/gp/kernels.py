"""The five correlation functions, with the derivative that the likelihood needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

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
        family: `P` indices into `KERNELS`. A list spares a read from the device.
        power: `P` exponents, which only "powexp" reads.
    """

    def __init__(self, family: Tensor | Sequence[int], power: Tensor) -> None:
        self.power = power
        listed = family.tolist() if isinstance(family, Tensor) else family
        present = sorted(set(listed))
        self.names = [KERNELS[index] for index in present]
        self.members = []
        for index in present if len(present) > 1 else ():
            rows = [row for row, own in enumerate(listed) if own == index]
            self.members.append(torch.tensor(rows, device=power.device))
        self.exact = any(name in _CUSPED for name in self.names)

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        """Correlate `P x ... x a x d` with `P x ... x b x d` points.

        Coordinates are in lengthscales. Returns `P x ... x a x b`.
        """
        return self.evaluate(A, B, order=0)[0]

    def evaluate(self, A: Tensor, B: Tensor, order: int) -> list[Tensor]:
        """Return the correlation, and with `order=1` its derivative.

        Args:
            A: `P x ... x a x d` points, in lengthscales.
            B: `P x ... x b x d` points, likewise.
            order: 1 to add the derivative in the squared distance, and else 0.

        Returns:
            `1 + order` tensors of shape `P x ... x a x b`.
        """
        squares = squared_distances(A, B, self.exact)
        power = self.power.view(-1, *[1] * (squares.dim() - 1))
        return self.by_family(partial(_profile, count=1 + order), squares, power)

    def by_family(
        self, function: Callable[..., Sequence[Tensor]], *tables: Tensor
    ) -> list[Tensor]:
        """Join `function(name, *rows)` over each family's rows of `P x ...` tables."""
        if len(self.names) == 1:
            return list(function(self.names[0], *tables))
        results: list[Tensor] = []
        for name, rows in zip(self.names, self.members, strict=True):
            parts = function(name, *(table.index_select(0, rows) for table in tables))
            results = results or [torch.empty_like(tables[0]) for _ in parts]
            for result, part in zip(results, parts, strict=True):
                result.index_copy_(0, rows, part)
        return results


def _profile(name: str, squares: Tensor, power: Tensor, count: int) -> list[Tensor]:
    return list(islice(_derivatives(name, squares, power), count))


def _derivatives(name: str, squares: Tensor, power: Tensor) -> Iterator[Tensor]:
    """Yield the correlation, then its derivative in the squared distance."""
    if name == "gauss":
        yield (value := _decay(squares, 0.5))
        yield -0.5 * value
        return
    clamped = squares.clamp_min(_TINY)
    if name in _CUSPED:
        half_power = power / 2 if name == "powexp" else 0.5
        # At the cusp itself, zero is the one derivative that favours no direction.
        exponent = clamped.pow(half_power) * (squares > _TINY)
        yield (value := _decay(exponent, 1))
        yield -half_power * value * exponent / clamped
        return
    rate = math.sqrt(5 if name == "matern5_2" else 3)
    distance = clamped * clamped.rsqrt()  # Faster than sqrt on a CPU.
    decay = _decay(distance, rate)
    linear = torch.addcmul(decay, distance, decay, value=rate)
    if name == "matern3_2":
        yield linear
        yield -1.5 * decay
        return
    yield torch.addcmul(linear, clamped, decay, value=5 / 3)
    yield linear * (-5 / 6)


def _decay(x: Tensor, rate: float) -> Tensor:
    """Return exp(-rate * x), short of the denormal numbers that slow a CPU down."""
    return (x * (-rate / math.log(2))).clamp_min_(-80).exp2_()  # Faster than exp.
