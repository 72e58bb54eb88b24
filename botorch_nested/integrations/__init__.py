"""Adapters for other optimisation frameworks. Each needs its extra."""

from botorch_nested.moved import keep_old_paths

keep_old_paths(__name__)
