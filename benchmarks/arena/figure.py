"""The README's figure: the gap against runs, on the held-out real simulators."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.arena.problems import REAL_HELD_OUT
from benchmarks.arena.tables import Results

LINES = {
    "ours": {"label": "botorch_nested", "color": "black", "linewidth": 2},
    "ours-without-h": {
        "label": "botorch_nested without h",
        "color": "black",
        "linestyle": "--",
    },
    "cobyqa": {"label": "COBYQA", "color": "C0"},
    "lq-cma": {"label": "lq-CMA-ES", "color": "C1"},
    "optuna-gp": {"label": "Optuna GP", "color": "C2"},
    "cobyla": {"label": "COBYLA", "color": "C3"},
    "slsqp": {"label": "SLSQP", "color": "C4"},
    "nomad": {"label": "NOMAD", "color": "C5"},
}


def real_problems(results: Results) -> Figure:
    """Draw mean gaps, with bands of one standard error."""
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    axes, legend = figure.subplots(2, 3), {}
    for problem, ax in zip(REAL_HELD_OUT, axes.flat, strict=True):
        for method, style in LINES.items():
            if not len(curves := results.curves(problem, method)):
                continue
            runs, mean = 1 + np.arange(curves.shape[1]), curves.mean(0)
            (legend[method],) = ax.plot(runs, mean, **style)
            if len(curves) > 1:
                error = curves.std(0, ddof=1) / len(curves) ** 0.5
                band = {"color": style["color"], "alpha": 0.13, "linewidth": 0}
                ax.fill_between(runs, mean - error, mean + error, **band)
        ax.set(title=problem, xlabel="runs")
    for ax in axes[:, 0]:
        ax.set_ylabel("log10 gap")
    handles = [legend[method] for method in LINES if method in legend]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure
