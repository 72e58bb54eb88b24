"""Through which intermediate outputs does an input reach the objectives?"""

from __future__ import annotations

from itertools import chain

import numpy as np

from botorch_nested.graph import Stage
from botorch_nested.report.questions.sampling import Factor, Sample
from botorch_nested.report.questions.sobol import Sobol
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import counted, listed

MOST_ROUTES = 8
# A route is one of an input's main ones from this share of its strongest.
_MAIN = 1 / 3
# A value is collinear if the others explain this share of it in a linear fit.
_COLLINEAR = 0.98


class Routes:
    """Traces inputs to the objectives.

    Args:
        subject: The study.
        sobol: Estimates the indices.

    Attributes:
        parts: The intermediate outputs that carry the most, in the stages' order.
        collinear: The learned stages whose inputs are collinear in the runs.
    """

    def __init__(self, subject: Subject, sobol: Sobol) -> None:
        self._subject, self._sobol = subject, sobol
        settings, targets = subject.settings, subject.labels.objective_parts
        parts = [p for name in settings.names[:-1] for p in subject.labels.parts[name]]
        self._left_out = max(len(parts) - MOST_ROUTES, 0)
        if self._left_out:
            changes = (sobol.through_part(part, sobol.at_B) for part in parts)
            strengths = np.nan_to_num(sobol.indices(targets, changes)[1]).max(0)
            parts = [parts[k] for k in sorted(np.argsort(-strengths)[:MOST_ROUTES])]
        self.parts = parts
        self.collinear = [s.name for s in settings.stages if self._is_collinear(s)]

    def of(self, sample: Sample, factor: Factor) -> np.ndarray:
        """Return `objectives x (parts + 1)` total indices, the direct one last.

        They are NaN where the stages leave no such route.
        """
        subject, sobol, U = self._subject, self._sobol, sample.crossed(factor)
        crossed, last = subject.emulation.medians(U), subject.settings.stages[-1]
        through = (sobol.through_part(part, crossed) for part in self.parts)
        changes = chain(through, [sobol.through_stage(last.name, U)])
        _, total = sobol.indices(subject.labels.objective_parts, changes)
        reads = [*(subject.upstream_columns(p.stage) for p in self.parts), last.inputs]
        exists = [bool(set(factor.columns) & set(columns)) for columns in reads]
        return np.where(exists, total, np.nan)

    def in_words(self, indices: list[float]) -> str:
        """Name the main routes in a row of `of`: "through gap, then stress"."""
        if not self.parts or not indices:
            return ""
        *through, direct = np.nan_to_num(indices)
        least = _MAIN * max(*through, direct)
        labels: dict[str, list[str]] = {}
        for part, index in zip(self.parts, through, strict=True):
            if index > least:
                labels.setdefault(part.stage, []).append(part.label)
        text, previous = "directly" if direct > least else "", None
        for stage, names in labels.items():
            if 3 < len(names) == len(self._subject.labels.parts[stage]):
                names = [f"all the outputs of {stage}"]
            if previous in self._subject.settings.upstream(stage):
                text += f", then {listed(names, 3)}"
            else:
                text += f"{' and ' if text else ''}through {listed(names, 3)}"
            previous = stage
        return text

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.collinear:
            notes.append(
                f"The values that stage {listed(self.collinear)} reads move together "
                "in the runs, so its model cannot be sure which of them it responds "
                "to. That makes the routes uncertain, but not the totals."
            )
        if self._left_out:
            weaker = counted(self._left_out, "weaker intermediate output")
            notes.append(f"The routes leave out {weaker}.")
        return notes

    def _is_collinear(self, stage: Stage) -> bool:
        if stage.function is not None or not stage.parents:
            return False
        data = self._subject.data
        Z = data.stage_rows(stage)[0]
        Z = Z[:, Z.std(0) > 0]
        if Z.shape[1] < 2:
            return False
        # More values than variables lie on a surface, unless a stage was run alone.
        freedom = len(self._subject.upstream_columns(stage.name))
        if len(Z) > len(data.runs_of(stage)):
            freedom = len(Z) - 1
        if Z.shape[1] > freedom:
            return True
        correlation = np.corrcoef(Z.T) + 1e-9 * np.eye(Z.shape[1])
        explained = 1 - 1 / np.linalg.inv(correlation).diagonal()
        return bool(explained.max() > _COLLINEAR)
