"""Axes and their labels, for every plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from botorch_nested.extras import require
from botorch_nested.study.names import Layout

# In inches.
_PANEL_WIDTH, _PANEL_HEIGHT = 4.4, 3.4
# A Gaussian's 95% interval reaches this many standard deviations from its mean.
Z95 = 1.959964


def first_label(layouts: Mapping[str, Layout], stage: str, default: str) -> str:
    """Return the label of a stage's first output, or `default` if it has no name."""
    return as_plain_text(layouts[stage].labels[0] if stage in layouts else default)


def as_plain_text(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")


def panels_for(ax: Any, count: int) -> np.ndarray:
    """Return `count` axes as a flat array: those in `ax`, or those of a new figure."""
    if ax is None:
        size = count * _PANEL_WIDTH, _PANEL_HEIGHT
        pyplot = require("matplotlib.pyplot", "plots")
        _, ax = pyplot.subplots(1, count, figsize=size, layout="constrained")
    if np.size(ax) != count:
        raise ValueError(f"This plot needs {count} axes, but ax has {np.size(ax)}.")
    return np.ravel(ax)


def as_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()
