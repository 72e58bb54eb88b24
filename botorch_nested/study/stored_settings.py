"""Reads back the settings that a study file holds, and compares them with new ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from botorch_nested.graph import Stage
from botorch_nested.known import Misfit
from botorch_nested.study.space import Space
from botorch_nested.study.variables.kinds import stored_variable

_PROBLEM = {
    "variables": "bounds",
    "stages": "stages or dims",
    "maximize": "objectives or maximize",
}


def stored_problem(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `bounds`, `stages` and `maximize` of stored settings."""
    return {
        "bounds": {n: stored_variable(v) for n, v in stored["variables"].items()},
        "stages": [
            Stage(n, s["inputs"], s["parents"], function=_stored_misfit(s))
            for n, s in stored["stages"].items()
        ],
        "maximize": stored["maximize"],
    }


def stored_space(stored: Mapping[str, Any]) -> Space:
    """Return the variables of stored settings."""
    space = Space(stored_problem(stored)["bounds"])
    return space.with_retired(stored.get("retired", {}))


def stored_options(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the other arguments of `Settings` from stored settings."""
    return {key: value for key, value in stored.items() if key not in _PROBLEM}


def check_same_problem(
    stored: Mapping[str, Any],
    given: Mapping[str, Any],
    path: Any,
    ignoring: Collection[str] = (),
) -> None:
    """Refuse to continue a study as another problem."""
    for key, argument in (_PROBLEM | {"rules": "rules in constraints"}).items():
        old, new = stored.get(key, []), given.get(key, [])
        if isinstance(old, dict):
            old, new = list(old.items()), list(new.items())
        if old != new and key not in ignoring:
            if isinstance(stored.get(key), dict) and len(old) == len(new):
                old, new = next(
                    pair for pair in zip(old, new, strict=True) if pair[0] != pair[1]
                )
            mend = "start a study at a new path and tell it the old runs"
            if key in ("variables", "rules"):
                mend = "revise=True to go on with the change and keep every run"
            raise ValueError(
                f"The study in {path} was made with other {argument}: it has "
                f"{old!s:.300}, not {new!s:.300}. Pass what it was made with, or "
                f"{mend}."
            )


def described_misfit(function: Any) -> dict[str, Any]:
    """Return what a file holds of a stage's function."""
    if not isinstance(function, Misfit):
        return {}
    return {"misfit": {"target": function.target.tolist(), "sd": function.sd.tolist()}}


def _stored_misfit(stage: Mapping[str, Any]) -> Misfit | None:
    return Misfit(**stage["misfit"]) if "misfit" in stage else None
