"""Lets a stored study follow a misfit whose parents have gained or lost an output.

A misfit that compares only some of its parents' outputs reads them through a cheap
stage, its selection. The config does not show that stage, so its coming or going must
not count as a change of stages.
"""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path

from botorch_nested.study.formulas import with_known_stage
from botorch_nested.study.settings import Settings
from botorch_nested.study.storage import StudyFile, read_study

_BY_STAGE = ("costs", "kernel", "trend", "noise", "transform")


def selection_name(misfit: str) -> str:
    """Return the name of a misfit's selection."""
    return f"{misfit}_values"


def update_selections(path: Path, settings: Settings, misfits: Collection[str]) -> None:
    """Add and drop selections in a stored study, if its stages differ in no other.

    Args:
        path: The study's file.
        settings: Those that the config states.
        misfits: The names of its misfit stages.
    """
    with (file := StudyFile(path)).lock():
        study = read_study(path)
        old, new = study.settings["stages"], settings.describe()["stages"]
        changed = old.keys() ^ new.keys()
        moved = {name for name in misfits if selection_name(name) in changed}
        kept = [name for name in old if name in new]
        if not changed or changed != set(map(selection_name, moved)):
            return
        if kept != [name for name in new if name in old]:
            return
        stages = {n: new[n] if n in changed | moved else old[n] for n in new}
        study.settings = study.settings | {"stages": stages}
        for name in changed - new.keys():
            study.layouts.pop(name, None)
            for key in _BY_STAGE:
                (study.settings.get(key) or {}).pop(name, None)
        added = [stage for stage in settings.stages if stage.name in changed]
        for row, run in enumerate(study.runs):
            run = run.with_stages(kept)
            for stage in added:
                if all(map(run.has, stage.parents)):
                    run = with_known_stage(settings, study, run, stage)
                    if not run.has(stage.name):  # The runs lack what it selects.
                        return
            study.runs[row] = run
        file.write(study)
