"""Plots of studies and models. Each takes optional axes and returns what it drew."""

from botorch_nested.plots.models import plot_leave_one_out, plot_slice, plot_uncertainty
from botorch_nested.plots.studies import plot_convergence, plot_front

__all__ = [
    "plot_convergence",
    "plot_front",
    "plot_leave_one_out",
    "plot_slice",
    "plot_uncertainty",
]
