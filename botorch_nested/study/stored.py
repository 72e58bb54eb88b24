"""Reads the settings that a study has stored, and compares them with new ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NoReturn

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.known import Cheap, Misfit
from botorch_nested.study.constraints.reading import FUNCTION
from botorch_nested.study.settings import Settings
from botorch_nested.study.space import Space
from botorch_nested.study.variables.kinds import stored_variable

# The keys that state the problem, and the arguments that they come from.
_PROBLEM = {
    "variables": "bounds",
    "stages": "stages or dims",
    "maximize": "objectives or maximize",
}


def _not_stored(*_: Any) -> NoReturn:
    raise NotImplementedError("A study's file does not hold its functions.")


MISSING_FUNCTION = Cheap(_not_stored)


def load_settings(stored: Mapping[str, Any]) -> Settings:
    """Undo `Settings.describe`, as far as that goes without the user's functions.

    A known stage gets `MISSING_FUNCTION`, unless it is a `Misfit`. Trends and input
    constraints that were functions are left out.

    Args:
        stored: The settings as a study file holds them.
    """
    bounds, stages, maximize = stored_problem(stored, MISSING_FUNCTION).values()
    options = stored_options(stored)
    options["trend"] = {n: t for n, t in options["trend"].items() if t != FUNCTION}
    options["rules"] = [item for item in options.get("rules", ()) if item != FUNCTION]
    return Settings(Space(bounds), stages, maximize, **options)


def stored_problem(stored: Mapping[str, Any], missing: Any = None) -> dict[str, Any]:
    """Return the `bounds`, `stages` and `maximize` of stored settings.

    Args:
        stored: The settings as a study file holds them.
        missing: The function for known stages that are no `Misfit`.
    """
    stages = []
    for name, stage in stored["stages"].items():
        function = missing if stage["known"] else None
        if "misfit" in stage:
            function = _stored_misfit(**stage["misfit"])
        stages.append(Stage(name, stage["inputs"], stage["parents"], function=function))
    return {
        "bounds": {n: stored_variable(v) for n, v in stored["variables"].items()},
        "stages": stages,
        "maximize": stored["maximize"],
    }


def _stored_misfit(
    target: Any,
    sd: Any,
    labels: Any = None,
    at: Any = None,
    axes: Any = None,
    has_sd: bool = True,
) -> Misfit:
    misfit = Misfit(target, at=at)
    misfit.sd, misfit.has_sd = np.array(sd, float), has_sd
    misfit._labels, misfit._axes = labels or {}, axes or {}
    return misfit


def stored_options(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments of `Settings` among stored settings."""
    return {key: value for key, value in stored.items() if key not in _PROBLEM}


def check_same_problem(
    stored: Mapping[str, Any],
    given: Mapping[str, Any],
    path: Any,
    ignoring: Collection[str] = (),
) -> None:
    """Refuse to continue a study as another problem.

    Args:
        stored: The settings in the file, as `Settings.describe` gives them.
        given: Those to go on with.
        path: The file, for the message.
        ignoring: The keys that may differ.
    """
    for key, argument in (_PROBLEM | {"rules": "input constraints"}).items():
        old, new = stored.get(key, []), given.get(key, [])
        if isinstance(old, dict):
            old, new = list(old.items()), list(new.items())
        if old != new and key not in ignoring:
            if isinstance(stored.get(key), dict) and len(old) == len(new):
                pairs = zip(old, new, strict=True)
                old, new = next(pair for pair in pairs if pair[0] != pair[1])
            fix = "start a study at a new path and tell it the old runs"
            if key in ("variables", "rules"):
                fix = "revise=True to go on with the change and keep every run"
            raise ValueError(
                f"The study in {path} was made with other {argument}: it has "
                f"{old!s:.300}, not {new!s:.300}. Pass what it was made with, or "
                f"{fix}."
            )
