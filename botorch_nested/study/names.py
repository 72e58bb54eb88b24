"""The names of a stage's outputs, which are stored and modelled as one flat row."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """Where each named output lies in a stage's row.

    Attributes:
        names: The outputs, in the order in which they were first given.
        shapes: Their shapes in one run; `()` for a number.
        is_mapping: Whether they came as a mapping, and not as labels on an array.
        is_positional: Whether such labels have varied between runs. Results are then
            read by position, and `names` are the first run's.
    """

    names: tuple[str, ...]
    shapes: tuple[Shape, ...]
    is_mapping: bool = False
    is_positional: bool = False

    @classmethod
    def of(cls, shapes: Mapping[str, Shape], is_mapping: bool = False) -> Layout:
        """Return the layout of outputs with these names and shapes."""
        return cls(tuple(shapes), tuple(shapes.values()), is_mapping)

    @classmethod
    def unnamed(cls, stage: str, width: int) -> Layout:
        """Return the layout of outputs without names, which go by their stage's."""
        return cls.of({stage: (width,)})

    @classmethod
    def joined(
        cls, layouts: Mapping[str, Layout], taken: tuple[str, ...] = ()
    ) -> Layout:
        """Put stages side by side. A shared or `taken` name becomes "stage.name"."""
        uses = Counter(name for layout in layouts.values() for name in layout.names)
        uses.update(taken)
        names = tuple(
            name if uses[name] == 1 else f"{stage}.{name}"
            for stage, layout in layouts.items()
            for name in layout.names
        )
        shapes = tuple(shape for layout in layouts.values() for shape in layout.shapes)
        return cls(names, shapes, any(part.is_mapping for part in layouts.values()))

    @cached_property
    def places(self) -> dict[str, tuple[slice, Shape]]:
        """Each output's columns and shape."""
        places, start = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            places[name] = slice(start, start + math.prod(shape)), shape
            start += math.prod(shape)
        return places

    @cached_property
    def labels(self) -> list[str]:
        """A label for each column: "gap", "spectrum[0]", "spectrum[1]" and so on."""
        return [
            name if math.prod(shape) == 1 else f"{name}[{k}]"
            for name, shape in zip(self.names, self.shapes, strict=True)
            for k in range(math.prod(shape))
        ]

    @cached_property
    def owners(self) -> list[str]:
        """The name of the output that each column belongs to."""
        sizes = zip(self.names, map(math.prod, self.shapes), strict=True)
        return [name for name, size in sizes for _ in range(size)]

    @property
    def width(self) -> int:
        return len(self.labels)

    def columns(self, key: str) -> list[int]:
        """Return the columns of an output or of one label; none if it is unknown."""
        if key in self.places:
            return list(range(self.width)[self.places[key][0]])
        return [self.labels.index(key)] if key in self.labels else []

    def split(self, values: Any) -> dict[str, Any]:
        """Cut a row of `m` values, or an `n x m` table, into the named outputs."""
        batch = values.shape[:-1]
        # The empty index turns an array without dimensions into a number.
        return {
            name: values[..., columns].reshape((*batch, *shape))[()]
            for name, (columns, shape) in self.places.items()
        }

    def for_child(self, values: np.ndarray) -> Any:
        """Return a row, or an `n x m` table, as a later stage is to get it."""
        return self.split(values) if self.is_mapping else _labelled(values, self)


class LabelledArray(np.ndarray):
    """An array that can also be indexed by name.

    The children of a stage that gives a Series or a named tuple may read it either way.
    """

    layout: Layout | None = None

    def __getitem__(self, key: Any) -> Any:
        values = np.asarray(self)
        if isinstance(key, str) and self.layout is not None:
            return self.layout.split(values)[key]
        return values[key]

    def __array_wrap__(
        self, array: Any, context: Any = None, return_scalar: bool = False
    ) -> Any:
        # The names do not describe what is computed from the outputs.
        return np.asarray(array)[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _labelled, (np.asarray(self), self.layout)


def _labelled(values: np.ndarray, layout: Layout | None) -> LabelledArray:
    array = values.view(LabelledArray)
    array.layout = layout
    return array
