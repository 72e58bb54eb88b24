"""Plots of a fitted model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_nested.checks import as_bounds
from botorch_nested.known import Cheap
from botorch_nested.models.encoding import EncodedStage
from botorch_nested.models.fidelity import at_target
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.first_order import VarianceParts
from botorch_nested.plots.axes import (
    Z95,
    as_numpy,
    as_plain_text,
    first_label,
    panels_for,
)
from botorch_nested.study.names import Layout
from botorch_nested.study.space import Space
from botorch_nested.study.tables import as_points, labels_of

_SLICE_POINTS = 201
# Wide stages and Python functions are slow to draw from, so they get fewer of both.
_FEW_POINTS, _FEW_DRAWS, _WIDE = 51, 128, 100
_MOST_CURVES = 6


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
    uncertainty. If it has a single input, it is drawn against that input instead. Of
    many outputs, six evenly spaced ones are drawn.

    Args:
        model: A fitted model.
        bounds: `2 x d` bounds; by default those of the training inputs.
        dim: The column of X to vary.
        at: The `d` point that the slice passes through; by default the centre. For a
            model from a study it may have names and categories, as in `result.params`.
        truth: The true objective, from `n x d` points to `n` values.
        ax: One axes for each stage and one more, or a single one for the last panel.
    """
    positions, X = _slice(model, bounds, dim, at)
    single = ax is not None and np.size(ax) == 1
    panels = panels_for(ax, 1 if single else len(model.stages) + 1)
    means: dict[str, Tensor] = {}
    for stage, panel in zip(model.stages, panels[:-1], strict=False):
        member, Z = model[stage.name], stage.gather(X, means)
        means[stage.name], along = member.posterior(Z).mean, positions
        shows_runs = isinstance(member, KrigingModel) and Z.shape[-1] == 1
        if against_parent := shows_runs and bool(stage.parents):
            low, high = torch.cat([Z, member.train_X.to(Z)]).aminmax()
            along = _between(low, high, _SLICE_POINTS)
            Z = along[:, None]
        else:
            shows_runs &= stage.inputs == (dim,) and not isinstance(stage, EncodedStage)
        posterior, shown = member.posterior(Z), _shown(model, stage.name)
        centres, margins = posterior.mean, torch.zeros_like(posterior.mean)
        if stage.function is None:  # A known stage has no uncertainty of its own.
            margins = Z95 * posterior.variance.sqrt()
        for k in shown:
            mean, margin = centres[:, k], margins[:, k]
            line = _band(panel, along, mean, mean - margin, mean + margin)
            line.set_label(f"output {k}")
            if shows_runs:
                runs = as_numpy(member.train_X), as_numpy(member.train_Y[:, k])
                panel.plot(*runs, ".", color=line.get_color())
        title = f"stage {stage.name}"
        if len(shown) < member.num_outputs:
            title += f": {len(shown)} of {member.num_outputs} outputs"
        panel.set_title(as_plain_text(title))
        if against_parent:
            parent = stage.parents[0]
            panel.set_xlabel(first_label(_layouts(model), parent, parent))
        else:
            _label_input(panel, model, dim)
        _add_legend(panel, model, stage.name)
    posterior, last = model.posterior(X, output_indices=[0]), panels[-1]
    if _is_slow(model):
        posterior = posterior.mixture(_FEW_DRAWS).smoothed(0.01)
    levels = X.new_tensor([0.025, 0.5, 0.975])
    low, median, high = (posterior.quantile(level)[..., 0] for level in levels)
    _band(last, positions, median, low, high).set_label("median and 95% band")
    if truth is not None:
        values = as_numpy(truth(X))
        last.plot(as_numpy(positions), values, "k--", linewidth=1, label="truth")
    objective = first_label(_layouts(model), model.stages[-1].name, "objective")
    last.set(title="nested posterior", ylabel=objective)
    last.legend()
    _label_input(last, model, dim)
    return last if single else panels


@torch.no_grad()
def plot_leave_one_out(model: NetworkModel, ax: Any = None) -> Any:
    """Draw each run as predicted from the others, with 95% intervals, stage by stage.

    Of many outputs, six evenly spaced ones are drawn; the coverage is that of all.

    Args:
        model: A fitted model with built-in stages.
        ax: One axes for each stage that is not a known function.
    """
    learned = [
        s.name
        for s in model.stages
        if isinstance(at_target(model[s.name]), KrigingModel)
    ]
    if not learned:
        raise ValueError(
            "No stage is a KrigingModel. Use BoTorch's cross_validation for others."
        )
    panels = panels_for(ax, len(learned))
    for name, panel in zip(learned, panels, strict=True):
        seen = as_numpy(at_target(model[name]).train_Y)
        predicted, variance = map(as_numpy, at_target(model[name]).leave_one_out())
        margin = Z95 * np.sqrt(variance)
        for k in _shown(model, name):
            bars = seen[:, k], predicted[:, k], margin[:, k]
            panel.errorbar(*bars, fmt=".", elinewidth=0.7, label=f"output {k}")
        _add_legend(panel, model, name)
        panel.axline((seen.mean(), seen.mean()), slope=1, color="grey", linewidth=0.7)
        covered = np.mean(np.abs(seen - predicted) <= margin)
        title = as_plain_text(f"stage {name}: {covered:.0%} covered")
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

    Where the inner part is the largest, more runs of the earlier stages help most.

    Args:
        model: A fitted model.
        bounds: `2 x d` bounds; by default those of the training inputs.
        dim: The column of X to vary.
        at: The `d` point that the slice passes through, as in `plot_slice`.
        ax: The axes to draw on.
    """
    (ax,) = panels_for(ax, 1)
    positions, X = _slice(model, bounds, dim, at)
    posterior = model.posterior(X)
    if isinstance(model.stages[-1].function, Cheap):
        # It adds no variance, and its Jacobian would take a call for each value of h.
        none = torch.zeros_like(posterior.variance)
        parts = VarianceParts(posterior.variance, none, none)
    else:
        parts = posterior.variance_parts
    heights = np.array([as_numpy(part[:, 0]) for part in parts])
    shares = heights.sum(-1) / (heights.sum() or 1)
    labels = [f"{name} ({shares[k]:.0%})" for k, name in enumerate(parts._fields)]
    ax.stackplot(as_numpy(positions), heights, labels=labels)
    ax.set_ylabel("variance of the objective")
    _label_input(ax, model, dim)
    ax.legend()
    return ax


def _layouts(model: NetworkModel) -> Mapping[str, Layout]:
    """Return the names of outputs, which a model has if it came from a study."""
    return getattr(model, "output_layouts", {})


def _label_input(ax: Any, model: NetworkModel, dim: int) -> None:
    """Name the horizontal axis after a variable, and its ticks after any choices."""
    names, space = getattr(model, "variable_names", None), getattr(model, "space", None)
    ax.set_xlabel(as_plain_text(names[dim]) if names else f"x[{dim}]")
    if space is not None and (choices := space.choices.get(space.names[dim])):
        ax.set_xticks(list(choices), [as_plain_text(str(v)) for v in choices.values()])


def _add_legend(ax: Any, model: NetworkModel, stage: str) -> None:
    """List the outputs that were drawn, if there are several or they have names."""
    handles, labels = ax.get_legend_handles_labels()
    # Matplotlib would hide a name that starts with "_", if it were a line's own label.
    if layout := _layouts(model).get(stage):
        labels = [as_plain_text(layout.labels[k]) for k in _shown(model, stage)]
        handles = handles[-len(labels) :]
    if layout or model[stage].num_outputs > 1:
        ax.legend(handles, labels, fontsize="small")


def _shown(model: NetworkModel, stage: str) -> list[int]:
    """Choose the columns to draw. A named number is not crowded out by a field."""
    layout, width = _layouts(model).get(stage), model[stage].num_outputs
    numbers = [
        columns.start
        for columns, _ in (layout.places.values() if layout else ())
        if columns.stop - columns.start == 1
    ][: _MOST_CURVES // 2]
    others = np.delete(np.arange(width), numbers)
    count = min(len(others), _MOST_CURVES - len(numbers))
    spaced = others[np.linspace(0, len(others) - 1, count).round().astype(int)]
    return sorted([*numbers, *spaced.tolist()])


def _is_slow(model: NetworkModel) -> bool:
    is_wide = any(member.num_outputs > _WIDE for member in model.models)
    return is_wide or any(isinstance(stage.function, Cheap) for stage in model.stages)


def _slice(
    model: NetworkModel, bounds: Any, dim: int, at: Any
) -> tuple[Tensor, Tensor]:
    """Return `n` positions along a slice, and the `n x d` points to draw at them."""
    space = getattr(model, "space", None)
    is_mixed = space is not None and not space.is_plain
    if is_mixed and bounds is not None:
        given = Space(bounds)
        bounds = torch.from_numpy(np.array([given.low, given.high]))
    if space is not None and at is not None and (is_mixed or labels_of(at)):
        (at,) = as_points("at", at, space, one=True)
    if bounds is None and model.train_X is None:
        raise ValueError("A model joined from others has no ranges. Pass bounds.")
    if not 0 <= dim < model.dim:
        raise ValueError(f"dim is {dim}. Give a column from 0 to {model.dim - 1}.")
    if bounds is None:
        box = torch.stack(model.train_X.aminmax(dim=0))
    else:
        box = as_bounds(bounds, model.dim, may_be_fixed=is_mixed)
    low, high = box.to(next(model.parameters(), box))
    at = (low + high) / 2 if at is None else at
    through = torch.as_tensor(at, dtype=low.dtype, device=low.device)
    X = through.repeat(_FEW_POINTS if _is_slow(model) else _SLICE_POINTS, 1)
    positions = _between(low[dim], high[dim], len(X))
    X[:, dim] = positions
    if space is not None and is_mixed:
        # Nothing lies between two choices, so the slice is a step function.
        is_listed = np.isin(space.names, list(space.choices))
        X = X.new_tensor(np.where(is_listed, space.nearest(as_numpy(X)), as_numpy(X)))
    return positions, X


def _between(low: Tensor, high: Tensor, count: int) -> Tensor:
    return torch.linspace(low, high, count, dtype=low.dtype, device=low.device)


def _band(ax: Any, x: Tensor, centre: Tensor, low: Tensor, high: Tensor) -> Any:
    """Draw a line in a band, each of `n` values, and return the line."""
    ax.locator_params(nbins=5)
    (line,) = ax.plot(as_numpy(x), as_numpy(centre))
    edges = map(as_numpy, (x, low, high))
    ax.fill_between(*edges, color=line.get_color(), alpha=0.25, linewidth=0)
    return line
