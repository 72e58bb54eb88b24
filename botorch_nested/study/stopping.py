"""When a study is to end before its budget does."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Stopping:
    """The checked `target`, `patience` and `max_seconds`; None is not set."""

    target: list[float] | None = None
    patience: int | None = None
    max_seconds: float | None = None

    @classmethod
    def of(
        cls, objectives: int, target: Any, patience: Any, max_seconds: Any
    ) -> Stopping:
        """Check the arguments. False switches off what a stored study has."""
        if target is not None and target is not False:
            target = _checked_target(target, objectives)
        else:
            target = None
        return cls(
            target,
            _positive("patience", patience, Integral),
            _positive("max_seconds", max_seconds, Real),
        )

    def describe(self) -> dict[str, Any]:
        """Return those that are set, as plain JSON values."""
        return {key: value for key, value in asdict(self).items() if value is not None}


def _checked_target(target: Any, objectives: int) -> list[float]:
    values = np.ravel(target)
    is_numeric = values.dtype.kind in "fiu" and np.isfinite(values).all()
    if not is_numeric or len(values) != objectives:
        wanted = "a finite number" if objectives == 1 else "one for each objective"
        raise ValueError(f"target is {target!r}. Give {wanted}, or False for none.")
    return values.astype(float).tolist()


def _positive(name: str, value: Any, kind: type) -> Any:
    if value is None or value is False:
        return None
    if value is True or not (isinstance(value, kind) and 0 < value < np.inf):  # type: ignore[operator]
        wanted = "whole number" if kind is Integral else "number"
        raise ValueError(
            f"{name} is {value!r}. Give a positive {wanted}, or False for no limit."
        )
    return int(value) if kind is Integral else float(value)  # type: ignore[call-overload, arg-type]
