"""The study that a report is about, from a result or from a file."""

from __future__ import annotations

import os
from datetime import datetime
from functools import cached_property
from operator import itemgetter
from pathlib import Path

import numpy as np

from botorch_nested.known import Misfit
from botorch_nested.loop.emulator import lost_stages, with_functions
from botorch_nested.loop.result import OptimizationResult
from botorch_nested.loop.stopping import due_stop
from botorch_nested.report.labels import Labels
from botorch_nested.report.wording import counted, listed, number
from botorch_nested.strategy.emulation import Emulation
from botorch_nested.strategy.goals import goal_of
from botorch_nested.study.constraints.reading import FUNCTION
from botorch_nested.study.costs import spent
from botorch_nested.study.data import StudyData
from botorch_nested.study.runs import Study, outdated_notice
from botorch_nested.study.settings import Settings
from botorch_nested.study.storage import read_study
from botorch_nested.study.stored import load_settings

FEWEST_RUNS = 4
_STATUS_WORDS = {
    "done": "finished",
    "failed": "failed",
    "pending": "pending",
    "paused": "paused between stages",
}


class Subject:
    """A snapshot of a study. Runs are numbered from 0, as in `optimizer.runs`.

    A file holds no Python functions, only what they gave in each run. Such a lost
    stage is learned from those results, like a simulator. But if it has variables of
    its own, they were at their best in every run, which hides what other values do.

    Args:
        study: The records.
        settings: The live settings, with their functions, if they are at hand.
        origin: The file that the study was read from, and when that last changed.
        message: Why the study stopped.

    Attributes:
        lost: The known stages whose functions are not at hand.
        hidden: Those of them, and the stages after them, that no model can stand for.
        free: The free inputs that cause that.
        passing: The known stages of a file that only pass on some of their inputs.
        misfits: The stages that are a `Misfit`.
        lost_constraints: How many input constraints were functions, which are lost.
    """

    def __init__(
        self,
        study: Study,
        settings: Settings | None = None,
        origin: tuple[Path, datetime] | None = None,
        message: str = "",
    ) -> None:
        picks = {}
        if settings is None:
            settings = load_settings(study.settings)
            picks = _pass_throughs(settings, study)
        self.origin, self.message, self.passing = origin, message, list(picks)
        self.lost = [s.name for s in lost_stages(settings) if s.name not in picks]
        is_free = settings.free_columns
        self.hidden: list[str] = []
        self.free: list[str] = []
        for stage in settings.stages:
            free = [c for c in stage.inputs if is_free[c] and stage.name in self.lost]
            self.free += [settings.space.names[column] for column in free]
            if free or set(stage.parents) & set(self.hidden):
                self.hidden.append(stage.name)
        self.lost_constraints = study.settings.get("rules", []).count(FUNCTION)
        self.lost_constraints -= settings.input_constraints.stated.count(FUNCTION)
        self.data = StudyData(with_functions(settings, picks), study)
        self.data.check_constraints()
        self.settings = self.data.settings
        self.misfits = [
            s for s in self.settings.stages if isinstance(s.function, Misfit)
        ]
        self.goal = goal_of(self.data)
        self.labels = Labels(self.goal)

    @classmethod
    def of_result(cls, result: OptimizationResult) -> Subject:
        if result._study is None:
            raise ValueError(
                "This result was pickled by an earlier release, and lacks its study's "
                "settings. Run `botorch-nested report` on the study's file, or tell "
                "its runs to a new NestedOptimizer and report that one's result."
            )
        return cls(result._study, result._settings, message=result.message)

    @classmethod
    def of_file(cls, path: str | os.PathLike[str]) -> Subject:
        """Read a study without a lock, so that whatever drives it is not disturbed."""
        file = Path(path).expanduser()
        study = read_study(file)
        changed = datetime.fromtimestamp(file.stat().st_mtime).astimezone()
        return cls(study, origin=(file, changed))

    @cached_property
    def emulation(self) -> Emulation:
        """The model that `predict` uses, fitted to all the runs."""
        return Emulation(self.goal.surrogate)

    @cached_property
    def why_no_model(self) -> str:
        """What keeps `emulation` from being fitted, for a reader; "" once it is."""
        if (whole := int(self.data.whole.sum())) < FEWEST_RUNS:
            where = " at the true fidelity" if self.settings.space.fidelity else ""
            return (
                f"A model needs {FEWEST_RUNS} runs that finished every stage{where}, "
                f"and the study has {whole or 'none'}."
            )
        if not self.data.trends_fit():
            return (
                "The trend that was chosen has too many terms for the study's "
                f"{counted(whole, 'run')}."
            )
        try:
            _ = self.emulation
        except (ValueError, RuntimeError) as error:  # Other answers are still of use.
            return f"The model could not be fitted: {error}"
        return ""

    def upstream_columns(self, name: str) -> list[int]:
        """Return the variables that reach a stage by any way, but for fixed ones."""
        is_fixed = self.settings.space.fixed
        return [c for c in self.settings.upstream_columns(name) if not is_fixed[c]]

    @property
    def title(self) -> str:
        return self.settings.title or self.aim

    @property
    def aim(self) -> str:
        """The study's aim: "Minimising mass and maximising range"."""
        named = {"explore": "Building an emulator", "posterior": "Calibrating"}
        if self.settings.goal_name in named:
            return named[self.settings.goal_name]
        aims: dict[str, list[str]] = {}
        for name, sign in zip(self.labels.objectives, self.settings.signs, strict=True):
            name = f"the {name}" if name in ("objective", "misfit") else name
            aims.setdefault("minimising" if sign > 0 else "maximising", []).append(name)
        title = ", ".join(f"{verb} {listed(names)}" for verb, names in aims.items())
        return title[0].upper() + title[1:]

    @property
    def tally(self) -> str:
        """How many runs there are, and how they stand."""
        runs = self.data.runs
        counts = [
            f"{count:,} {word}"
            for status, word in _STATUS_WORDS.items()
            if (count := int(self.data.having(status).sum()))
        ]
        if not counts:
            return "No runs yet"
        text = f"{counted(len(runs), 'run')}: {', '.join(counts)}"
        if len(runs) > 1 and len(counts) == 1:
            text = f"{len(runs):,} runs, all {_STATUS_WORDS[runs[0].status]}"
        if self.settings.costs or self.settings.space.fidelity:
            text += f", at a cost of {number(spent(self.settings, runs))}"
        return text

    @property
    def remarks(self) -> list[str]:
        """What a reader has to know before believing the rest."""
        data = self.data
        # A file does not say why its study stopped, but its runs may.
        stop = None if self.message else due_stop(self.goal)
        message = stop.message if stop else self.message
        remarks = [message, data.sentinels.warning(), data.conflict()]
        best = self.goal.incumbent if self.settings.seeks_best_run else None
        outdated = outdated_notice(data.runs, None if best is None else data.runs[best])
        remarks += [data.unknown_units(), outdated]
        if pending := data.having("pending").nonzero()[0].tolist():
            remarks.append(
                f"The study is running or was interrupted: there is no result yet "
                f"for {'run' if len(pending) == 1 else 'runs'} {listed(pending)}."
            )
        return [str(remark) for remark in remarks if remark]


def _pass_throughs(settings: Settings, study: Study) -> dict[str, itemgetter]:
    """Return functions for the lost stages that only passed on some of their inputs."""
    data, picks = StudyData(settings, study), {}
    for stage in (stage for stage in lost_stages(settings) if not stage.inputs):
        Z, Y = data.stage_rows(stage)
        sources = [np.flatnonzero((y == Z.T).all(-1)) for y in Y.T]
        if len(Z) > 1 and all(map(len, sources)):
            picks[stage.name] = itemgetter((..., [int(found[0]) for found in sources]))
    return picks
