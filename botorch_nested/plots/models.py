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
from botorch_nested.models.kriging import KrigingModel
from botorch_nested.models.network import NetworkModel
from botorch_nested.numerics.first_order import VarianceParts
from botorch_nested.plots.axes import (
    as_numpy,
    as_plain_text,
    objective_name,
    panels_for,
)
from botorch_nested.study.names import Layout
from botorch_nested.study.space import Space
from botorch_nested.study.tables import as_points, labels_of

_SLICE_POINTS = 201
# Wide stages and Python functions are slow to draw from, so they get fewer of both.
_FEW_POINTS, _FEW_DRAWS, _WIDE = 51, 128, 100
_MOST_CURVES = 6
_Z95 = 1.959964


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
        bounds: `2 x d` limits; by default those of the training inputs.
        dim: The column of X to vary.
        at: The `d` point that the slice passes through; by default the centre. For a
            model from a study it may have names and labels, as `result.params` has.
        truth: The true objective, from `n x d` points to `n` values.
        ax: One axes for each stage and one more, or a single one for the last panel.
    """
    positions, X = _slice(model, bounds, dim, at)
    single = ax is not None and np.size(ax) == 1
    panels = panels_for(ax, 1 if single else len(model.stages) + 1)
    means: dict[str, Tensor] = {}
    for stage, member, panel in zip(
        model.stages, model.models, panels[:-1], strict=False
    ):
        Z = stage.gather(X, means)
        means[stage.name] = member.posterior(Z).mean
        along, label = positions, _variable(model, dim)
        shows_runs = isinstance(member, KrigingModel) and Z.shape[-1] == 1
        shows_runs &= bool(stage.parents) or not isinstance(stage, EncodedStage)
        if shows_runs and stage.parents:
            low, high = torch.cat([Z, member.train_X.to(Z)]).aminmax()
            along = torch.linspace(
                low, high, _SLICE_POINTS, dtype=Z.dtype, device=Z.device
            )
            Z, label = along[:, None], stage.parents[0]
            if label in _layouts(model):
                label = _layouts(model)[label].labels[0]
        posterior = member.posterior(Z)
        labels = _labels(model, stage.name, member.num_outputs)
        shown = _shown(model, stage.name, member.num_outputs)
        centres, margins = posterior.mean, torch.zeros_like(posterior.mean)
        if stage.function is None:  # A known stage has no uncertainty of its own.
            margins = _Z95 * posterior.variance.sqrt()
        for k in shown:
            mean, margin = centres[:, k], margins[:, k]
            colour = _band(
                panel, along, mean, mean - margin, mean + margin, f"output {k}"
            )
            if shows_runs and (stage.parents or stage.inputs == (dim,)):
                runs = as_numpy(member.train_X), as_numpy(member.train_Y[:, k])
                panel.plot(*runs, ".", color=colour)
        title = f"stage {stage.name}"
        if len(shown) < len(labels):
            title += f": {len(shown)} of {len(labels)} outputs"
        panel.set(title=as_plain_text(title), xlabel=as_plain_text(label))
        if not (shows_runs and stage.parents):
            _name_ticks(panel, model, dim)
        if len(shown) > 1 or stage.name in _layouts(model):
            panel.legend(
                panel.get_legend_handles_labels()[0],
                [as_plain_text(labels[k]) for k in shown],
                fontsize="small",
            )
    posterior, last = model.posterior(X, output_indices=[0]), panels[-1]
    spread = (
        posterior.mixture(_FEW_DRAWS).smoothed(0.01) if _is_slow(model) else posterior
    )
    levels = X.new_tensor([0.025, 0.5, 0.975])
    low, median, high = (spread.quantile(level)[..., 0] for level in levels)
    _band(last, positions, median, low, high, "median and 95% band")
    if truth is not None:
        last.plot(
            as_numpy(positions), as_numpy(truth(X)), "k--", linewidth=1, label="truth"
        )
    last.set(
        title="nested posterior",
        xlabel=as_plain_text(_variable(model, dim)),
        ylabel=objective_name(_layouts(model), model.stages[-1].name),
    )
    last.legend()
    _name_ticks(last, model, dim)
    return last if single else panels


@torch.no_grad()
def plot_leave_one_out(model: NetworkModel, ax: Any = None) -> Any:
    """Draw each run as predicted from the others, with 95% intervals, stage by stage.

    Of many outputs, six evenly spaced ones are drawn; the coverage is that of all.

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
    panels = panels_for(ax, len(learned))
    for (name, member), panel in zip(learned.items(), panels, strict=True):
        mean, variance = member.leave_one_out()
        seen, predicted, margin = map(
            as_numpy, (member.train_Y, mean, _Z95 * variance.sqrt())
        )
        labels = _labels(model, name, member.num_outputs)
        shown = _shown(model, name, member.num_outputs)
        bars = [
            panel.errorbar(
                seen[:, k], predicted[:, k], margin[:, k], fmt=".", elinewidth=0.7
            )
            for k in shown
        ]
        if len(shown) > 1 or name in _layouts(model):
            panel.legend(
                bars, [as_plain_text(labels[k]) for k in shown], fontsize="small"
            )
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

    Where the inner part leads, more runs of the earlier stages help most. The
    arguments are those of `plot_slice`.
    """
    (ax,) = panels_for(ax, 1)
    positions, X = _slice(model, bounds, dim, at)
    posterior = model.posterior(X)
    if isinstance(model.stages[-1].function, Cheap):
        # It adds no variance, and its slopes would take a call for each value of h.
        none = torch.zeros_like(posterior.variance)
        parts = VarianceParts(posterior.variance, none, none)
    else:
        parts = posterior.variance_parts
    heights = np.array([as_numpy(part[:, 0]) for part in parts])
    shares = heights.sum(-1) / (heights.sum() or 1)
    labels = [
        f"{name} ({share:.0%})"
        for name, share in zip(parts._fields, shares, strict=True)
    ]
    ax.stackplot(as_numpy(positions), heights, labels=labels)
    ax.set(
        xlabel=as_plain_text(_variable(model, dim)), ylabel="variance of the objective"
    )
    _name_ticks(ax, model, dim)
    ax.legend()
    return ax


def _layouts(model: NetworkModel) -> Mapping[str, Layout]:
    """Return the names of outputs, which a model has if it came from a study."""
    return getattr(model, "output_layouts", {})


def _variable(model: NetworkModel, dim: int) -> str:
    names = getattr(model, "variable_names", None)
    return names[dim] if names else f"x[{dim}]"


def _name_ticks(ax: Any, model: NetworkModel, dim: int) -> None:
    space = getattr(model, "space", None)
    if space is not None and (meanings := space.choices.get(space.names[dim])):
        ax.set_xticks(
            list(meanings), [as_plain_text(str(v)) for v in meanings.values()]
        )


def _labels(model: NetworkModel, stage: str, width: int) -> list[str]:
    layout = _layouts(model).get(stage)
    return layout.labels if layout else [f"output {k}" for k in range(width)]


def _shown(model: NetworkModel, stage: str, width: int) -> list[int]:
    """Choose the columns to draw. A named number is not crowded out by a field."""
    layout = _layouts(model).get(stage)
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
        raise ValueError(
            "A model that was joined from others has no ranges. Pass bounds."
        )
    if not 0 <= dim < model.dim:
        raise ValueError(f"dim is {dim}. Give a column from 0 to {model.dim - 1}.")
    limits = (
        torch.stack(model.train_X.aminmax(dim=0))
        if bounds is None
        else as_bounds(bounds, model.dim, may_be_fixed=is_mixed)
    )
    low, high = limits.to(next(model.parameters(), limits))
    through = (
        (low + high) / 2
        if at is None
        else torch.as_tensor(at, dtype=low.dtype, device=low.device)
    )
    X = through.repeat(_FEW_POINTS if _is_slow(model) else _SLICE_POINTS, 1)
    positions = torch.linspace(
        low[dim], high[dim], len(X), dtype=X.dtype, device=X.device
    )
    X[:, dim] = positions
    if space is not None and is_mixed:
        # Nothing lies between two choices, so the slice goes in stairs.
        is_listed = np.isin(space.names, list(space.choices))
        X = X.new_tensor(np.where(is_listed, space.nearest(as_numpy(X)), as_numpy(X)))
    return positions, X


def _band(
    ax: Any, x: Tensor, centre: Tensor, low: Tensor, high: Tensor, label: str
) -> Any:
    ax.locator_params(nbins=5)
    (line,) = ax.plot(as_numpy(x), as_numpy(centre), label=label)
    ax.fill_between(
        *map(as_numpy, (x, low, high)), color=line.get_color(), alpha=0.25, linewidth=0
    )
    return line.get_color()
