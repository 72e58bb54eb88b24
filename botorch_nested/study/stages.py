"""The stages of a study: as users state them, and as a file holds them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_nested.graph import Stage, two_stages
from botorch_nested.known import Cheap, Misfit
from botorch_nested.numerics.gp.kernels import KERNELS
from botorch_nested.numerics.gp.trends import TRENDS
from botorch_nested.study.constraints.reading import FUNCTION
from botorch_nested.study.names import Layout
from botorch_nested.study.space import Space
from botorch_nested.study.tables import as_array


def stated_stages(
    space: Space,
    inner_dims: Sequence[int | str] | None,
    outer_dims: Sequence[int | str] | None,
    outer: Any = None,
    stages: Sequence[Stage] | None = None,
) -> Sequence[Stage]:
    """Return the stages that these arguments of `NestedOptimizer` stand for.

    Args:
        space: The variables.
        inner_dims: The variables that h reads.
        outer_dims: Those that g reads directly.
        outer: A known function for g.
        stages: A network, in place of the three before.
    """
    if stages is None:
        columns = space.columns(inner_dims), space.columns(outer_dims)
        first, last = two_stages(space.dim, *columns)
        return [first, replace(last, function=checked_outer(outer))]
    if any(option is not None for option in (inner_dims, outer_dims, outer)):
        raise ValueError(
            "Pass either stages, or inner_dims, outer_dims and outer, not both."
        )
    return stages


def checked_outer(outer: Any) -> Cheap | Misfit | None:
    """Require `outer` to be a known function, if it is given."""
    if outer is not None and not isinstance(outer, Cheap | Misfit):
        raise TypeError(f"outer is {outer!r}. Pass Cheap(function) or a Misfit.")
    return outer


def check_stage(stage: Stage, space: Space) -> None:
    """Refuse a function, kernel, trend or noise that no model could take."""
    if stage.function is not None and not callable(stage.function):
        raise TypeError(
            f"The function of stage {stage.name!r} is {stage.function!r}. Give "
            "Cheap(function), a Misfit, or a function of tensors."
        )
    if stage.kernel not in (None, "auto", *KERNELS):
        raise ValueError(f"Unknown kernel {stage.kernel!r}. Use one of {KERNELS}.")
    if not callable(stage.trend) and stage.trend not in (None, "auto", *TRENDS):
        raise ValueError(
            f"The trend of stage {stage.name!r} is {stage.trend!r}. Use one of "
            f"{TRENDS}, or pass a function (a study file cannot hold one)."
        )
    if callable(stage.trend) and space.unordered[list(stage.inputs)].any():
        raise ValueError(
            f"Stage {stage.name!r} reads an unordered Choice, so its trend "
            f"cannot be a function. Use one of {TRENDS}, or give the Choice "
            "ordered=True."
        )
    noise = plain_option(stage.noise)
    if noise not in (None, "learn") and (
        isinstance(noise, str) or np.ndim(noise) > 1 or not np.min(noise) >= 0
    ):
        raise ValueError(
            f"The noise of stage {stage.name!r} is {noise!r}. Use 'learn', a "
            "variance, or a variance for each output."
        )


def has_noise(stage: Stage) -> bool:
    """Whether a stage was declared noisy."""
    noise = plain_option(stage.noise)
    return noise is not None and bool(noise == "learn" or np.any(noise))


def described_stage(stage: Stage) -> dict[str, Any]:
    """Return what a stage reads, and how it is computed, as plain JSON values."""
    described: dict[str, Any] = {
        "inputs": list(stage.inputs),
        "parents": list(stage.parents),
        "known": stage.function is not None,
    }
    if isinstance(misfit := stage.function, Misfit):
        arrays = {"target": misfit.target, "sd": misfit.sd, "at": misfit.at}
        names = {"labels": misfit._labels, "axes": misfit._axes}
        described["misfit"] = {
            key: [None if np.isnan(value) else value for value in values.tolist()]
            for key, values in arrays.items()
            if values is not None
        } | {key: dict(values) for key, values in names.items() if values}
        described["misfit"] |= {} if misfit.has_sd else {"has_sd": False}
    return described


def with_matched_misfit(stage: Stage, h: Layout | None) -> Stage:
    """Put labelled measurements in the order of the named outputs in h."""
    if h is None or not (isinstance(stage.function, Misfit) and stage.function._labels):
        return stage
    return replace(stage, function=stage.function._matched(h.owners, h.labels))


def plain_option(option: Any) -> Any:
    """Return a kernel, a trend or a noise as a plain JSON value."""
    if option is None or isinstance(option, str):
        return option
    return FUNCTION if callable(option) else as_array("noise", option).tolist()
