"""The charts of a report."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from botorch_nested.plots.studies import front_axes, front_groups
from botorch_nested.report.charts import (
    BLUE,
    GREY,
    RED,
    SHADE,
    SQUARE,
    Chart,
    count_along,
    drawing,
    mark,
    scale_for,
)
from botorch_nested.report.questions.fit import Curve
from botorch_nested.report.questions.nearby import Nearby, Profile
from botorch_nested.report.questions.progress import Progress
from botorch_nested.report.questions.trust import Score, Trust
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import digits_apart, number

MOST_STAGE_CHARTS = 8
# More measurements than this are thinned out, since they would only overlap.
_MOST_MARKS = 1000


def front_charts(subject: Subject) -> list[Chart]:
    """Draw the runs and their front, for each pair of the objectives."""
    goal = subject.goal
    names = list(map(subject.labels.heading, subject.labels.objectives))
    if goal.is_scalar or goal.incumbent is None:
        return []
    Y, charts = subject.data.objectives, []
    groups = front_groups(Y, subject.goal.is_feasible, goal.best_rows, goal.incumbent)
    for pair, axes in front_axes(names, subject.settings.maximize):
        chart = Chart(f"{names[pair[1]]} against {names[pair[0]]}", *axes)
        x, y = Y[:, pair].T
        with drawing(chart) as ax:
            ax.set(xscale=scale_for(x), yscale=scale_for(y))
            for kind, meaning, rows in groups:
                mark(chart, ax, kind, meaning, x[rows], y[rows])
        charts.append(chart)
    return charts


def curve_charts(
    subject: Subject, curve: Curve, band: np.ndarray | None = None
) -> list[Chart]:
    """Draw a fitted curve with any `2 x n` predictive band, and its residuals."""
    rows = np.flatnonzero(~np.isnan(curve.measured))
    stride = -(-len(rows) // _MOST_MARKS)
    shown, measured = rows[::stride], "measured" + f", 1 in {stride}" * (stride > 1)
    axis, name = map(subject.labels.heading, (curve.axis or "measurement", curve.label))
    fit = Chart("Best run and measurements", axis, name)
    rest = Chart("Residuals", axis, "(simulated − measured) / sd")
    with drawing(fit) as ax, drawing(rest) as below:
        mark(fit, ax, "dot", measured, curve.at[shown], curve.measured[shown])
        ax.plot(curve.at, curve.simulated, color=BLUE, marker="_" * (len(rows) < 3))
        fit.legend["line"] = "simulated"
        if band is not None:
            ends = band[:, rows]
            ax.fill_between(curve.at[rows], *ends, color=BLUE, alpha=0.15, linewidth=0)
            fit.title, fit.legend["band"] = "Predictive band", "95% of new measurements"
        below.axhline(0, color=GREY, linewidth=0.8)
        mark(rest, below, "blue", "", curve.at[shown], curve.residuals[shown])
        for axes in (ax, below):
            if not curve.axis:
                count_along(axes.xaxis)
            elif np.median(curve.at) < curve.at.max() / 10:  # Such as frequencies.
                axes.set_xscale(scale_for(curve.at))
    return [fit, rest]


def histogram(name: str, values: np.ndarray, limits: Sequence[float] = ()) -> Chart:
    """Draw the distribution of `n` values, and any limits that are near."""
    chart, values = Chart(name, name, ""), values[np.isfinite(values)]
    with drawing(chart, SQUARE) as ax:
        ax.hist(values, 30, color=BLUE, alpha=0.8)
        ax.set_yticks([])
        for limit in limits:
            if abs(limit - values.mean()) < 10 * values.std():
                ax.axvline(limit, color=RED, linestyle="--", linewidth=1)
    return chart


def corner(
    subject: Subject, draws: np.ndarray, columns: list[int]
) -> list[list[Chart]]:
    """Draw `n x d` draws in each pair of some variables, and in each by itself."""
    names, rows = [subject.labels.axis(column) for column in columns], []
    for i, row in enumerate(columns):
        pairs = []
        for name, column in zip(names[:i], columns, strict=False):
            pairs.append(chart := Chart(f"{names[i]} against {name}", name, names[i]))
            with drawing(chart, SQUARE) as ax:
                x, y = draws[:_MOST_MARKS, [column, row]].T
                mark(chart, ax, "blue", "", x, y, markersize=2, alpha=0.35)
        rows.append([*pairs, histogram(names[i], draws[:, row])])
    return rows


def profile_grid(subject: Subject, nearby: Nearby) -> list[dict[str, Any]]:
    """Lay out each quantity against each input, on one scale for a quantity.

    There are dozens of these small plots, so the page draws them itself. Coordinates
    run from 0 to 100, and downwards.
    """
    rows = []
    for k, quantity in enumerate(nearby.quantities):
        values = np.hstack([profile.curves[0, :, k] for profile in nearby.profiles])
        limits = [limit for limit in quantity.limits if np.isfinite(limit)]
        values = np.append(values, limits)
        ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
        # Only a log scale shows a best value that is tiny, but not 0, beside the rest.
        is_log = 0 < ends[1] / 1e6 < ends[0] <= values[0] < ends[1] / 200
        scale = partial(_heights, ends=ends, is_log=is_log)
        plots = [_plot(subject, p, scale(p.curves[..., k])) for p in nearby.profiles]
        low, high = (number(end, digits_apart(ends[0], ends[1], 3)) for end in ends)
        ticks = [low, "log" if is_log else "", high]
        rows.append({"ticks": ticks, "limits": scale(np.array(limits)), "plots": plots})
    return rows


def _heights(values: np.ndarray, ends: np.ndarray, is_log: bool) -> np.ndarray:
    if is_log:
        values, ends = np.log(values.clip(ends[0] / 1e3)), np.log(ends)
    return (100 * (ends[1] - values) / (np.ptp(ends) or 1)).clip(-999, 999).round(1)


def _plot(subject: Subject, profile: Profile, heights: np.ndarray) -> dict[str, Any]:
    """Return the SVG paths of a profile, from the `3 x n` heights of its curves."""
    x, order = (100 * profile.places).round(1), profile.places.argsort()
    order = order[np.isfinite(heights[:, order]).all(0)]
    middle, low, high = ([f"{x[k]},{y[k]}" for k in order] for y in heights)
    line, band = "M" + " ".join(middle), "M" + " ".join(low + high[::-1])
    if subject.settings.space.unordered[profile.column]:
        line = "".join(f"M{point}m-5,0h10" for point in middle)
        band = "".join(f"M{a}h-3L{b}h3z" for a, b in zip(low, high, strict=True))
    return {"line": line, "band": band, "dot": f"M{x[0]},{heights[0, 0]}h0"}


def progress_charts(subject: Subject, progress: Progress) -> list[Chart]:
    """Draw each run's result, and the best so far."""
    data, measure = subject.data, subject.goal.progress_name
    if not data.done.any():
        return []
    rows, best = progress.rows, progress.best
    objective = subject.labels.heading(subject.labels.objectives[0])
    name = f"{measure}, % of now" if measure else objective
    chart = Chart("All runs", "run", name)
    with drawing(chart) as ax:
        if not measure:
            y, feasible = data.objectives[:, 0], subject.goal.feasible
            infeasible = np.setdiff1d(data.done.nonzero()[0], feasible)
            ax.set_yscale(scale_for(np.append(y[data.done], best)))
            mark(chart, ax, "dot", "result", feasible, y[feasible])
            mark(chart, ax, "ring", "infeasible", infeasible, y[infeasible])
        if np.isfinite(best).any():
            ax.step(rows, best * (100 if measure else 1), where="post", color=BLUE)
            judge = ", by the model" if subject.goal.is_model_judged else ""
            chart.legend["line"] = f"{measure or 'best'} so far{judge}"
        failed = rows[~data.done[rows]]
        on_the_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        mark(chart, ax, "cross", "failed", failed, 0 * failed, **on_the_axis)
        if progress.recent:
            ends = rows[-progress.recent] - 0.5, rows[-1] + 0.5
            ax.axvspan(*ends, color=SHADE, linewidth=0, zorder=0)
            chart.legend["band"] = f"last {progress.recent:,}"
        count_along(ax.xaxis)
    return [chart]


def trust_charts(trust: Trust) -> list[Chart]:
    """Draw each learned stage's weakest output, and the objectives through them all."""
    charts = []
    for stage in sorted(trust.stages, key=lambda s: s.grade)[:MOST_STAGE_CHARTS]:
        for score in stage.weakest(1):
            title = f"Stage {stage.name}: {score.label}"
            charts += [] if np.isnan(score.explained) else [_parity_chart(title, score)]
    if len(trust.stages) > 1:
        charts += [_parity_chart(f"All stages: {s.label}", s) for s in trust.objectives]
    return charts


def failure_charts(subject: Subject, columns: Sequence[int]) -> list[Chart]:
    """Draw the runs over the two variables that best set the failed ones apart."""
    if not columns:
        return []
    data, space = subject.data, subject.settings.space
    failed = data.having("failed")
    others = ~failed & ~data.having("pending")
    names = [subject.labels.axis(column) for column in columns]
    x = data.X[:, columns[0]]
    y = data.X[:, columns[1]] if len(columns) > 1 else np.arange(len(x))
    chart = Chart("Where runs failed", names[0], [*names, "run"][1])
    with drawing(chart) as ax:
        if len(columns) == 1:
            count_along(ax.yaxis)
        for column, side in zip(columns, "xy", strict=False):
            ax.set(**{f"{side}scale": "log" if space.log[column] else "linear"})
            if subject.labels.is_whole(column) and not space.log[column]:
                count_along(getattr(ax, f"{side}axis"))
        mark(chart, ax, "dot", "did not fail", x[others], y[others])
        mark(chart, ax, "cross", "failed", x[failed], y[failed])
    return [chart]


def _parity_chart(title: str, score: Score) -> Chart:
    chart = Chart(title, "simulated", "predicted")
    return parity_chart(chart, score.seen, score.predicted)


def parity_chart(chart: Chart, x: np.ndarray, y: np.ndarray) -> Chart:
    """Draw values that should be equal against each other, and return the chart."""
    both = np.append(x, y)
    with drawing(chart, SQUARE) as ax:
        ax.set(xscale=scale_for(both), yscale=scale_for(both))
        ends = [both.min(), both.max()]
        ax.plot(ends, ends, color=GREY, linewidth=0.8)
        mark(chart, ax, "blue", "", x, y)
    return chart
