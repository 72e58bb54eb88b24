"""The charts of a report."""

from __future__ import annotations

import numpy as np

from botorch_nested.plots.studies import front_axes, front_groups
from botorch_nested.report.charts import (
    BLUE,
    GREY,
    SHADE,
    SQUARE,
    Chart,
    count_along,
    drawing,
    mark,
    scale_for,
)
from botorch_nested.report.questions.design import Curve
from botorch_nested.report.questions.progress import Progress
from botorch_nested.report.questions.trust import Score, Trust
from botorch_nested.report.subject import Subject

MOST_STAGE_CHARTS = 8
# More measurements than this are thinned out, since they would only overlap.
_MOST_MARKS = 1000


def front_charts(subject: Subject) -> list[Chart]:
    """Draw the runs and their front, for each pair of the objectives."""
    goal, names = subject.goal, subject.labels.objectives
    if goal.incumbent is None:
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


def curve_charts(curve: Curve) -> list[Chart]:
    """Draw a fitted curve through its measurements, and the residuals."""
    fitted, index = curve.fit, np.arange(len(curve.fit.target))
    shown = index[:: -(-len(index) // _MOST_MARKS)]
    measured = "measured" if len(shown) == len(index) else f"measured, 1 in {shown[1]}"
    fit = Chart("Best run and measurements", "measurement", curve.label)
    with drawing(fit) as ax:
        mark(fit, ax, "dot", measured, shown, fitted.target[shown])
        ax.plot(index, fitted.curve, color=BLUE, marker="_" if len(index) < 3 else "")
        fit.legend["line"] = "simulated"
        count_along(ax.xaxis)
    rest = Chart("Residuals", "measurement", "(simulated − measured) / sd")
    with drawing(rest) as ax:
        ax.axhline(0, color=GREY, linewidth=0.8)
        mark(rest, ax, "blue", "", shown, fitted.residuals[shown])
        count_along(ax.xaxis)
    return [fit, rest]


def progress_charts(subject: Subject, progress: Progress) -> list[Chart]:
    """Draw the whole study, and then its second half on a scale of its own."""
    if not subject.data.done.any():
        return []
    charts = [_progress_chart(subject, progress, 0)]
    if progress.recent:
        half = max(len(progress.rows) - 2 * progress.recent - 1, 0)
        if np.unique(progress.best[half:], equal_nan=True).size > 1:
            charts.append(_progress_chart(subject, progress, half, is_close=True))
    return charts


def trust_charts(trust: Trust) -> list[Chart]:
    """Draw each learned stage's weakest output, and the objectives through them all."""
    charts = []
    for stage in sorted(trust.stages, key=lambda s: s.grade)[:MOST_STAGE_CHARTS]:
        charts += [
            _parity_chart(f"Stage {stage.name}: {score.label}", score)
            for score in stage.weakest(1)
            if not np.isnan(score.explained)
        ]
    if len(trust.stages) > 1:
        charts += [_parity_chart(f"All stages: {s.label}", s) for s in trust.objectives]
    return charts


def failure_chart(subject: Subject, columns: list[int]) -> Chart:
    """Draw the runs over the two variables that best set the failed ones apart."""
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
    return chart


def _progress_chart(
    subject: Subject, progress: Progress, start: int, is_close: bool = False
) -> Chart:
    data, measure = subject.data, subject.goal.progress_name
    rows, best = progress.rows[start:], progress.best[start:]
    name = f"{measure}, % of now" if measure else subject.labels.objectives[0]
    chart = Chart("The latest runs, enlarged" if is_close else "All runs", "run", name)
    with drawing(chart) as ax:
        if not (measure or is_close):
            y, feasible = data.objectives[:, 0], subject.goal.feasible
            infeasible = np.setdiff1d(data.done.nonzero()[0], feasible)
            ax.set_yscale(scale_for(np.append(y[data.done], best)))
            mark(chart, ax, "dot", "result", feasible, y[feasible])
            mark(chart, ax, "ring", "infeasible", infeasible, y[infeasible])
        elif not measure:
            ax.set_yscale(scale_for(best))
        if np.isfinite(best).any():
            ax.step(rows, best * (100 if measure else 1), where="post", color=BLUE)
            judge = ", by the model" if subject.goal.is_model_judged else ""
            chart.legend["line"] = f"{measure or 'best'} so far{judge}"
        if not is_close:
            failed = rows[~data.done[rows]]
            on_the_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            mark(chart, ax, "cross", "failed", failed, 0 * failed, **on_the_axis)
        if progress.recent:
            ends = rows[-progress.recent] - 0.5, rows[-1] + 0.5
            ax.axvspan(*ends, color=SHADE, linewidth=0, zorder=0)
            chart.legend["band"] = f"last {progress.recent:,}"
        count_along(ax.xaxis)
    return chart


def _parity_chart(title: str, score: Score) -> Chart:
    chart = Chart(title, "simulated", "predicted")
    both = np.append(score.seen, score.predicted)
    with drawing(chart, SQUARE) as ax:
        ax.set(xscale=scale_for(both), yscale=scale_for(both))
        ends = [both.min(), both.max()]
        ax.plot(ends, ends, color=GREY, linewidth=0.8)
        mark(chart, ax, "blue", "", score.seen, score.predicted)
    return chart
