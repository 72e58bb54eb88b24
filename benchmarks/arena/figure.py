"""The README's figure: the gap against runs, on the real simulators."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.arena.problems import TUNED, UNTOUCHED
from benchmarks.arena.tables import Results

LINES = {
    "ours": {"label": "botorch_nested", "color": "black", "linewidth": 2},
    "ours-cheap": {
        "label": "botorch_nested, cheap last stage",
        "color": "black",
        "linestyle": "--",
    },
    "cobyqa": {"label": "COBYQA", "color": "C0"},
    "lq-cma": {"label": "lq-CMA-ES", "color": "C1"},
    "optuna-gp": {"label": "Optuna GP", "color": "C2"},
}


def real_problems(results: Results) -> Figure:
    """Draw mean gaps, with bands of one standard error; untouched panels are shaded."""
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    axes, legend = figure.subplots(2, 4, sharey=True), {}
    for problem, ax in zip([*TUNED, *UNTOUCHED], axes.flat, strict=True):
        for method, style in LINES.items():
            if not len(curves := results.curves(problem, method)):
                continue
            runs, mean = 1 + np.arange(curves.shape[1]), curves.mean(0)
            (legend[method],) = ax.plot(runs, mean, **style)
            if len(curves) > 1:
                error = curves.std(0, ddof=1) / len(curves) ** 0.5
                band = {"color": style["color"], "alpha": 0.13, "linewidth": 0}
                ax.fill_between(runs, mean - error, mean + error, **band)
        untouched = problem in UNTOUCHED
        ax.set(
            title=f"{problem} ({'untouched' if untouched else 'tuned'})",
            facecolor="#fdf6e3" if untouched else "white",
            xlabel="runs",
            ylim=(-6.2, 1.2),
        )
    for ax in axes[:, 0]:
        ax.set_ylabel("log10 gap")
    handles = [legend[method] for method in LINES if method in legend]
    figure.legend(
        handles=handles, loc="outside lower center", ncols=len(LINES), frameon=False
    )
    return figure
