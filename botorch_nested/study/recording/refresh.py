"""Computes the known stages of stored runs again, since their functions may differ."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_nested.study.formulas import check_misfits, with_known_stage
from botorch_nested.study.runs import Run, Study
from botorch_nested.study.settings import Settings

# Values that agree this well may have been rounded in a table.
_SAME_VALUE = 1e-5


def refresh_known_stages(settings: Settings, study: Study) -> list[str]:
    """Bring a study's runs up to date in place, and return what to warn of.

    A function cannot be stored, so only its values can show that it has changed.

    Args:
        settings: The study's settings. `patience` starts anew after a change.
        study: Its records.
    """
    check_misfits(settings, study)
    closing, messages = [stage.name for stage in settings.closing_stages], []
    for stage in (stage for stage in settings.stages if stage.function is not None):
        name, changed = stage.name, {}
        for row, run in enumerate(study.runs):
            if _has_reached(run, name) and all(map(run.has, stage.parents)):
                outputs = {n: v for n, v in run.outputs.items() if n != name}
                blank = replace(run, outputs=outputs, status="paused", reason="")
                fresh = with_known_stage(settings, study, blank, stage)
                if _differs(fresh, run, name):
                    changed[row] = fresh
        if not changed:
            continue
        start = f"Stage {name!r} now gives other values for {len(changed)} earlier runs"
        worked = [row for row, run in enumerate(study.runs) if run.has(name)]
        if name not in closing:
            messages.append(
                f"{start}. Simulators have read the old ones, so those runs are left "
                "as they were. If they no longer count, start a study at a new path."
            )
        elif worked and all(r in changed and not changed[r].has(name) for r in worked):
            reason = changed[worked[0]].reason or "It gives NaN."
            messages.append(f"{start}: it fails on all, so they are left. {reason}")
        else:
            for row, run in changed.items():
                study.runs[row] = _with_status(run, name, settings)
            settings.revised_after = len(study.runs)
            study.set_revised_after(len(study.runs))
            messages.append(f"{start}, so these have been scored again.")
    return messages


def _has_reached(run: Run, stage: str) -> bool:
    """Whether a stage has given a run's values, or failed it."""
    is_own_failure = run.reason.startswith(f"Stage {stage!r}")
    return is_own_failure if run.status == "failed" else stage in run.outputs


def _differs(fresh: Run, old: Run, stage: str) -> bool:
    if not (fresh.has(stage) and old.has(stage)):
        return fresh.has(stage) != old.has(stage)
    return not np.allclose(fresh.arrays[stage], old.arrays[stage], _SAME_VALUE, 0)


def _with_status(run: Run, stage: str, settings: Settings) -> Run:
    """End a run whose stage was computed again. One that lacks later ones is paused."""
    if not run.has(stage):
        reason = run.reason or f"Stage {stage!r} returned NaN, inf or over 1e100."
        return replace(run, status="failed", reason=reason)
    return replace(run, status="done") if all(map(run.has, settings.names)) else run
