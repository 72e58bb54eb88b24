"""Plots of what a study has found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.result import OptimizationResult
from botorch_nested.plots.axes import as_numpy, as_plain_text, first_label, panels_for

Outcome = OptimizationResult | NestedOptimizer

_FRONT_MARKS: dict[str, dict[str, Any]] = {
    "dot": {"s": 14, "color": "0.7"},
    "blue": {"s": 28, "color": "C0"},
    "ring": {"s": 14, "edgecolors": "0.7", "facecolors": "none"},
}


def plot_convergence(
    studies: Outcome | Sequence[Outcome] | Mapping[str, Outcome],
    optimum: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw the best objective after each run; with `optimum`, the gap on a log scale.

    With several objectives, it is the hypervolume of each study's front.

    Args:
        studies: A result or an optimizer, several, or a mapping from labels to them.
        optimum: The true optimum, if it is known.
        ax: The axes to draw on.
    """
    (ax,) = panels_for(ax, 1)
    if isinstance(studies, Outcome):
        studies = [studies]
    if not isinstance(studies, Mapping):
        studies = {f"study {number}": study for number, study in enumerate(studies, 1)}
    for label, study in studies.items():
        result = study.result() if isinstance(study, NestedOptimizer) else study
        is_scalar = result._is_scalar
        best = as_numpy(result.best_so_far if is_scalar else result.hypervolume_so_far)
        if optimum is not None:
            best = np.abs(best - optimum).clip(min=1e-16)
        ax.step(np.arange(1, len(best) + 1), best, where="post", label=label)
        name = first_label(result._layouts, list(result.outputs)[-1], "objective")
        ax.set_ylabel(f"best {name}" if is_scalar else "hypervolume")
    ax.set_xlabel("runs")
    if optimum is not None:
        ax.set(ylabel="gap to the optimum", yscale="log")
    if len(studies) > 1:
        ax.legend()
    return ax


def plot_front(study: Outcome, ax: Any = None) -> np.ndarray:
    """Draw the runs and their front, for each pair of the objectives.

    Args:
        study: A result or an optimizer with several objectives.
        ax: One axes for each pair: 1, 3 or 6 of them.
    """
    result = study.result() if isinstance(study, NestedOptimizer) else study
    if result._is_scalar:
        raise ValueError("There is one objective, so no front. Use plot_convergence.")
    count, Y = result.objectives, as_numpy(result.Y)
    Y = Y[:, :count] if Y.shape[-1] >= count else np.full((len(Y), count), np.nan)
    layout = result._layouts.get(list(result.outputs)[-1])
    labels = layout.labels if layout else [f"objective {k}" for k in range(count)]
    names = [as_plain_text(label) for label in labels[:count]]
    axes = front_axes(names, result.maximize)
    groups = front_groups(Y, result._is_feasible, result.pareto)
    panels = panels_for(ax, len(axes))
    for panel, (pair, (across, up)) in zip(panels, axes, strict=True):
        for kind, meaning, rows in groups:
            label = meaning if len(rows) or kind == "blue" else None
            panel.scatter(*Y[rows][:, pair].T, label=label, **_FRONT_MARKS[kind])
        panel.set(xlabel=across, ylabel=up)
    panels[0].legend()
    return panels


def front_axes(
    names: Sequence[str], maximize: Any
) -> list[tuple[list[int], tuple[str, str]]]:
    """Return each pair of the objectives, with the labels of its two axes."""
    labels = [
        f"{name}, {'higher' if is_gain else 'lower'} is better"
        for name, is_gain in zip(names, maximize, strict=True)
    ]
    pairs = combinations(range(len(names)), 2)
    return [([across, up], (labels[across], labels[up])) for across, up in pairs]


def front_groups(
    Y: np.ndarray, is_feasible: Any, front: np.ndarray, compromise: int | None = None
) -> list[tuple[str, str, np.ndarray]]:
    """Return the mark, the meaning and the rows of each group in a plot of a front.

    Args:
        Y: The `n x objectives` values, with NaN where a run has none.
        is_feasible: The `n` mask of the feasible runs.
        front: The rows on the front.
        compromise: A row to single out.
    """
    infeasible = np.flatnonzero(~is_feasible & np.isfinite(Y).all(-1))
    groups = [
        ("dot", "dominated", np.setdiff1d(np.flatnonzero(is_feasible), front)),
        ("blue", "front", front),
        ("ring", "infeasible", infeasible),
    ]
    if compromise is not None:
        groups.append(("pick", f"run {compromise}", np.array([compromise])))
    return groups
