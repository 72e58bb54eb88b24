"""Finishes runs whose simulators have ended, by computing their known stages."""

from __future__ import annotations

import numpy as np

from botorch_nested.strategy.free_inputs import best_free_inputs
from botorch_nested.strategy.goals import goal_of
from botorch_nested.strategy.tuning import Tuning
from botorch_nested.study.data import StudyData
from botorch_nested.study.formulas import check_misfits
from botorch_nested.study.recording.ledger import Ledger
from botorch_nested.study.runs import Study
from botorch_nested.study.settings import Settings


def close_runs(settings: Settings, study: Study, tuning: Tuning) -> None:
    """Choose each such run's free inputs, and edit the study in place."""
    ledger = Ledger(settings, study)
    for position in ledger.unclosed():
        x = np.array(study.runs[position].x)
        check_misfits(settings, study)
        if settings.free_columns.any():
            ledger.learn_names(position)
            data = StudyData(settings, study)
            data.check_constraints()
            x = best_free_inputs(goal_of(data), tuning, position)
        ledger.close(position, x)
