"""A stage in ordinary Python, as a BoTorch model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.models.deterministic import DeterministicModel, GenericDeterministicModel
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from botorch_nested.graph import Stage
from botorch_nested.known import Cheap
from botorch_nested.numerics.differences import differenced

Function = Callable[[Tensor], Tensor]

_RELATIVE_STEP = 1e-7
# Central differences, which are differenced again, need a longer step.
_JACOBIAN_STEP = 1e-4


class CheapModel(DeterministicModel):
    """Calls a `Cheap` function. Its gradient takes one more call for each input.

    Args:
        cheap: The function.
        inherited: How many of its inputs, the first ones, are its parents' outputs.
        num_outputs: How many outputs it has.
    """

    def __init__(self, cheap: Cheap, inherited: int, num_outputs: int) -> None:
        super().__init__()
        self.cheap, self.inherited, self._num_outputs = cheap, inherited, num_outputs

    def forward(self, X: Tensor) -> Tensor:
        """Map `... x k` inputs to `... x m` outputs, NaN where there are none."""
        if not X.requires_grad:
            return self._call(X)
        return differenced(self._call, X, _RELATIVE_STEP * _sizes(X))

    def jacobian(self, X: Tensor, columns: int) -> Tensor:
        """Return `... x m x columns` Jacobians in the first inputs, with a gradient."""
        return _Jacobian.apply(X, _JACOBIAN_STEP * _sizes(X), columns, self._call)

    def _call(self, Z: Tensor) -> Tensor:
        table = Z.detach().cpu().double().numpy().reshape(-1, Z.shape[-1])
        values = self.cheap.table(table, self.inherited, self.num_outputs)
        return torch.from_numpy(values).to(Z).view(*Z.shape[:-1], self.num_outputs)


class _Jacobian(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, Z: Tensor, step: Tensor, columns: int, function: Function
    ) -> Tensor:
        ctx.function = function
        ctx.save_for_backward(Z, step)
        return _central_jacobian(function, Z, step, columns)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_jacobian: Tensor) -> tuple[Tensor, None, None, None]:
        """Difference each output's whole gradient along that output's `d_jacobian`."""
        Z, step = ctx.saved_tensors
        k, total = Z.shape[-1], torch.zeros_like(Z)
        directions = pad(d_jacobian, (0, k - d_jacobian.shape[-1]))
        for output, direction in enumerate(directions.unbind(-2)):
            length = (direction / step).norm(dim=-1, keepdim=True)
            shift = direction / length.where(length > 0, 1)
            sides = torch.stack([Z + shift, Z - shift])
            jacobians = _central_jacobian(ctx.function, sides, step, k)
            above, below = jacobians[..., output, :]
            total += (above - below) * length / 2
        return total, None, None, None


def _central_jacobian(
    function: Function, Z: Tensor, step: Tensor, columns: int
) -> Tensor:
    shifts = step.diag()[:columns]
    above, below = (function(Z.unsqueeze(-2) + side) for side in (shifts, -shifts))
    return (above - below).nan_to_num(0, 0, 0).mT / (2 * step[:columns])


def _sizes(X: Tensor) -> Tensor:
    size = X.detach().abs().flatten(0, -2).nan_to_num().amax(0)
    return size.where(size > 0, 1)


def known_model(stage: Stage, reads: int, width: int) -> DeterministicModel:
    """Return the model of a stage whose function maps `reads` to `width` values."""
    if isinstance(stage.function, Cheap):
        return CheapModel(stage.function, reads - len(stage.inputs), width)
    return GenericDeterministicModel(stage.function, width)


def known_outputs(stage: Stage, Z: Tensor) -> Tensor:
    """Return a known stage's `... x m` outputs at the `... x k` inputs of runs."""
    if not isinstance(stage.function, Cheap):
        return stage.function(Z)  # type: ignore[misc]
    # Called directly once, so that a mistake in the function is raised as it is.
    first = Z.detach().cpu().double().numpy().reshape(-1, Z.shape[-1])[:1].copy()
    split = first.shape[-1] - len(stage.inputs)
    parts = np.hsplit(first, [split]) if split else [first]
    arguments = parts if stage.function.vectorized else [part[0] for part in parts]
    return known_model(stage, Z.shape[-1], np.size(stage.function(*arguments)))(Z)
