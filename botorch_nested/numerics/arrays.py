"""The few operations that tensors and NumPy arrays spell differently.

On a handful of points, an operation costs only its overhead, and NumPy's is a third of
PyTorch's. Code that keeps to operators and to these functions runs on both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special

# A tensor or a NumPy array. All arguments of one call are of the same kind.
Array = Any


class Operations(NamedTuple):
    """Functions of arrays. Those with an axis, but for `join`, take the last one."""

    at_least: Callable[[Array, float], Array]
    at_most: Callable[[Array, float], Array]
    minimum: Callable[[Array, Array], Array]
    maximum: Callable[[Array, Array], Array]
    clip: Callable[[Array, Array, Array], Array]
    where: Callable[..., Array]
    sqrt: Callable[[Array], Array]
    exp: Callable[[Array], Array]
    log: Callable[[Array], Array]
    expm1: Callable[[Array], Array]
    log1p: Callable[[Array], Array]
    erfcx: Callable[[Array], Array]
    round: Callable[[Array], Array]
    largest: Callable[[Array], Array]
    sort: Callable[[Array], Array]
    join: Callable[[Any, int], Array]
    entries: Callable[[Array, Array], Array]
    like: Callable[[Array, np.ndarray], Array]
    detach: Callable[[Array], Array]
    finfo: Callable[[Any], Any]


_NUMPY = Operations(
    at_least=np.maximum,
    at_most=np.minimum,
    minimum=np.minimum,
    maximum=np.maximum,
    clip=lambda array, low, high: np.minimum(np.maximum(array, low), high),
    where=np.where,
    sqrt=np.sqrt,
    exp=np.exp,
    log=np.log,
    expm1=np.expm1,
    log1p=np.log1p,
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
_TORCH = Operations(
    at_least=torch.clamp_min,
    at_most=torch.clamp_max,
    minimum=torch.minimum,
    maximum=torch.maximum,
    clip=torch.clamp,
    where=torch.where,
    sqrt=torch.sqrt,
    exp=torch.exp,
    log=torch.log,
    expm1=torch.expm1,
    log1p=torch.log1p,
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


def operations(array: Array) -> Operations:
    """Return the functions for this kind of array."""
    return _NUMPY if isinstance(array, np.ndarray | np.generic) else _TORCH


def total(array: Array) -> Array:
    """Sum `... x n` to `... x 1`."""
    return array.sum(-1, keepdims=True)


def transposed(array: Array) -> Array:
    """Swap the last two axes."""
    return array.swapaxes(-1, -2)
