"""What a study has found."""

from __future__ import annotations

import os
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_nested import hooks
from botorch_nested.acquisition.front import volumes_so_far
from botorch_nested.loop.calibration import Fit, fit_of
from botorch_nested.loop.emulator import Emulator
from botorch_nested.loop.risk import Risk, risk_of_design
from botorch_nested.strategy.goals import Goal
from botorch_nested.study.costs import spent
from botorch_nested.study.names import Layout
from botorch_nested.study.runs import Run, Study, outdated_notice
from botorch_nested.study.settings import Settings
from botorch_nested.study.space import text_choices


@dataclass(frozen=True, repr=False, eq=False)
class OptimizationResult:
    """The best run, and the n runs that have ended. Missing outputs are NaN.

    Attributes:
        x: The best point, as the `d` array that a simulator takes, or None. With
            several objectives it is the run with the most hypervolume by itself.
        fun: Its objective, or an array of several. With noise both are the model's, not
            the luckiest run's; but a `Cheap` or `Misfit` objective is always that of a
            simulated h.
        feasible: Whether it meets the constraints; if not, it breaks them least.
        X: `n x d` inputs.
        outputs: Each stage's `n x m` outputs, by name.
        best_so_far: The `n` best feasible objectives observed up to each run; with
            several, `n x objectives`, each at its own best.
        runs: The runs' records, with the reasons of failures.
        names: The variables' names.
        maximize: Whether larger is better; with several objectives, a list.
        spent: The cost, or without `costs` or a `Fidelity` the number of runs.
        message: Why the study stopped, as a sentence.
        stopped_by: The same as a word: "budget", "target", "patience", "accuracy",
            "max_seconds", "callback", "interrupt", "outage" or "exhausted". None
            while it goes on.
        fit: If the last stage is a `Misfit`, the best run's `Fit`.
        risk: Under scatter, the `Risk` of x. Then x is a nominal design that need not
            have been run, and `fun` and `feasible` are the model's estimates.
        pareto: The rows of the feasible runs that no other beats in every objective,
            from the best in the first. With noise the model judges.
        reference: With several objectives, the reference point of the hypervolume.
    """

    x: np.ndarray | None
    fun: Any
    feasible: bool
    X: Tensor
    outputs: dict[str, Tensor]
    best_so_far: Tensor
    runs: tuple[Run, ...]
    names: list[str]
    maximize: bool | list[bool]
    spent: float
    message: str = ""
    fit: Fit | None = None
    pareto: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    reference: np.ndarray | None = None
    stopped_by: str | None = None
    risk: Risk | None = field(default=None, kw_only=True)
    _choices: dict[str, dict[float, Any]] = field(default_factory=dict)
    _is_feasible: np.ndarray | None = None
    _layouts: dict[str, Layout] = field(default_factory=dict)
    _study: Study | None = None
    _settings: Settings | None = None
    _is_scalar: bool = True
    _finding: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        # The settings may hold functions that no pickle can.
        return self.__dict__ | {"_settings": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases lacked these.
        is_scalar = not np.ndim(state["fun"])
        defaults = {"_layouts": {}, "_choices": {}, "_is_scalar": is_scalar}
        vars(self).update(defaults | state)
        if "pareto" not in state:
            is_best = self.feasible and self.Y[:, 0].cpu().numpy() == self.fun
            self.__dict__["pareto"] = np.flatnonzero(is_best)

    @property
    def named_outputs(self) -> dict[str, dict[str, Tensor]]:
        """The `n x ...` outputs by name, for each stage that gave names."""
        return {s: layout.split(self.outputs[s]) for s, layout in self._layouts.items()}

    @property
    def H(self) -> Tensor:
        """The `n x p` outputs of all stages but the last, side by side."""
        return torch.cat([self.X[:, :0], *list(self.outputs.values())[:-1]], -1)

    @property
    def Y(self) -> Tensor:
        """The `n x m` outputs of the last stage; the objectives come first."""
        return list(self.outputs.values())[-1]

    @property
    def params(self) -> dict[str, Any]:
        """The best point by variable name, with a `Choice` as it was listed."""
        pairs = () if self.x is None else zip(self.names, self.x.tolist(), strict=True)
        return {name: self._choices.get(name, {}).get(x, x) for name, x in pairs}

    @property
    def objectives(self) -> int:
        """How many of the first columns of `Y` are objectives."""
        return np.size(self.maximize)

    @cached_property
    def hypervolume_so_far(self) -> Tensor:
        """The `n` hypervolumes of the feasible runs up to each run, to `reference`."""
        if self._is_scalar:
            raise ValueError("One objective has no hypervolume. Use best_so_far.")
        if self.reference is None:
            return self.X.new_zeros(len(self.X))
        signs = np.where(self.maximize, -1, 1)
        gains = signs * (self.reference - self.Y[:, : self.objectives].cpu().numpy())
        gains = np.where(np.c_[self._is_feasible], gains, 0)
        return self.X.new_tensor(volumes_so_far(gains))

    @cached_property
    def emulator(self) -> Emulator:
        """The model of every stage, to call or to save."""
        if self._study is None:
            raise ValueError("This result is of an earlier release. Load its study.")
        return Emulator(self._study, self._settings)

    def pareto_dataframe(self) -> pd.DataFrame:
        """Return the rows of `to_dataframe` that form the front."""
        return self.to_dataframe().iloc[self.pareto]

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each run: inputs, outputs by name, status, origin, reason.

        Outputs that a Series, a DataFrame or a named tuple has named appear twice: by
        name, and again after "reason" by position, as "inner[0]" and so on. If any
        stage returns a mapping, no output is repeated. If a `Program` has changed, the
        last column, "outdated", names its stage in the runs from before.
        """
        note_names = ["status", "origin", "reason"]
        layouts = {
            stage: self._layouts.get(stage) or Layout.unnamed(stage, table.shape[1])
            for stage, table in self.outputs.items()
        }
        labels = Layout.joined(layouts, taken=(*self.names, *note_names)).labels
        numbers = torch.cat([self.X, *self.outputs.values()], -1).cpu().numpy()
        notes = [(run.status, run.origin, run.reason) for run in self.runs]
        frames = [
            pd.DataFrame(numbers, columns=[*self.names, *labels]),
            pd.DataFrame(notes, columns=note_names),
        ]
        for name, meanings in text_choices(self._choices).items():
            frames[0][name] = frames[0][name].map(meanings)
        if self._layouts and not any(part.is_mapping for part in layouts.values()):
            unnamed = (Layout.unnamed(s, part.width) for s, part in layouts.items())
            numbered = [label for part in unnamed for label in part.labels]
            outputs = pd.DataFrame(numbers[:, len(self.names) :], columns=numbered)
            is_taken = outputs.columns.isin([*self.names, *labels, *note_names])
            frames.append(outputs.loc[:, ~is_taken])
        if any(marks := [", ".join(run.outdated) for run in self.runs]):
            frames.append(pd.DataFrame({"outdated": marks}))
        return pd.concat(frames, axis=1).rename_axis("run")

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write what the study has learned as one HTML file.

        Args:
            path: The file to write, which ends in ".html". It replaces an earlier
                report, but never a study.
        """
        hooks.write_report(self, path)

    def __repr__(self) -> str:
        counts = Counter(run.status for run in self.runs)
        tally = ", ".join(f"{counts[status]} {status}" for status in sorted(counts))
        lines = ["No run has succeeded yet"]
        if counts["done"]:
            lines = ["No finished run meets the bounds and the input constraints"]
        if self._finding is not None:
            lines = [self._finding]
        elif self.x is not None:
            unmet = "no run meets the constraints"
            unmet = "no design was found that is reliable" if self.risk else unmet
            note = "" if self.feasible else f" ({unmet})"
            lines = [f"{self._headline()}{note} at"]
            for name, value in self.params.items():
                shown = value if isinstance(value, str) else f"{value:.8g}"
                lines.append(f"  {name} = {shown}")
        lines += [str(self.risk)] if self.risk else []
        lines.append(f"Runs: {tally or 'none'}")
        lines += filter(None, [outdated_notice(self.runs, self._best_run)])
        if failures := [run.reason for run in self.runs if run.status == "failed"]:
            lines.append(f"First failure: {failures[0]}")
        return "\n".join([*lines, self.message] if self.message else lines)

    @property
    def _best_run(self) -> Run | None:
        x = None if self.x is None else tuple(self.x.tolist())
        at_best = [run for run in self.runs if run.x == x and run.status == "done"]
        return next(iter(at_best), None)

    def _headline(self) -> str:
        if self._is_scalar:
            return f"{'Maximum' if self.maximize else 'Minimum'} {self.fun:.8g}"
        values = ", ".join(f"{value:.6g}" for value in self.fun)
        return f"A front of {len(self.pareto)} run(s). The compromise gives {values}"


def summarise(goal: Goal, with_pending: bool = False) -> OptimizationResult:
    """Build the result of a study.

    Args:
        goal: The study's goal, with its runs.
        with_pending: Whether runs that have not ended get rows too.
    """
    data, settings, best = goal.data, goal.settings, goal.incumbent
    study, tensor = data.study, settings.space.tensor
    shown = with_pending | ~data.having("pending")
    only_lower = data.having("done").any() and not data.done.any()
    return OptimizationResult(
        x=goal.recommended,
        fun=goal.value,
        feasible=goal.is_satisfied,
        X=tensor(data.X[shown]),
        outputs={name: tensor(table[shown]) for name, table in data.outputs.items()},
        best_so_far=tensor(goal.best_so_far(np.flatnonzero(shown))),
        runs=tuple(run for run, show in zip(data.runs, shown, strict=True) if show),
        names=settings.space.names,
        maximize=settings.maximize,
        spent=spent(settings, data.runs),
        fit=None if best is None else fit_of(data, best, settings.stages[-1]),
        pareto=shown.cumsum()[goal.best_rows] - 1,
        reference=goal.reference,
        _choices=settings.space.choices,
        _is_feasible=goal.is_feasible[shown],
        _layouts={s: layout for s, layout in study.layouts.items() if study.width(s)},
        _study=study.copy(),
        _settings=settings,
        _is_scalar=goal.is_scalar,
        risk=risk_of_design(goal),
        _finding=data.no_success if only_lower else goal.headline(),
    )
