"""Tells an outage of a simulator, such as a lost licence, from points that fail.

After several failures in a row, a point that worked is run again. If that check fails
too, the failures say nothing of their points, and those runs become pending again.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from botorch_nested.study.costs import cost_of, spent
from botorch_nested.study.recording.ledger import Ledger
from botorch_nested.study.runs import CHECK, Run, stopped_at
from botorch_nested.study.settings import Settings

# True failures come in streaks too, so each check that passes doubles this.
FAILURES_BEFORE_CHECK = 5


def streak(settings: Settings, runs: Sequence[Run]) -> list[int]:
    """Return the positions of the latest runs in a row whose simulator gave nothing."""
    rows = []
    for row, run in reversed(list(enumerate(runs))):
        if run.status in ("pending", "paused"):
            continue
        stage = stopped_at(run, settings.names)
        gave_numbers = np.isfinite(run.outputs.get(stage or "", ())).any()
        if stage not in settings.simulated or gave_numbers:
            break
        if run.origin != "told":
            rows.append(row)
    return rows[::-1]


def point_to_check(
    settings: Settings, runs: Sequence[Run], budget: float
) -> np.ndarray | None:
    """Return a point that has worked at the failing fidelity, if a check is due."""
    checks = sum(run.origin == CHECK for run in runs)
    failures = streak(settings, runs)
    is_due = len(failures) >= FAILURES_BEFORE_CHECK * 2**checks
    if not is_due:
        return None
    failing = np.array([runs[failures[-1]].x])
    if spent(settings, runs) + cost_of(settings, failing) > budget:
        return None
    worked = [run for run in reversed(runs) if run.status == "done"]
    # An imported run may never have worked on this simulator, so those come last.
    for run in sorted(worked, key=lambda run: run.origin == "told"):
        X, level_of = np.array([run.x]), settings.space.level_of
        if settings.input_constraints.admits(X) & (level_of(X) == level_of(failing)):
            return X[0]
    return None


def failed_check(runs: Sequence[Run]) -> int | None:
    """Return the position of a check that has failed, if any."""
    has_failed = [(run.origin, run.status) == (CHECK, "failed") for run in runs]
    return has_failed.index(True) if any(has_failed) else None


def undo_outage(ledger: Ledger) -> str | None:
    """After a failed check, make the outage's runs pending, and say what happened."""
    if (check := failed_check(ledger.runs)) is None:
        return None
    reason = ledger.runs[check].reason
    rows = streak(ledger.settings, ledger.runs[:check])
    for row in rows:
        ledger.reopen(row)
    ledger.remove([check])
    return (
        f"The simulator seems to be down: after {len(rows)} failures in a row, a point "
        "that had worked failed too. Those runs are pending again, and are repeated "
        f"when the study is resumed. The last error: {reason}"
    )
