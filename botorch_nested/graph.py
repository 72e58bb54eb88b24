"""Which stage reads which inputs and feeds which other stage."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import torch
from torch import Tensor

from botorch_nested.checks import check_variable_count
from botorch_nested.known import Misfit
from botorch_nested.options import DEFAULT

Trend = str | Callable[[Tensor], Tensor]
Noise = str | float | Sequence[float] | Tensor | None
TRANSFORMS = ("auto", "log", "none")


@dataclass(frozen=True)
class Stage:
    """One simulator of a network.

    A stage reads its parents' outputs, in the order of `parents`, followed by the
    columns `inputs` of X.

    Args:
        name: A name that no other stage has.
        inputs: The columns of X that it reads. The loop also takes variable names.
        parents: The stages whose outputs it reads.
        kernel: Its kernel, as in `KrigingModel`; by default the model's.
        trend: Its trend, as in `KrigingModel`; by default the model's.
        noise: Its noise, as in `KrigingModel`; by default the model's.
        transform: Its transform, as in `KrigingModel`; by default the model's.
        function: A `Cheap` function, a `Misfit`, or a differentiable map from `... x k`
            tensors of stage inputs to `... x m` outputs. Such a known stage needs no
            data and gets no Gaussian process.

    Example:
        >>> Stage("cure", inputs=[2], parents=["form"])
    """

    name: str
    inputs: Sequence[Any] = ()
    parents: Sequence[str] = ()
    _: KW_ONLY
    kernel: str | None = None
    trend: Trend | None = None
    noise: Noise = None
    transform: str | None = DEFAULT
    function: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for field in ("inputs", "parents"):
            value = getattr(self, field)
            if isinstance(value, str | int):
                raise TypeError(
                    f"Stage {self.name!r}: write {field}=[{value!r}], as a list."
                )
            object.__setattr__(self, field, tuple(value))
        if not is_default(self.transform):
            object.__setattr__(self, "transform", transform_name(self.transform))
        if isinstance(self.function, Misfit) and self.inputs:
            raise ValueError(
                f"Stage {self.name!r} is a Misfit, which reads only h, but it has the "
                f"inputs {list(self.inputs)}. Give them to an earlier stage, or use "
                "Cheap."
            )

    def gather(self, X: Tensor, outputs: Mapping[str, Tensor]) -> Tensor:
        """Return the stage's `... x k` inputs.

        Args:
            X: `... x d` points.
            outputs: The `... x m` outputs of its parents at least, by name.
        """
        parts = [outputs[parent] for parent in self.parents]
        if self.inputs == tuple(range(X.shape[-1])):
            parts.append(X)
        elif self.inputs:
            parts.append(X[..., list(self.inputs)])
        if len(parts) == 1:
            return parts[0]
        columns = torch.broadcast_tensors(*(part[..., :1] for part in parts))
        shape = columns[0].shape[:-1]
        return torch.cat([part.expand(*shape, -1) for part in parts], -1)


def is_default(transform: Any) -> bool:
    """Whether a transform was left out."""
    return isinstance(transform, str) and transform == DEFAULT


def transform_name(transform: Any) -> str:
    """Return the one of `TRANSFORMS` that is meant."""
    if transform is None or (isinstance(transform, str) and transform in TRANSFORMS):
        return transform or "none"
    raise ValueError(
        f"Unknown transform {transform!r}. Use 'auto', 'log', or None ('none' in a "
        "TOML file)."
    )


def two_stages(
    d: int, inner_dims: Sequence[int] | None, outer_dims: Sequence[int] | None
) -> list[Stage]:
    """Return the stages "inner" and "outer" of f(x, x') = g(h(x), x').

    Args:
        d: The number of columns of X.
        inner_dims: Those that h reads; by default all.
        outer_dims: Those that g reads directly; by default the remaining ones.
    """
    inner = _columns(range(d) if inner_dims is None else inner_dims, d, "inner_dims")
    if not inner:
        raise ValueError("inner_dims is empty. List the columns that h depends on.")
    if outer_dims is None:
        outer_dims = [column for column in range(d) if column not in inner]
    outer = _columns(outer_dims, d, "outer_dims")
    if unread := sorted(set(range(d)) - {*inner, *outer}):
        raise ValueError(
            f"Column {unread[0]} is in neither inner_dims nor outer_dims. Add it to "
            "one of them, or drop it from the inputs."
        )
    return [Stage("inner", inner), Stage("outer", outer, ["inner"])]


def sorted_stages(stages: Sequence[Stage], d: int) -> tuple[Stage, ...]:
    """Check a network on `d` inputs, and put every stage after its parents."""
    if not stages:
        raise ValueError("stages is empty. Give at least one Stage.")
    check_variable_count(d)
    by_name: dict[str, Stage] = {}
    for stage in stages:
        if stage.name in by_name:
            raise ValueError(f"Two stages are named {stage.name!r}. Rename one.")
        if not stage.inputs and not stage.parents:
            raise ValueError(
                f"Stage {stage.name!r} reads nothing. Give it inputs or parents."
            )
        inputs = _columns(stage.inputs, d, f"The inputs of stage {stage.name!r}")
        by_name[stage.name] = replace(stage, inputs=inputs)
    order = _parents_first(by_name)
    fed = {parent for stage in stages for parent in stage.parents}
    for stage in stages[:-1]:
        if stage.name not in fed:
            raise ValueError(
                f"Stage {stage.name!r} feeds nothing. Make it a parent of another "
                "stage, remove it, or list it last if it is the objective."
            )
    read = {column for stage in by_name.values() for column in stage.inputs}
    if unread := sorted(set(range(d)) - read):
        raise ValueError(
            f"No stage reads column {unread[0]}. Add it to a stage's inputs, or drop "
            "it from the inputs."
        )
    return tuple(by_name[name] for name in order)


def with_options(stages: Sequence[Stage], **options: Any) -> tuple[Stage, ...]:
    """Fill in what each stage leaves open from one value or a `name -> value` map."""
    names = [stage.name for stage in stages]
    filled = list(stages)
    for option, value in options.items():
        values = value if isinstance(value, Mapping) else dict.fromkeys(names, value)
        if unknown := [name for name in values if name not in names]:
            raise ValueError(
                f"{option} names the unknown stage {unknown[0]!r}. Use one of {names}."
            )
        for i, stage in enumerate(filled):
            own = getattr(stage, option)
            is_open = is_default(own) if option == "transform" else own is None
            if is_open and stage.name in values:
                filled[i] = replace(stage, **{option: values[stage.name]})
    return tuple(filled)


def _parents_first(stages: Mapping[str, Stage]) -> list[str]:
    for stage in stages.values():
        if unknown := [parent for parent in stage.parents if parent not in stages]:
            raise ValueError(
                f"Stage {stage.name!r} has the unknown parent {unknown[0]!r}. Use one "
                f"of {list(stages)}."
            )
    try:
        TopologicalSorter({name: s.parents for name, s in stages.items()}).prepare()
    except CycleError as error:
        raise ValueError(
            f"The stages form a cycle: {' -> '.join(error.args[1])}. Remove one of "
            "these links."
        ) from None
    # Not the sorter's order: the user's own is kept wherever it is valid.
    order: list[str] = []
    while waiting := [s for name, s in stages.items() if name not in order]:
        order.append(next(s.name for s in waiting if set(s.parents) <= set(order)))
    return order


def _columns(columns: Sequence[int], d: int, argument: str) -> tuple[int, ...]:
    try:
        indices = [operator.index(column) for column in columns]
    except TypeError:
        raise TypeError(
            f"{argument} must be a list of column numbers, not {columns!r}."
        ) from None
    if outside := [index for index in indices if not -d <= index < d]:
        raise ValueError(
            f"{argument}: there is no column {outside[0]}. Use 0 to {d - 1}."
        )
    indices = [index % d for index in indices]
    if len(set(indices)) < len(indices):
        raise ValueError(f"{argument}: {indices} repeats a column. List each once.")
    return tuple(indices)
