"""Gradients of functions that autograd cannot see into."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from botorch_nested.numerics.linalg import identity_like


def differenced(
    function: Callable[[Tensor], Tensor], Z: Tensor, step: Tensor
) -> Tensor:
    """Evaluate a pointwise function, with a gradient by finite differences.

    The backward pass makes one call, on k shifted copies of Z stacked in front.

    Args:
        function: Maps `... x k` to `... x m`.
        Z: `... x k` points.
        step: Broadcasts to Z, and its sign says to which side.
    """
    return _Differenced.apply(Z, step, function)


class _Differenced(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, Z: Tensor, step: Tensor, function: Callable[[Tensor], Tensor]
    ) -> Tensor:
        values = function(Z)
        ctx.function = function
        ctx.save_for_backward(Z, step.expand_as(Z), values)
        return values

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_values: Tensor) -> tuple[Tensor, None, None]:
        Z, step, values = ctx.saved_tensors
        k = Z.shape[-1]
        axes = identity_like(Z).view(k, *[1] * (Z.dim() - 1), k)
        rise = (ctx.function(Z + step * axes) - values).nan_to_num(0, 0, 0)
        return (rise * d_values).sum(-1).movedim(0, -1) / step, None, None
