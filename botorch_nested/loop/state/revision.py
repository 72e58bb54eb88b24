"""Decides the settings of a reopened study: the stored ones, or revised ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_nested.study.constraints.reading import FUNCTION
from botorch_nested.study.runs import Study
from botorch_nested.study.settings import Settings
from botorch_nested.study.space import Space
from botorch_nested.study.stored import (
    check_same_problem,
    load_settings,
    stored_options,
)


def continued(
    study: Study, given: Settings, options: Mapping[str, Any], revise: bool, path: Any
) -> Settings:
    """Return the settings to go on with, and edit the study in place to fit them.

    Args:
        study: The stored study.
        given: The settings that the arguments alone state.
        options: The options among them that were not left out.
        revise: Whether the bounds and the input constraints may change.
        path: The study's file, for messages.
    """
    stored, fresh = study.settings, given.describe()
    if stored == fresh and not revise:
        return given
    stored = _with_measurements_of(fresh, stored)
    open_to_change = ("rules", "variables") if revise else ("rules",)
    check_same_problem(stored, fresh, path, ignoring=open_to_change)
    kept = stored_options(stored)
    if "constraints" in options:
        kept.pop("rules", None)
    elif FUNCTION in kept.get("rules", ()):
        raise ValueError(
            f"The study in {path} has a NonlinearConstraint, which no file can hold. "
            "Pass its constraints again; those in text would be stored."
        )
    old, space = load_settings(stored).space, given.space
    if revise:
        kept["retired"] = _retired(study, old, space)
        if kept["candidates"] is not None and "candidates" not in options:
            candidates = _renumbered(kept["candidates"], old, space)
            kept["candidates"] = candidates[space.contains(candidates)]
    options = {**kept, **options, "seed": kept["seed"]}
    settings = Settings(space, given.stages, given.maximize, **options)
    if not revise:
        check_same_problem(stored, settings.describe(), path)
        if stored["constraints"] != settings.describe()["constraints"]:
            settings.revised_after = len(study.runs)
    elif _may_differ(stored, settings.describe()):
        _carry_over(study, old, settings)
        settings.revised_after = len(study.runs)
    study.settings = settings.describe()
    return settings


def _with_measurements_of(
    fresh: Mapping[str, Any], stored: Mapping[str, Any]
) -> dict[str, Any]:
    """Take over the data of each `Misfit`, since runs can be scored against any."""
    stages = {name: dict(stage) for name, stage in stored["stages"].items()}
    for name, stage in stages.items():
        if "misfit" in stage and "misfit" in fresh["stages"].get(name, ()):
            stage["misfit"] = fresh["stages"][name]["misfit"]
    return {**stored, "stages": stages}


def _may_differ(stored: Mapping[str, Any], revised: Mapping[str, Any]) -> bool:
    """Whether the problem may have changed. Functions cannot be compared."""
    keys = "variables", "rules", "constraints"
    has_changed = any(stored.get(key) != revised.get(key) for key in keys)
    return has_changed or FUNCTION in revised.get("rules", ())


def _retired(study: Study, old: Space, new: Space) -> dict[str, list[Any]]:
    """Check new variables against the runs, and return the dropped categories."""
    if old.names != new.names:
        raise ValueError(
            f"The study has the variables {old.names}, not {new.names}. Keep their "
            "names and order, and fix one that is no longer to vary. For a new one, "
            "start another study and tell it the old runs."
        )
    retired = {}
    for column, name in enumerate(new.names):
        if (name in old.categories) != (name in new.categories):
            raise ValueError(
                f"{name!r} cannot change between categories and numbers, since its "
                "runs would lose their meaning. Keep its kind."
            )
        seen = list(dict.fromkeys(_values_in(study, column)))
        if new.log[column] and min(seen, default=1) <= 0:
            raise ValueError(
                f"{name!r} would be log-scaled, but a run has it at {min(seen)}. Keep "
                "its scale, or forget that run first."
            )
        if name in new.categories or (new.unordered | new.is_fidelity)[column]:
            values = [old.decode(name, number) for number in seen]
            lost = [v for v in values if v not in new.choices[name].values()]
            if lost and new.is_fidelity[column]:
                raise ValueError(
                    f"Runs have {name} = {lost[0]!r}, whose cost would be lost. Keep "
                    "the level, or forget those runs first."
                )
            if lost and not new.unordered[column]:
                raise ValueError(
                    f"Runs have {name} = {lost[0]!r}, whose place in the order would "
                    "be lost. Keep the category, and exclude it with a constraint: "
                    f'"({name} == {lost[0]!r}) <= 0".'
                )
            retired[name] = lost
    return {name: lost for name, lost in retired.items() if lost}


def _values_in(study: Study, column: int) -> list[float]:
    values = [run.x[column] for run in study.runs]
    for run in study.stage_runs:
        inputs = study.settings["stages"][run.stage]["inputs"]
        if column in inputs:
            values.append(run.inputs[inputs.index(column) - len(inputs)])
    return values


def _renumbered(X: np.ndarray, old: Space, new: Space) -> np.ndarray:
    """Move the categories of `n x d` points to their new positions, or to NaN."""
    X = np.array(X, dtype=float)
    for name, values in old.named(X).items():
        if known := new.categories.get(name, {}).values():
            positions = [new.encode(name, v) if v in known else np.nan for v in values]
            X[:, old.names.index(name)] = positions
    return X


def _carry_over(study: Study, old: Space, settings: Settings) -> None:
    """Keep every run, but do not let one be started that is no longer allowed."""
    new = settings.space
    for position, run in enumerate(study.runs):
        X = _renumbered(np.array([run.x]), old, new)
        is_allowed = run.status != "pending" or settings.input_constraints.admits(X)[0]
        status = run.status if is_allowed else "paused"
        study.runs[position] = replace(run, x=tuple(X[0].tolist()), status=status)
    for position, alone in enumerate(study.stage_runs):
        columns = study.settings["stages"][alone.stage]["inputs"]
        split = len(alone.inputs) - len(columns)
        X = _renumbered(old.embed(np.array([alone.inputs[split:]]), columns), old, new)
        inputs = (*alone.inputs[:split], *X[0, columns].tolist())
        study.stage_runs[position] = alone._replace(inputs=inputs)
