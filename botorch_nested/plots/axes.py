"""Axes and their labels, for every plot."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from botorch_nested.extras import require
from botorch_nested.study.names import Layout

_PANEL_INCHES = (4.4, 3.4)


def objective_name(layouts: Mapping[str, Layout], stage: str) -> str:
    return as_plain_text(layouts[stage].labels[0]) if stage in layouts else "objective"


def as_plain_text(text: str) -> str:
    """Keep Matplotlib from reading a user's name as mathematics."""
    return text.replace("$", r"\$")


def panels_for(ax: Any, count: int) -> np.ndarray:
    if ax is None:
        width, height = _PANEL_INCHES
        pyplot = require("matplotlib.pyplot", "plots")
        ax = pyplot.subplots(
            1, count, figsize=(count * width, height), layout="constrained"
        )[1]
    if np.size(ax) != count:
        raise ValueError(f"This plot needs {count} axes, but ax has {np.size(ax)}.")
    return np.ravel(ax)


def as_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
