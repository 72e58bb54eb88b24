"""Is it still improving? The latest runs' gain is held against the whole study's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer, counted, digits_apart, number, percent

# The latest runs are this share of all, but at least so many.
RECENT_SHARE, FEWEST_RECENT = 0.25, 5
# A gain counts from this share of the whole gain, or from this share of the value.
WORTHWHILE_SHARE, WORTHWHILE_CHANGE = 0.01, 0.1
# A smaller share of the whole gain is the rounding of a solver.
_ROUNDING = 1e-9
# A smaller share of how far a typical early run falls short is never worthwhile.
_SLIGHT = 1e-4


class Progress(NamedTuple):
    """How a study has gone.

    Attributes:
        answer: The verdict.
        rows: The `n` runs that have finished or failed, at the true fidelity.
        best: After each of them the best feasible objective, or NaN; or the
            goal's own measure of progress, as a share of its present value.
        recent: How many of them count as the latest; 0 if it is too early.
    """

    answer: Answer
    rows: np.ndarray
    best: np.ndarray
    recent: int = 0


def judge_progress(subject: Subject) -> Progress:
    """Say whether the latest runs have gained anything of note."""
    data, goal = subject.data, subject.goal
    rows = np.flatnonzero(data.done | data.failed)
    if not len(goal.feasible):
        lacking = "is feasible" if data.done.any() else "has succeeded"
        answer = Answer("It cannot be said yet.", f"No run {lacking}.")
        return Progress(answer, rows, np.full(len(rows), np.nan))
    best = goal.progress(rows)
    if goal.progress_name:
        best = best / (best[-1] or 1)
    start = data.true_design_size
    if len(rows) < start + FEWEST_RECENT:
        grounds = (
            f"That takes {start + FEWEST_RECENT} runs, since the first {start} only "
            f"explore. So far there {'is' if len(rows) == 1 else 'are'} {len(rows)}."
        )
        return Progress(Answer("It is too early to say.", grounds), rows, best)
    recent = min(max(int(RECENT_SHARE * len(rows)), FEWEST_RECENT), len(rows) - start)
    judge = _of_measure if goal.progress_name else _of_objective
    answer = judge(subject, rows, best, recent)
    if (failed := (~data.done[rows[-recent:]]).sum()) > recent / 2:
        grounds = f"{answer.grounds} But {failed} of the last {recent} runs failed."
        answer = Answer(answer.verdict, grounds, "poor")
    return Progress(answer, rows, best, recent)


def _of_objective(
    subject: Subject, rows: np.ndarray, best: np.ndarray, recent: int
) -> Answer:
    before, now = best[-recent - 1], best[-1]
    latest = f"the last {counted(recent, 'run')}"
    if np.isnan(before):
        return Answer("Yes.", f"The first feasible design came in {latest}.", "fair")
    if before == now:
        first = int((best == now).argmax())
        since = counted(len(rows) - 1 - first, "run")
        grounds = f"Nothing has beaten run {rows[first]} in the {since} since."
        return Answer("No.", grounds, "good")
    # Counted from the best of the first runs: a bad one would make any gain look small.
    guided = best[(start := subject.data.true_design_size) - 1 :]
    gain = abs(now - before)
    share = gain / abs(now - guided[~np.isnan(guided)][0])
    early = subject.data.objectives[subject.data.done, 0][:start]
    is_slight = gain < _SLIGHT * abs(np.median(early) - now)
    is_large = gain >= WORTHWHILE_CHANGE * abs(before)
    digits = digits_apart(before, now, least=4)
    estimated = "the model's estimate of " if subject.goal.is_model_judged else ""
    name = subject.labels.objectives[0]
    change = (
        f"In {latest}, {estimated}{name} went from {number(before, digits)} to "
        f"{subject.labels.amount(number(now, digits), name)}."
    )
    grounds = f"{change} That is {percent(share)} of all that the search has gained."
    if share < WORTHWHILE_SHARE:
        is_real = is_large and share > _ROUNDING
        verdict = "Only in the fine detail." if is_real else "Hardly."
        return Answer(verdict, grounds, "good")
    if is_slight and not is_large:
        return Answer("Hardly.", f"{change} Runs differ by far more.", "good")
    return Answer("Yes.", f"{grounds} More runs are likely to pay.", "fair")


def _of_measure(
    subject: Subject, rows: np.ndarray, shares: np.ndarray, recent: int
) -> Answer:
    goal, latest = subject.goal, f"The last {counted(recent, 'run')}"
    if (share := 1 - shares[-recent - 1]) <= 0:
        grounds = f"{latest} added nothing to the {goal.progress_name}."
        return Answer("No.", grounds, "good")
    grounds = f"{latest} added {percent(share)} of the {goal.progress_name}"
    if not goal.is_scalar:
        joined = int(np.isin(goal.best_rows, rows[-recent:]).sum())
        grounds += f", and put {counted(joined, 'design')} on the front"
    if share >= WORTHWHILE_SHARE:
        return Answer("Yes.", f"{grounds}. More runs are likely to pay.", "fair")
    return Answer("Hardly.", f"{grounds}.", "good")
