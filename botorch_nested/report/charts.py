"""The style of a chart, and its conversion to an image in the page.

Matplotlib draws only marks and numbers. Names, captions and legends are text of the
page, so none is read as mathematics, lacks a glyph, or is cut off on a narrow screen.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, LogLocator, MaxNLocator, NullLocator

from botorch_nested.report.wording import digits_apart, number

BLUE, GREY, RED, INK, SHADE = "#1f5fa8", "#8b949e", "#b3362b", "#1c2430", "#e9eff7"
WIDE, SQUARE = (4.2, 2.7), (2.7, 2.3)
# By the class that draws the same mark in a legend.
MARKS: dict[str, dict[str, Any]] = {
    "dot": {"marker": "o", "color": GREY, "markeredgewidth": 0, "alpha": 0.75},
    "blue": {"marker": "o", "color": BLUE, "markeredgewidth": 0, "alpha": 0.85},
    "ring": {"marker": "o", "color": GREY, "fillstyle": "none", "markeredgewidth": 0.7},
    "cross": {"marker": "x", "color": RED, "markeredgewidth": 1.1},
    "pick": {"marker": "o", "color": INK, "fillstyle": "none", "markersize": 10},
}
_STYLE = {
    "font.size": 8.5,
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#b6bdc6",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8ebef",
    "xtick.color": "#56606d",
    "ytick.color": "#56606d",
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "svg.fonttype": "none",
    "svg.hashsalt": "report",  # Otherwise its ids are random.
}
# Positive values whose largest is this many times the smallest get a log scale.
_LOG_RATIO = 200


@dataclass
class Chart:
    """A picture with its words. `legend` maps the class of a mark to its meaning."""

    title: str
    x_label: str
    y_label: str
    legend: dict[str, str] = field(default_factory=dict)
    source: str = ""


@contextmanager
def drawing(chart: Chart, inches: tuple[float, float] = WIDE) -> Iterator[Any]:
    """Yield axes, and then store what was drawn in the chart as an SVG data URL."""
    # The user's own style is set aside, and is back in place afterwards.
    with style.context(["default", _STYLE]):
        figure = Figure(inches, layout="constrained")
        ax = figure.subplots()
        yield ax
        for axis in (ax.xaxis, ax.yaxis):
            _label_ticks(axis)
        chart.x_label += " (log scale)" * (ax.get_xscale() == "log")
        chart.y_label += " (log scale)" * (ax.get_yscale() == "log")
        picture = io.BytesIO()
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(picture, format="svg", metadata=blank)
    encoded = base64.b64encode(picture.getvalue()).decode()
    chart.source = f"data:image/svg+xml;base64,{encoded}"


def mark(
    chart: Chart, ax: Any, kind: str, meaning: str, x: Any, y: Any, **options: Any
) -> None:
    """Draw points, if there are any, and enter them in the legend.

    Args:
        chart: The chart, for its legend.
        ax: Its axes.
        kind: A key of `MARKS`.
        meaning: The text in the legend; "" for none.
        x: The `n` horizontal coordinates.
        y: The `n` vertical ones.
        **options: Further arguments of `ax.plot`.
    """
    if np.size(x):
        size = {"markersize": 4.5 if np.size(x) < 200 else 3}
        ax.plot(x, y, linestyle="", **size | MARKS[kind] | options)
        if meaning:
            chart.legend[kind] = meaning


def scale_for(values: np.ndarray) -> str:
    """Return "log" for positive values of very different sizes, or else "linear"."""
    values = values[np.isfinite(values)]
    is_spread = len(values) and 0 < values.min() < values.max() / _LOG_RATIO
    return "log" if is_spread else "linear"


def count_along(axis: Any) -> None:
    """Put an axis's ticks at whole numbers."""
    locator = MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    axis.set_major_locator(locator)


def _label_ticks(axis: Any) -> None:
    """Write each tick in full: an offset in a corner is easily overlooked."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log":
        subs = (1.0,) if high > 100 * low else (1.0, 2.0, 5.0)
        axis.set_major_locator(LogLocator(subs=subs, numticks=6))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(lambda tick, _: number(tick, 3))
        return
    digits, zero = digits_apart(low, high, least=4), 1e-9 * (high - low)
    if isinstance(axis.get_major_locator(), AutoLocator):
        locator = MaxNLocator(6, steps=[1, 2, 5, 10])
        ticks = np.round(locator.tick_values(low, high) / zero) * zero
        if axis.axis_name == "x" and max(len(number(t, digits)) for t in ticks) > 5:
            locator.set_params(nbins=3)
        axis.set_major_locator(locator)
    axis.set_major_formatter(lambda tick, _: number(tick * (abs(tick) > zero), digits))
