"""Keeps the released paths of modules that have moved, since pickles name them."""

import sys
from importlib import import_module

MOVED = {
    "loop.policy": "strategy.schedule",
    "loop.runs": "study.runs",
    "loop.settings": "study.settings",
    "loop.space": "study.space",
    "loop.storage": "study.storage",
    "loop.tables": "study.tables",
    "models.predictor": "posteriors.predictor",
    "models.propagation": "posteriors.propagation",
}


def keep_old_paths(package: str) -> None:
    """Make each old path in a package a second name of its module."""
    for old, new in MOVED.items():
        folder, name = old.split(".")
        if package == f"botorch_nested.{folder}":
            module = import_module(f"botorch_nested.{new}")
            sys.modules[f"{package}.{name}"] = module
            setattr(sys.modules[package], name, module)
