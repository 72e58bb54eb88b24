"""Adapters for other optimisation frameworks. Each needs its extra."""
