"""The few operations that tensors and NumPy arrays spell differently.

On a handful of points, an operation costs only its overhead, and NumPy's is a third of
PyTorch's. Code that keeps to operators and to these functions runs on both.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy import special

# A tensor or a NumPy array. All arguments of one call are of the same kind.
Array = Any

_ALIKE = ("minimum", "maximum", "where", "sqrt", "exp", "log", "expm1", "log1p")
# Functions with an axis, but for `join`, take the last one.
_NUMPY = SimpleNamespace(
    **{name: getattr(np, name) for name in _ALIKE},
    at_least=np.maximum,
    at_most=np.minimum,
    clip=lambda array, low, high: np.minimum(np.maximum(array, low), high),
    erfcx=special.erfcx,
    round=np.rint,
    largest=lambda array: array.max(-1, keepdims=True),
    sort=np.sort,
    join=np.concatenate,
    entries=lambda table, rows: table.take(rows.astype(np.intp), mode="clip"),
    like=lambda _, values: values,
    detach=lambda array: array,
    finfo=np.finfo,
)
_TORCH = SimpleNamespace(
    **{name: getattr(torch, name) for name in _ALIKE},
    at_least=torch.clamp_min,
    at_most=torch.clamp_max,
    clip=torch.clamp,
    erfcx=torch.special.erfcx,
    round=torch.round,
    largest=lambda array: array.amax(-1, keepdim=True),
    sort=lambda array: array.sort(-1).values,
    join=torch.cat,
    entries=lambda table, rows: table.take(rows.long()),
    like=lambda array, values: array.new_tensor(values),
    detach=torch.Tensor.detach,
    finfo=torch.finfo,
)


def operations(array: Array) -> SimpleNamespace:
    """Return the functions for this kind of array."""
    return _NUMPY if isinstance(array, np.ndarray | np.generic) else _TORCH


def total(array: Array) -> Array:
    """Sum `... x n` to `... x 1`."""
    return array.sum(-1, keepdims=True)


def transposed(array: Array) -> Array:
    """Swap the last two axes."""
    return array.swapaxes(-1, -2)
