"""A learned stage that reads categorical variables, by a simplex encoding."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_nested.graph import Stage
from botorch_nested.moved import with_new_names


@dataclass(frozen=True)
class EncodedStage(Stage):
    """A stage whose model gets each category as a corner of a regular simplex.

    The corners of one variable share a lengthscale, so any two categories are equally
    alike, and a linear trend gives each an offset of its own. A variable with a
    single value has a single corner, and so drops out. The choice of a trend allows
    for redundant inputs, such as those that an equality ties together.

    Attributes:
        categories: The values that some columns of X take; those with runs first.
    """

    categories: Mapping[int, Sequence[float]] = field(
        default_factory=dict, kw_only=True
    )

    @classmethod
    def of(
        cls, stage: Stage, categories: Mapping[int, Sequence[float]]
    ) -> EncodedStage:
        """Return the stage with these categories."""
        settings = {item.name: getattr(stage, item.name) for item in fields(Stage)}
        return cls(**settings, categories=categories)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_new_names(state, labels="categories"))

    @property
    def sources(self) -> list[int]:
        """The column of X behind each of the model's own inputs."""
        counts = {column: len(values) - 1 for column, values in self.categories.items()}
        sources = [c for c in self.inputs for _ in range(counts.get(c, 1))]
        # A model has to read something, even if that is a constant.
        return sources if sources or self.parents else [self.inputs[0]]

    def gather(self, X: Tensor, outputs: Mapping[str, Tensor]) -> Tensor:
        return self.encode(super().gather(X, outputs))

    def encode(self, Z: Tensor) -> Tensor:
        """Map `... x k` inputs of the stage to those of its model."""
        inherited = Z.shape[-1] - len(self.inputs)
        parts = [Z[..., :inherited]]
        for position, column in enumerate(self.inputs, inherited):
            x = Z[..., position, None]
            if (values := self.categories.get(column)) is not None:
                nearest = (x - x.new_tensor(values)).abs().argmin(-1)
                # The product keeps x in the graph, with a gradient of 0.
                x = x.new_tensor(corners(len(values)))[nearest] + 0 * x
            parts.append(x)
        encoded = torch.cat(parts, -1)
        return encoded if encoded.shape[-1] else 0 * Z[..., :1]

    def encoded_bounds(self, bounds: Tensor) -> Tensor:
        """Map `... x 2 x d` bounds of X to those of the model's own inputs."""
        marks = [column in self.categories for column in self.sources]
        is_categorical = bounds.new_tensor(marks).bool()
        unit = bounds.new_tensor([[-0.5], [0.5]])
        return torch.where(is_categorical, unit, bounds[..., self.sources])


@cache
def corners(count: int) -> np.ndarray:
    """Return `count x (count - 1)` points, each at a distance of 1 from all others.

    Each lies over the centre of those before it, along an axis of its own. So a trend
    puts a category without runs at the mean of the others, and not at one of them.
    """
    points = np.zeros((count, count - 1))
    for k in range(1, count):
        points[k] = points[:k].mean(0)
        points[k, k - 1] = np.sqrt((k + 1) / (2 * k))
    return points


def encoded(stage: Stage, Z: Tensor) -> Tensor:
    """Return what the model of any stage reads, given its `... x k` inputs."""
    return stage.encode(Z) if isinstance(stage, EncodedStage) else Z
