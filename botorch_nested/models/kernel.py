"""The GPyTorch kernel that holds a kriging model's hyperparameters."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from botorch_nested.numerics.gp.estimation import START_POWER
from botorch_nested.numerics.gp.kernels import KERNELS, Correlation
from botorch_nested.numerics.linalg import common_shape


class KrigingKernel(Kernel):
    """A stationary kernel whose family can differ from output to output.

    Its `lengthscale` (`batch x 1 x d`) and `outputscale` (`batch`) are in the user's
    units. `family` indexes `KERNELS`, and `power` is the exponent of "powexp".
    """

    has_lengthscale = True

    def __init__(self, name: str, lengthscale: Tensor, outputscale: Tensor) -> None:
        with lengthscale.device:
            super().__init__(
                ard_num_dims=lengthscale.shape[-1],
                batch_shape=outputscale.shape,
                lengthscale_constraint=Positive(transform=None),
            )
        self.raw_lengthscale = Parameter(lengthscale.contiguous().clone())
        self.outputscale = Parameter(outputscale.clone())
        self.power = Parameter(torch.full_like(outputscale, START_POWER))
        family = torch.full_like(outputscale, KERNELS.index(name), dtype=torch.long)
        self.register_buffer("family", family)

    @property
    def names(self) -> list[str]:
        """The kernel of each output."""
        return [KERNELS[index] for index in self.family.flatten().tolist()]

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        """Return the `batch x a x b` covariance of `a x d` and `b x d` points."""
        centre = x1.mean(-2, keepdim=True)
        A, B = ((x - centre) / self.lengthscale for x in (x1, x2))
        batch = common_shape(A.shape[:-2], B.shape[:-2])
        A, B = (x.expand(*batch, -1, -1).reshape(-1, *x.shape[-2:]) for x in (A, B))
        family, power = (x.expand(batch).flatten() for x in (self.family, self.power))
        values = Correlation(family, power)(A, B)
        scale = self.outputscale[..., None, None]
        values = values.view(*batch, *values.shape[1:]) * scale
        return values.diagonal(dim1=-2, dim2=-1) if diag else values
