"""Stages that cost next to nothing, and so are called freely and never modelled."""

from __future__ import annotations

import copy
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Cheap:
    """A stage in ordinary Python, quick enough to call thousands of times a step.

    It is called like a simulator, as `function(h, x)` or without parents `function(x)`,
    on predicted h as well as simulated ones. It may have kinks and branches. Where it
    raises or returns NaN at a predicted h, the search just looks elsewhere.

    Args:
        function: Returns one number, or several outputs with the objective first.
        vectorized: Whether it takes `n x p` and `n x k` arrays instead, and returns
            `n` or `n x m` values.

    Example:
        >>> minimize(simulate, Cheap(lambda h, x: np.abs(h).max()), bounds, budget=30)
    """

    function: Callable[..., Any]
    vectorized: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                f"Cheap takes a function, not {type(self.function).__name__}. Pass the "
                "function itself, without calling it."
            )

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def table(self, Z: np.ndarray, inherited: int, width: int) -> np.ndarray:
        """Return `n x width` outputs at `n x k` inputs, with NaN where there are none.

        The first `inherited` columns of Z are h, and the rest are the stage's own.
        """
        values = np.full((len(Z), width), np.nan)
        rows = np.flatnonzero(np.isfinite(Z).all(-1))
        parts = (Z[rows, :inherited], Z[rows, inherited:]) if inherited else (Z[rows],)
        # Predicted inputs may be unphysical, and NumPy would say so thousands of times.
        with np.errstate(all="ignore"):
            values[rows] = self._rows(parts, width)
        return np.where(np.isfinite(values), values, np.nan)

    def _rows(self, parts: tuple[np.ndarray, ...], width: int) -> np.ndarray:
        n = len(parts[0])
        if not self.vectorized:
            table = np.full((n, width), np.nan)
            for row, arguments in enumerate(zip(*parts, strict=True)):
                if (values := self._attempt(arguments, 1, width)) is not None:
                    table[row] = values[0]
            return table
        values = self._attempt(tuple(part.copy() for part in parts), n, width)
        if values is not None:
            return values
        if n <= 1:
            return np.full((n, width), np.nan)
        # One bad row must not cost the others their values.
        halves = slice(n // 2), slice(n // 2, n)
        return np.vstack(
            [self._rows(tuple(part[half] for part in parts), width) for half in halves]
        )

    def _attempt(
        self, arguments: tuple[np.ndarray, ...], n: int, width: int
    ) -> np.ndarray | None:
        try:
            result = self.function(*arguments)
            if isinstance(result, np.ma.MaskedArray):
                result = np.ma.filled(result.astype(float), np.nan)
            return (
                None
                if np.iscomplexobj(result)
                else np.asarray(result, float).reshape(n, width)
            )
        except Exception:
            return None


class _Unstated(float):
    """A default that can be told from the same number given."""


_UNSTATED_SD = _Unstated(1)


class Misfit:
    """The sum of ((h - target) / sd)^2, for fitting a simulator to measurements.

    As the outer stage of `minimize` it is solved as least squares, is stored in the
    study file, and gives the result a `fit`. It is also a differentiable function from
    `... x p` tensors to `... x 1`, so it serves as a stage of a BoTorch model.

    Args:
        target: The measurements, which broadcast to the p outputs. A mapping, a
            DataFrame or a Series is matched by name to outputs that have its names.
            Those that are NaN or masked are missing, and are skipped.
        sd: Their standard deviations, likewise. Left out or None, they count as 1, and
            a posterior infers their common level.
        at: Where they were taken, such as their times, for the report's charts: one
            value for each, one array for every curve, or a mapping by curve. By
            default it is the numeric index of a Series or a DataFrame. The name of
            a Series or an index is that of the axis.

    Example:
        >>> result = minimize(simulate, Misfit(measured, sd=0.2), bounds, budget=30)
        >>> result.fit.curve, result.fit.standard_errors
    """

    # For `target` and `sd` if they were labelled, the output that each value is of.
    _labels: Mapping[str, list[str]] = MappingProxyType({})
    # The name of each curve's axis, by its label; "" stands for all of them.
    _axes: Mapping[str, str] = MappingProxyType({})
    at: np.ndarray | None = None
    has_sd = True

    def __init__(self, target: Any, sd: Any = _UNSTATED_SD, *, at: Any = None) -> None:
        if not (has_sd := sd is not None and not isinstance(sd, _Unstated)):
            self.has_sd, sd = has_sd, 1.0
        self.target, labels = _read("target", target)
        self.sd, sd_labels = _read("sd", sd)
        if labels:
            if (order := _order("sd", sd_labels, labels)) is not None:
                self.sd = self.sd[order]
            sd_labels = labels if len(self.sd) == len(labels) else []
        if labels or sd_labels:
            self._labels = {"target": labels, "sd": sd_labels}
        if np.isnan(self.target).all():
            raise ValueError("Every value of target is missing. Give a measurement.")
        abscissae, axes = _abscissae(at, target, labels or [""] * len(self.target))
        if axes:
            self.at, self._axes = abscissae, axes
        if len({len(self.target), len(self.sd)} - {1}) > 1 and not sd_labels:
            raise ValueError(
                f"target has {len(self.target)} values but sd has {len(self.sd)}. Give "
                "one sd, or one for each value."
            )
        # Until the outputs give their order, it is unknown which values are needed.
        is_unordered = sd_labels and not labels
        _check_sd(self.sd, np.isnan(self.sd if is_unordered else self.target))

    def __call__(self, H: Tensor) -> Tensor:
        """Map `... x p` outputs to their `... x 1` misfit."""
        return self.residuals(H).square().sum(-1, keepdim=True)

    def residuals(self, H: Tensor) -> Tensor:
        """Return (H - target) / sd for `... x p` outputs; 0 without a measurement."""
        H = H if isinstance(H, Tensor) else torch.tensor(H, dtype=torch.double)
        self.check_width(H.shape[-1])
        sd = np.where(np.isnan(self.target), np.inf, self.sd)
        return (H - H.new_tensor(np.nan_to_num(self.target))) / H.new_tensor(sd)

    def _matched(self, names: Sequence[str], elements: Sequence[str]) -> Misfit:
        """Return it in the order of p columns, given their outputs and labels."""
        matched = copy.copy(self)
        for key, labels in self._labels.items():
            wanted = elements if set(labels) == set(elements) else names
            if (order := _order(f"The Misfit's {key}", labels, wanted)) is not None:
                setattr(matched, key, getattr(self, key)[order])
                if key == "target" and self.at is not None:
                    matched.at = self.at[order]
        matched._labels = {}
        return matched

    def check_width(self, p: int) -> None:
        """Require that the measurements broadcast to p outputs."""
        for count in {len(self.target), len(self.sd)} - {1, p}:
            raise ValueError(
                f"The Misfit has {count} measurements, but h has {p} values. Return "
                "one value for each measurement."
            )
        _check_sd(self.sd, np.isnan(self.target))

    def __repr__(self) -> str:
        return f"Misfit({self.target!r}, sd={self.sd!r})"


def _check_sd(sd: np.ndarray, is_missing: np.ndarray) -> None:
    if (is_bad := ~((sd > 0) | is_missing)).any():
        position = is_bad.argmax()
        raise ValueError(
            f"sd holds {sd[position % len(sd)]} at position {position}. Give every "
            "measurement a positive one."
        )


def _abscissae(
    at: Any, target: Any, labels: list[str]
) -> tuple[np.ndarray, dict[str, str]]:
    """Return where each labelled measurement was taken, or NaN, and the axes' names."""
    if isinstance(at, Mapping):
        sources = {str(label): values for label, values in at.items()}
    elif at is not None:
        is_whole = len(_vector("at", at)) == len(labels)
        sources = dict.fromkeys([""] if is_whole else labels, at)
    elif isinstance(target, Mapping):
        sources = {str(label): _numeric_index(part) for label, part in target.items()}
    else:
        sources = dict.fromkeys(labels, _numeric_index(target))
    abscissae, axes = np.full(len(labels), np.nan), {}
    for label, source in sources.items():
        if source is None:
            continue
        values, rows = _vector("at", source), np.isin(labels, label or labels)
        if len(values) != rows.sum():
            raise ValueError(
                f"at has {len(values)} values for {label or 'target'}, which has "
                f"{rows.sum()} measurements. Give one for each, under the same names."
            )
        abscissae[rows], axes[label] = values, str(getattr(source, "name", "") or "at")
    return abscissae, axes


def _numeric_index(values: Any) -> Any:
    """Return the index of a Series or a table of curves, unless it only counts rows."""
    if not hasattr(values, "iloc") or values.index.dtype.kind not in "fiu":
        return None
    index = values.index
    is_count = index.name is None and np.array_equal(index, range(len(index)))
    is_unnamed = values.ndim > 1 and not all(isinstance(c, str) for c in values.columns)
    return None if is_count else index.repeat(values.shape[1] if is_unnamed else 1)


def _read(name: str, values: Any) -> tuple[np.ndarray, list[str]]:
    """Return measurements as a vector, and the label of each if they have any."""
    if isinstance(values, Mapping):
        parts = [_vector(f"{name}[{key!r}]", part) for key, part in values.items()]
        keys = np.repeat(list(map(str, values)), list(map(len, parts))).tolist()
        return _vector(name, np.concatenate([[], *parts])), keys
    vector, labels = _vector(name, values), getattr(values, "_fields", ())
    if hasattr(values, "iloc"):
        labels = tuple(values.index if values.ndim == 1 else values.columns)
    if not labels or not all(isinstance(label, str) for label in labels):
        return vector, []
    # A table is flattened row by row, and a named tuple field by field.
    spread = np.tile if hasattr(values, "iloc") else np.repeat
    return vector, spread(labels, len(vector) // len(labels)).tolist()


def _order(name: str, given: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Return the position in `given` of each wanted label, or None to go by position.

    One value under a label serves all the wanted ones that have it.
    """
    places, counts = defaultdict(list), Counter(wanted)
    for position, label in enumerate(given):
        places[label].append(position)
    if places.keys() == counts.keys():
        for label, count in counts.items():
            if len(places[label]) not in (1, count):
                raise ValueError(
                    f"{name} has {len(places[label])} values of {label!r}, where "
                    f"{count} are needed. Give one for each, or one for all."
                )
        sources = {label: cycle(found) for label, found in places.items()}
        return [next(sources[label]) for label in wanted]
    pairs = zip(given, wanted, strict=False)
    if any(label in counts and label != other for label, other in pairs):
        raise ValueError(
            f"{name} has the labels {list(places)!s:.200}, which only partly match "
            f"{list(counts)!s:.200}. Use the same names, or plain numbers in order."
        )
    return None


def _vector(name: str, values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.detach().cpu().numpy()
    try:
        if hasattr(values, "iloc"):  # NumPy cannot convert pandas' own NA.
            values = values.to_numpy(float, na_value=np.nan)
        vector: np.ndarray = np.ma.filled(
            np.ma.array(values, dtype=float), np.nan
        ).flatten()
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, not {values!r:.200}.") from None
    if not len(vector):
        raise ValueError(f"{name} is empty. Give a number, or one for each output.")
    if np.isinf(vector).any():
        raise ValueError(
            f"{name} is infinite at position {np.isinf(vector).argmax()}. Correct it, "
            "or make it NaN to skip that measurement."
        )
    return vector
