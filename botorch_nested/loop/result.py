"""What a study has found."""

from __future__ import annotations

import math
import os
from collections import Counter
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from botorch_nested.extras import require
from botorch_nested.known import Cheap, Misfit
from botorch_nested.loop.calibration import Fit, fit_of
from botorch_nested.strategy.surrogate import likeliest_best
from botorch_nested.study.costs import spent
from botorch_nested.study.evidence import Evidence
from botorch_nested.study.names import Layout
from botorch_nested.study.runs import Run, Study
from botorch_nested.study.settings import Settings

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class OptimizationResult:
    """The best run, and the n runs that have ended. Missing outputs are NaN.

    Attributes:
        x: The best point, as the `d` array that a simulator takes, or None.
        fun: Its objective. With noise both are the model's, not the luckiest run's;
            but a `Cheap` or `Misfit` objective is always that of a simulated h.
        feasible: Whether it meets the constraints; if not, it breaks them least.
        X: `n x d` inputs.
        outputs: Each stage's `n x m` outputs, by name.
        best_so_far: The `n` best feasible objectives observed up to each run.
        runs: The runs' records, with the reasons of failures.
        names: The variables' names.
        maximize: Whether larger is better.
        spent: The cost, or without `costs` the number of runs.
        message: Why `minimize` stopped.
        fit: If the last stage is a `Misfit`, the best run's `Fit`.
    """

    x: np.ndarray | None
    fun: float
    feasible: bool
    X: Tensor
    outputs: dict[str, Tensor]
    best_so_far: Tensor
    runs: tuple[Run, ...]
    names: list[str]
    maximize: bool
    spent: float
    message: str = ""
    fit: Fit | None = None
    _layouts: dict[str, Layout] = field(default_factory=dict)
    _study: Study | None = None
    _settings: Settings | None = None

    def __getstate__(self) -> dict[str, Any]:
        # The settings may hold functions that no pickle can.
        return self.__dict__ | {"_settings": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_layouts": {}} | state)

    @property
    def named_outputs(self) -> dict[str, dict[str, Tensor]]:
        """The `n x ...` outputs by name, for each stage that gave names."""
        return {
            stage: layout.split(self.outputs[stage])
            for stage, layout in self._layouts.items()
        }

    @property
    def H(self) -> Tensor:
        """The `n x p` outputs of all stages but the last, side by side."""
        return torch.cat([self.X[:, :0], *list(self.outputs.values())[:-1]], -1)

    @property
    def Y(self) -> Tensor:
        """The `n x m` outputs of the last stage; the first is the objective."""
        return list(self.outputs.values())[-1]

    @property
    def params(self) -> dict[str, float]:
        """The best point, by variable name."""
        return (
            {}
            if self.x is None
            else dict(zip(self.names, self.x.tolist(), strict=True))
        )

    def to_dataframe(self) -> pd.DataFrame:
        """Return a row for each run: inputs, outputs by name, status and origin."""
        pandas = require("pandas", "tables")
        note_names = ["status", "origin", "reason"]
        layouts = {
            stage: self._layouts.get(stage) or Layout.unnamed(stage, table.shape[1])
            for stage, table in self.outputs.items()
        }
        labels = Layout.joined(layouts, taken=(*self.names, *note_names)).labels
        numbers = torch.cat([self.X, *self.outputs.values()], -1).cpu().numpy()
        notes = [(run.status, run.origin, run.reason) for run in self.runs]
        frames = [
            pandas.DataFrame(numbers, columns=[*self.names, *labels]),
            pandas.DataFrame(notes, columns=note_names),
        ]
        return pandas.concat(frames, axis=1).rename_axis("run")

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write what the study has learned as one HTML file."""
        # By name, since reports are built on top of the loop.
        import_module("botorch_nested.report").write_report(self, path)

    def __repr__(self) -> str:
        counts = Counter(run.status for run in self.runs)
        tally = ", ".join(
            f"{count} {status}" for status, count in sorted(counts.items())
        )
        lines = ["No run has succeeded yet"]
        if self.x is not None:
            note = "" if self.feasible else " (no run meets the constraints)"
            lines = [
                f"{'Maximum' if self.maximize else 'Minimum'} {self.fun:.8g}{note} at"
            ]
            lines += [f"  {name} = {value:.8g}" for name, value in self.params.items()]
        lines.append(f"Runs: {tally or 'none'}")
        if failures := [run.reason for run in self.runs if run.status == "failed"]:
            lines.append(f"First failure: {failures[0]}")
        return "\n".join([*lines, self.message] if self.message else lines)


def summarise(evidence: Evidence, with_pending: bool = False) -> OptimizationResult:
    """Build the result of a study."""
    settings, sign = evidence.settings, evidence.settings.sign
    x, fun, fit = None, math.nan, None
    if len(evidence.ranking):
        best = evidence.ranking[0]
        fun = float(evidence.objective[best])
        if evidence.is_noisy and len(evidence.feasible) > 1 and evidence.trends_fit():
            best, mean = likeliest_best(evidence)
            is_cheap = isinstance(settings.stages[-1].function, Cheap | Misfit)
            fun = float(evidence.objective[best] if is_cheap else mean)
        x, fit = evidence.X[best].copy(), fit_of(evidence, best)
    losses = np.full(len(evidence.runs), np.nan)
    losses[evidence.feasible] = sign * evidence.objective[evidence.feasible]
    shown = with_pending | ~evidence.having("pending")
    return OptimizationResult(
        x=x,
        fun=fun,
        feasible=bool(len(evidence.feasible)),
        X=settings.space.tensor(evidence.X[shown]),
        outputs={
            n: settings.space.tensor(table[shown])
            for n, table in evidence.outputs.items()
        },
        best_so_far=settings.space.tensor(sign * np.fmin.accumulate(losses[shown])),
        runs=tuple(run for run, show in zip(evidence.runs, shown, strict=True) if show),
        names=settings.space.names,
        maximize=settings.maximize,
        spent=spent(settings, evidence.runs),
        fit=fit,
        _layouts={
            name: layout
            for name, layout in evidence.study.layouts.items()
            if evidence.study.width(name)
        },
        _study=evidence.study.copy(),
        _settings=settings,
    )
