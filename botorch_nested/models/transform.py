"""The module that holds a kriging model's warps, in the user's units."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from botorch_nested.models.scaling import is_constant
from botorch_nested.numerics.warps import REACH, Warp

# The logarithm that a user asks for holds over every value that a run could tell apart.
_WHOLE_REACH = 1e12


class Warps(Module):
    """For each of m outputs, its own `Warp` and those on which it reads the d inputs.

    All begin as the identity. That is also what a state without them loads as.

    Attributes:
        input_range: `batch x 1 x 2 x d`, the low ends and the widths.
        input_skew: `batch x m x 1 x d`.
        output: `batch x 5 x m`, a row for each argument of `Warp`.
    """

    input_range: Tensor
    input_skew: Tensor
    output: Tensor

    def __init__(self, lengthscale: Tensor) -> None:
        super().__init__()
        *batch, m, _, d = lengthscale.shape
        identity = lengthscale.new_tensor([[0], [1], [0], [REACH], [0]])
        self.register_buffer("input_range", identity[:2].repeat(*batch, 1, 1, d))
        self.register_buffer("input_skew", torch.zeros_like(lengthscale))
        self.register_buffer("output", identity.repeat(*batch, 1, m))

    @property
    def log_skew(self) -> Tensor:
        """The `batch x 1 x m` skews of the outputs' logarithms, and 0 for squares."""
        _, _, skew, _, is_square = self.output.split(1, -2)
        return skew * (1 - is_square)

    def set_inputs(self, X: Tensor, skew: Tensor) -> None:
        """Warp the ranges of `batch x n x d` inputs by `batch x m x d` skews."""
        low, high = X.aminmax(dim=-2, keepdim=True)
        width = (high - low).where(high > low, 1)
        self.input_range.copy_(torch.stack([low, width], -2))
        self.input_skew.copy_(skew.masked_fill(is_constant(X), 0).unsqueeze(-2))

    def set_outputs(
        self, Y: Tensor, skew: Tensor, is_square: Tensor, reach: float = REACH
    ) -> None:
        """Warp the ranges of `batch x n x m` outputs; the rest is `batch x m`."""
        skew, is_square = skew.unsqueeze(-2), is_square.unsqueeze(-2)
        warp, varies = Warp.over(Y, skew), ~is_constant(Y)
        rows = warp.low, warp.width, skew * varies, torch.full_like(skew, reach)
        self.output.copy_(torch.cat([*rows, is_square & varies], -2))

    def set_logarithms(self, Y: Tensor) -> None:
        """Take the logarithm of positive `batch x n x m` outputs, about 0."""
        low, high = Y.aminmax(dim=-2)
        self.set_outputs(Y, ((high - low) / low).log1p(), low < 0, _WHOLE_REACH)

    def keep_outputs(self, outputs: list[int]) -> None:
        """Drop the warps of all other outputs."""
        self.input_skew = self.input_skew[..., outputs, :, :]
        self.output = self.output[..., outputs]

    def build(self) -> tuple[Warp | None, Warp | None]:
        """Return the warps of the inputs and of the outputs, or None for identities.

        They broadcast against `batch x m x q x d` and `batch x q x m`.
        """
        low, width, skew, reach, is_square = self.output.clone().split(1, -2)
        flags = torch.stack([self.input_skew.any(), skew.any(), is_square.any()])
        has_inputs, has_outputs, has_squares = flags.tolist()
        of_inputs = of_outputs = None
        if has_inputs:
            start, length = self.input_range.clone().split(1, -2)
            of_inputs = Warp(start, length, self.input_skew.clone())
        if has_outputs:
            squares = is_square > 0 if has_squares else None
            of_outputs = Warp(low, width, skew, reach, squares)
        return of_inputs, of_outputs

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if not any(key.startswith(prefix) for key in state_dict):
            state_dict = Warps(self.input_skew).state_dict(prefix=prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def check_positive(label: str, Y: Tensor) -> None:
    """Refuse `... x m` outputs that have no logarithm."""
    if (Y <= 0).any():
        lowest, column = Y.flatten(0, -2).amin(0).min(0)
        raise ValueError(
            f"{label} has transform='log', but its output {int(column)} takes the "
            f"value {float(lowest):g}. Use transform='auto', which allows any sign."
        )
