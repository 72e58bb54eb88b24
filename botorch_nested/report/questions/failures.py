"""What failed, where and why? "Where" is both a stage and a part of the ranges."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import hypergeom

from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer, counted, log_text, shortened
from botorch_nested.study.runs import Run

MOST_CAUSES = 12
_NO_REASON = "No reason was given."
# A region is named if its corrected p-value is at most this.
SIGNIFICANCE = 0.05
# What differs between failures of one kind: paths, and numbers other than exit codes.
_PARTICULARS = re.compile(
    r"(?P<code>\b(?:code|status|signal) -?\d+)"
    r"|(?<!\w)(?:[A-Za-z]:)?[/\\]\S+"
    r"|(?<![\w.])[-+]?\d+(?:\.\d*)?(?:[eEdD][-+]?\d+)?"
)
_ERROR_LINE = re.compile(r"error|fail|fatal|abort|exception|cannot", re.IGNORECASE)
# These lines of a program's failure name files, which may be called anything.
_HEADINGS = ("Folder: ", "End of ")


class Cause(NamedTuple):
    """Failures of one kind, with the first one's whole message."""

    stage: str
    rows: list[int]
    message: str
    region: str


class Split(NamedTuple):
    """The runs on one side of a variable's value, and how surely they fail more."""

    p_value: float
    column: int
    condition: str
    inside: np.ndarray


class Failures(NamedTuple):
    """The kinds of failure, the commonest first, and the variables that show them."""

    answer: Answer
    causes: Sequence[Cause] = ()
    columns: Sequence[int] = ()


def explain_failures(subject: Subject) -> Failures:
    """Group the failed runs by stage and message, and look for where they lie."""
    data = subject.data
    failed, ended = data.having("failed"), ~data.having("pending")
    if not ended.any():
        return Failures(Answer("Nothing so far.", "No run has ended yet."))
    if not failed.any():
        return Failures(Answer("Nothing failed.", tone="good"))
    kinds: dict[tuple[str, str], list[int]] = {}
    for row in np.flatnonzero(failed).tolist():
        run = data.runs[row]
        kind = _PARTICULARS.sub(lambda found: found["code"] or "#", summary(run.reason))
        kinds.setdefault((_failed_stage(subject, run), kind), []).append(row)
    causes: list[Cause] = []
    located: list[int] = []
    for (stage, _), rows in sorted(kinds.items(), key=lambda item: -len(item[1])):
        # Only what reaches a stage can cause its failures.
        columns = subject.upstream_columns(stage or subject.settings.names[-1])
        is_cause = np.isin(range(len(failed)), rows)
        # A run that failed otherwise may never have come this far.
        among = is_cause | (ended & ~failed)
        splits = []
        if len(causes) < MOST_CAUSES:
            splits = _splits(subject, columns, is_cause, among)
        message = log_text(data.runs[rows[0]].reason) or _NO_REASON
        region = _region(splits, is_cause, among)
        causes.append(Cause(stage, rows, message, region))
        located += [splits[0].column] if region else []
        if len(causes) == 1:
            others = [*(split.column for split in splits), *columns]
    shown = list(dict.fromkeys([*located, *others]))[:2]
    return Failures(_answer(causes, int(ended.sum())), causes, shown)


def summary(message: str) -> str:
    """Return a message's first line, and the last error line in the log after it."""
    first, *log = log_text(message).splitlines() or [_NO_REASON]
    lines = [line.strip() for line in log if not line.startswith(_HEADINGS)]
    errors = [line for line in lines if _ERROR_LINE.search(line)]
    first = first.removeprefix("ProgramError: ")
    return " … ".join(shortened(line, 160) for line in [first, *errors[-1:]])


def _answer(causes: list[Cause], ended: int) -> Answer:
    count, first = sum(len(cause.rows) for cause in causes), causes[0]
    verdict = f"{count:,} of {counted(ended, 'run')} failed"
    quote = summary(first.message).rstrip(".")
    is_placed = not first.stage or f"Stage {first.stage!r}" in quote
    where = "" if is_placed else f" in stage {first.stage}"
    if len(causes) > 1:
        verdict += f", in {len(causes):,} ways"
        lead = f"The commonest, with {counted(len(first.rows), 'run')}{where}"
    else:
        lead = f"{'It failed' if count == 1 else 'All failed alike'}{where}"
    grounds = f"{lead}: “{quote}”. {first.region}".strip()
    return Answer(f"{verdict}.", grounds, "poor" if count > ended / 2 else "fair")


def _failed_stage(subject: Subject, run: Run) -> str:
    """Return the stage at which a run failed, or "" if its record does not show it."""
    names = subject.settings.names
    if run.origin == "told" and not run.outputs and len(names) > 1:
        return ""  # It was reported from outside, as a whole.
    return next((name for name in names if not run.has(name)), "")


def _region(splits: list[Split], failed: np.ndarray, among: np.ndarray) -> str:
    """Say where these runs fail, if that is unlikely to be chance."""
    if not splits or splits[0].p_value * len(splits) > SIGNIFICANCE:
        return ""
    inside, outside = among & splits[0].inside, among & ~splits[0].inside
    hits = "all" if failed[inside].all() else f"{failed[inside].sum():,} of the"
    return (
        f"This hit {hits} {counted(inside.sum(), 'run')} with {splits[0].condition}, "
        f"and {failed[outside].sum() or 'none'} of the other {outside.sum():,}."
    )


def _splits(
    subject: Subject, columns: list[int], failed: np.ndarray, among: np.ndarray
) -> list[Split]:
    """Return each variable's most significant split, the best first.

    Its p-value is that of Fisher's exact test, times the number of splits tried.
    """
    found = (_best_split(subject, column, failed, among) for column in columns)
    return sorted(filter(None, found), key=lambda split: split.p_value)


def _best_split(
    subject: Subject, column: int, failed: np.ndarray, among: np.ndarray
) -> Split | None:
    space, x = subject.settings.space, subject.data.X[:, column]
    values, level = np.unique(x[among], return_inverse=True)
    if len(values) < 2:
        return None
    counts = np.array([np.bincount(level), np.bincount(level, failed[among])])
    runs, failures = counts.sum(1)
    if space.unordered[column]:
        sides = [("=", value) for value in values]
    else:
        below = counts.cumsum(1)[:, :-1]
        counts = np.hstack([below, [[runs], [failures]] - below])
        sides = [("≤", v) for v in values[:-1]] + [("≥", v) for v in values[1:]]
    p_values = hypergeom.sf(counts[1] - 1, runs, failures, counts[0])
    sign, edge = sides[p_values.argmin()]
    condition = f"{space.names[column]} {sign} {subject.labels.value(column, edge)}"
    inside = {"=": x == edge, "≤": x <= edge, "≥": x >= edge}[sign]
    return Split(p_values.min() * len(p_values), column, condition, inside)
