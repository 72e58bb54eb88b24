"""Plots of studies and models. Each takes optional axes and returns what it drew."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_nested.checks import as_bounds
from botorch_nested.extras import require
from botorch_nested.loop.optimizer import NestedOptimizer
from botorch_nested.loop.result import OptimizationResult
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel

Outcome = OptimizationResult | NestedOptimizer

_PANEL_INCHES = (4.4, 3.4)
_SLICE_POINTS = 201
_Z95 = 1.959964


def plot_convergence(
    studies: Outcome | Sequence[Outcome] | Mapping[str, Outcome],
    optimum: float | None = None,
    ax: Any = None,
) -> Any:
    """Draw the best objective after each run; with `optimum`, the gap on a log scale.

    Args:
        studies: A result or an optimizer, several, or a mapping from labels to them.
        optimum: The true optimum, if it is known.
        ax: The axes to draw on.
    """
    (ax,) = _axes(ax, 1)
    if isinstance(studies, Outcome):
        studies = [studies]
    if not isinstance(studies, Mapping):
        studies = {f"study {number}": study for number, study in enumerate(studies, 1)}
    for label, study in studies.items():
        result = study.result() if isinstance(study, NestedOptimizer) else study
        best = _array(result.best_so_far)
        if optimum is not None:
            best = np.abs(best - optimum).clip(min=1e-16)
        ax.step(np.arange(1, len(best) + 1), best, where="post", label=label)
    ax.set(xlabel="runs", ylabel="best objective")
    if optimum is not None:
        ax.set(ylabel="gap to the optimum", yscale="log")
    if len(studies) > 1:
        ax.legend()
    return ax


@torch.no_grad()
def plot_slice(
    model: NetworkModel,
    bounds: Any = None,
    dim: int = 0,
    at: Any = None,
    truth: Callable[[Tensor], Tensor] | None = None,
    ax: Any = None,
) -> Any:
    """Draw each stage's fit along one input, then the nested posterior's 95% band.

    A stage with parents is drawn at their predicted outputs, with only its own
    uncertainty. If it has a single input, it is drawn against that input instead.

    Args:
        model: A fitted model.
        bounds: `2 x d` limits; by default those of the training inputs.
        dim: The column of X to vary.
        at: The `d` point that the slice passes through; by default the centre.
        truth: The true objective, from `n x d` points to `n` values.
        ax: One axes for each stage and one more, or a single one for the last panel.
    """
    X = _slice(model, bounds, dim, at)
    single = ax is not None and np.size(ax) == 1
    panels = _axes(ax, 1 if single else len(model.stages) + 1)
    means: dict[str, Tensor] = {}
    for stage, member, panel in zip(
        model.stages, model.models, panels[:-1], strict=False
    ):
        Z = stage.gather(X, means)
        means[stage.name] = member.posterior(Z).mean
        along, label = X[:, dim], f"x[{dim}]"
        shows_runs = isinstance(member, KrigingModel) and Z.shape[-1] == 1
        if shows_runs and stage.parents:
            low, high = torch.cat([Z, member.train_X.to(Z)]).aminmax()
            along = torch.linspace(
                low, high, _SLICE_POINTS, dtype=Z.dtype, device=Z.device
            )
            Z, label = along[:, None], stage.parents[0]
        posterior = member.posterior(Z)
        for k, (mean, sd) in enumerate(
            zip(posterior.mean.T, posterior.variance.sqrt().T, strict=True)
        ):
            colour = _band(
                panel, along, mean, mean - _Z95 * sd, mean + _Z95 * sd, f"output {k}"
            )
            if shows_runs and (stage.parents or stage.inputs == (dim,)):
                panel.plot(
                    _array(member.train_X),
                    _array(member.train_Y[:, k]),
                    ".",
                    color=colour,
                )
        panel.set(title=f"stage {stage.name}", xlabel=label)
        if 1 < member.num_outputs <= 6:
            panel.legend()
    posterior, last = model.posterior(X, output_indices=[0]), panels[-1]
    low, median, high = posterior.quantile(X.new_tensor([0.025, 0.5, 0.975]))[..., 0]
    _band(last, X[:, dim], median, low, high, "median and 95% band")
    if truth is not None:
        last.plot(
            _array(X[:, dim]), _array(truth(X)), "k--", linewidth=1, label="truth"
        )
    last.set(title="nested posterior", xlabel=f"x[{dim}]", ylabel="objective")
    last.legend()
    return last if single else panels


@torch.no_grad()
def plot_leave_one_out(model: NetworkModel, ax: Any = None) -> Any:
    """Draw each run as predicted from the others, with 95% intervals, stage by stage.

    Args:
        model: A fitted model with built-in stages.
        ax: One axes for each stage that is not a known function.
    """
    pairs = zip(model.stages, model.models, strict=True)
    learned = {
        s.name: member for s, member in pairs if isinstance(member, KrigingModel)
    }
    if not learned:
        raise ValueError(
            "No stage is a KrigingModel. Use BoTorch's cross_validation for others."
        )
    panels = _axes(ax, len(learned))
    for (name, member), panel in zip(learned.items(), panels, strict=True):
        mean, variance = member.leave_one_out()
        seen, predicted, margin = map(
            _array, (member.train_Y, mean, _Z95 * variance.sqrt())
        )
        for columns in zip(seen.T, predicted.T, margin.T, strict=True):
            panel.errorbar(*columns, fmt=".", elinewidth=0.7)
        panel.axline((seen.mean(), seen.mean()), slope=1, color="grey", linewidth=0.7)
        covered = np.mean(np.abs(seen - predicted) <= margin)
        title = f"stage {name}: {covered:.0%} covered"
        panel.set(title=title, xlabel="observed", ylabel="predicted from the others")
    return panels


@torch.no_grad()
def plot_uncertainty(
    model: NetworkModel,
    bounds: Any = None,
    dim: int = 0,
    at: Any = None,
    ax: Any = None,
) -> Any:
    """Stack the inner, outer and combined variance along one input.

    Where the inner part leads, more runs of the earlier stages help most. The
    arguments are those of `plot_slice`.
    """
    (ax,) = _axes(ax, 1)
    X = _slice(model, bounds, dim, at)
    parts = model.posterior(X).variance_parts
    heights = np.array([_array(part[:, 0]) for part in parts])
    shares = heights.sum(-1) / (heights.sum() or 1)
    labels = [
        f"{name} ({share:.0%})"
        for name, share in zip(parts._fields, shares, strict=True)
    ]
    ax.stackplot(_array(X[:, dim]), heights, labels=labels)
    ax.set(xlabel=f"x[{dim}]", ylabel="variance of the objective")
    ax.legend()
    return ax


def _slice(model: NetworkModel, bounds: Any, dim: int, at: Any) -> Tensor:
    if bounds is None and model.train_X is None:
        raise ValueError(
            "A model that was joined from others has no ranges. Pass bounds."
        )
    if not 0 <= dim < model.dim:
        raise ValueError(f"dim is {dim}. Give a column from 0 to {model.dim - 1}.")
    limits = (
        torch.stack(model.train_X.aminmax(dim=0))
        if bounds is None
        else as_bounds(bounds, model.dim)
    )
    low, high = limits.to(next(model.parameters(), limits))
    through = (
        (low + high) / 2
        if at is None
        else torch.as_tensor(at, dtype=low.dtype, device=low.device)
    )
    X = through.repeat(_SLICE_POINTS, 1)
    X[:, dim] = torch.linspace(
        low[dim], high[dim], _SLICE_POINTS, dtype=X.dtype, device=X.device
    )
    return X


def _axes(ax: Any, count: int) -> np.ndarray:
    if ax is None:
        width, height = _PANEL_INCHES
        pyplot = require("matplotlib.pyplot", "plots")
        ax = pyplot.subplots(
            1, count, figsize=(count * width, height), layout="constrained"
        )[1]
    if np.size(ax) != count:
        raise ValueError(f"This plot needs {count} axes, but ax has {np.size(ax)}.")
    return np.ravel(ax)


def _band(
    ax: Any, x: Tensor, centre: Tensor, low: Tensor, high: Tensor, label: str
) -> Any:
    ax.locator_params(nbins=5)
    (line,) = ax.plot(_array(x), _array(centre), label=label)
    ax.fill_between(
        *map(_array, (x, low, high)), color=line.get_color(), alpha=0.25, linewidth=0
    )
    return line.get_color()


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
