"""Keeps the released paths of what has moved, since pickles name them."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# Old modules and their successors. A package comes before its modules.
MOVED = {
    "cli.plans": "cli.config",
    "cli.plans.document": "cli.config.document",
    "integrations.axes": "integrations.parameters",
    "integrations.problem": "integrations.framework",
    "loop.policy": "strategy.policies.space_filling",
    "loop.runs": "study.runs",
    "loop.settings": "study.settings",
    "loop.space": "study.space",
    "loop.storage": "study.storage",
    "loop.tables": "study.tables",
    "models.predictor": "posteriors.predictor",
    "models.propagation": "posteriors.propagation",
    "numerics.estimation": "numerics.gp.estimation",
    "numerics.kriging": "numerics.gp.kriging",
    "numerics.likelihood": "numerics.gp.likelihood",
    "strategy.schedule": "strategy.policies.space_filling",
    "study.matching": "study.recording.matching",
    "study.rules": "study.constraints",
    "study.rules.expressions": "study.constraints.expressions",
    "study.rules.forms": "study.constraints.forms",
    "study.rules.limits": "study.constraints.outputs",
    "study.rules.stopping": "study.settings",
    "study.rules.system": "study.constraints.inputs",
}
# Classes of those modules that have another name, or went elsewhere.
RENAMED = {
    "integrations.axes.Held": "integrations.parameters.Fixed",
    "integrations.axes.Levels": "integrations.parameters.Ordinal",
    "integrations.axes.Options": "integrations.parameters.Categorical",
    "integrations.problem.HostTrial": "integrations.framework.ExternalTrial",
    "integrations.problem.Notes": "integrations.framework.Warner",
    "loop.settings.Constraint": "study.constraints.outputs.Constraint",
    "study.rules.stopping.Stopping": "moved.Attributes",
    "study.rules.system.Rules": "study.constraints.inputs.InputConstraints",
}


class Attributes:
    """Takes the attributes of a pickled object whose class is gone."""


def keep_old_paths(package: str) -> None:
    """Let the old modules of a package be imported, as stand-ins for the new ones."""
    for old in MOVED:
        path = f"botorch_nested.{old}"
        if path.startswith(f"{package}."):
            sys.modules[path] = stand_in = ModuleType(path)
            vars(stand_in).update(__getattr__=partial(_successor, old), __path__=[])
            parent, _, name = path.rpartition(".")
            setattr(sys.modules[parent], name, stand_in)


def with_new_names(state: dict[str, Any], **new_names: str) -> dict[str, Any]:
    """Return a pickle's state, with attributes renamed as `old="new"` says."""
    return {new_names.get(name, name): value for name, value in state.items()}


def _successor(module: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    path = RENAMED.get(f"{module}.{name}", f"{MOVED[module]}.{name}")
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"botorch_nested.{module}"), name)
