"""What is the best design, and is it feasible?"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from botorch_nested.known import Cheap, Misfit
from botorch_nested.loop.calibration import Fit, fit_of
from botorch_nested.report.labels import SHORT_ARRAY
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import (
    Answer,
    Tone,
    counted,
    digits_apart,
    listed,
    number,
)
from botorch_nested.study.constraints.combined import COMBINED
from botorch_nested.study.constraints.outputs import Constraint, just_beyond

# Within this share of its range, a variable or an output counts as at its bound.
_CLOSE = 1e-3
_ACTIVE = "met, and active"


class Input(NamedTuple):
    """A variable at the best design. `place` runs from 0 to 1 across its range."""

    name: str
    value: str
    range: str
    place: float | None
    note: str
    error: str
    start: str


class Check(NamedTuple):
    """A constraint at the best design.

    `rows` marks its inequalities among the output bounds, or else among the input
    constraints. On outputs, `worst` is its worst element and `label` the name of that.
    """

    name: str
    requirement: str
    value: str
    state: str
    is_met: bool
    rows: list[bool]
    worst: Constraint | None = None
    label: str = ""

    @property
    def statement(self) -> str:
        return f"{self.name} {self.requirement}" if self.worst else self.name

    @property
    def is_active(self) -> bool:
        return self.state == _ACTIVE


class Design(NamedTuple):
    """The best run. `outputs` has labels, values, and those of the run `start`."""

    answer: Answer
    inputs: Sequence[Input] = ()
    outputs: Sequence[tuple[str, str, str]] = ()
    checks: Sequence[Check] = ()
    notes: Sequence[str] = ()
    start: int | None = None
    fit: Fit | None = None

    @property
    def has_limits(self) -> bool:
        """Whether there are constraints, or inputs at their bounds."""
        return bool(self.checks) or any(item.note for item in self.inputs)


def best_design(subject: Subject, with_errors: bool = True) -> Design:
    """Describe the best run.

    Args:
        subject: The study.
        with_errors: Whether to give a `Misfit`'s standard errors, which fits a model.
    """
    data, row = subject.data, subject.goal.incumbent
    if row is None:
        cause = data.no_success.replace(" yet", "")
        if data.done.any():
            cause = "No finished run meets the bounds and the input constraints."
        return Design(Answer("There is no design yet.", cause))
    fit = fit_of(data, row, subject.settings.stages[-1]) if with_errors else None
    errors = [None] * len(data.X[row]) if fit is None else fit.standard_errors
    start = int(data.done.argmax())
    inputs = [_input(subject, c, row, start, error) for c, error in enumerate(errors)]
    checks = [*_checks(subject, row), *_input_checks(subject, row)]
    verdict, grounds, tone = _answer(subject, checks)
    answer = Answer(verdict, f"{grounds} {_against(subject, row, start)}".strip(), tone)
    outputs = list(_outputs(subject, row, start))
    compared = None if start == row else start
    return Design(answer, inputs, outputs, checks, _notes(subject), compared, fit)


def _against(subject: Subject, row: int, start: int) -> str:
    """Compare the best run with the first, which is the user's own if it was given."""
    labels, last = subject.labels, subject.settings.names[-1]
    is_given = subject.data.runs[start].origin == "told"
    if start == row:
        return "No run has beaten the starting design." * is_given
    changes = []
    for k, name in enumerate(labels.objectives):
        old, new = subject.data.objectives[[start, row], k]
        change = f"{name} went from {labels.output(last, k, old)} to "
        change += labels.amount(labels.output(last, k, new), name)
        # A share of a value that changes its sign, or nearly vanishes, says nothing.
        if old and 0.005 < new / old < 10:
            change += f" ({(new - old) / abs(old):+.1%})"
        changes.append(change)
    which = "the starting design" if is_given else "the first run"
    fault = "" if subject.goal.is_feasible[start] else ", which is infeasible"
    return f"Since {which}{fault}, {listed(changes)}."


def _answer(subject: Subject, checks: list[Check]) -> Answer:
    goal, labels = subject.goal, subject.labels
    last = subject.settings.stages[-1]
    # As in a result, a known function's value is always that of a simulated h.
    is_known = last.name in subject.lost or isinstance(last.function, Cheap | Misfit)
    observed = subject.data.objectives[goal.incumbent]
    shown = observed if is_known else np.ravel(goal.value)
    texts = [
        labels.equation(name, labels.output(last.name, k, shown[k]))
        for k, name in enumerate(labels.objectives)
    ]
    values = listed(texts)
    if subject.goal.is_model_judged and not is_known:
        values += ", by the model's estimate"
    if broken := [check for check in checks if not check.is_met]:
        faults = [f"{c.name} is {c.value} but must be {c.requirement}" for c in broken]
        return Answer(
            "No run is feasible.",
            f"Run {goal.incumbent} comes closest, with {values}: {listed(faults, 3)}.",
            "poor",
        )
    grounds = "It is feasible: there are no constraints."
    if checks:
        few = {1: "the constraint", 2: "both constraints"}
        which = few.get(len(checks), f"all {len(checks)} constraints")
        grounds = f"It is feasible: it meets {which}."
    tone: Tone = "good"
    if subject.lost_constraints:
        grounds = (
            "It meets every constraint that can be checked, but the file does not hold "
            f"{counted(subject.lost_constraints, 'constraint')} given as a function."
        )
        if subject.data.runs[goal.incumbent or 0].origin == "told":
            tone = "fair"
        else:
            grounds += " The search proposed this run, and it breaks none."
    if goal.is_scalar:
        return Answer(f"Run {goal.incumbent}, with {values}.", grounds, tone)
    return Answer(
        f"A front of {counted(len(goal.best_rows), 'design')}.",
        f"The best compromise is run {goal.incumbent}, with {values}. {grounds}",
        tone,
    )


def _input(
    subject: Subject, column: int, row: int, start: int, error: float | None
) -> Input:
    space, labels = subject.settings.space, subject.labels
    name, low, high = space.names[column], space.low[column], space.high[column]
    x, place, note, spread = subject.data.X[row, column], None, "", ""
    if not (space.fixed[column] or space.unordered[column]):
        scale = np.log if space.log[column] else float
        share = (scale(x) - scale(low)) / (scale(high) - scale(low))
        place = float(np.clip(share, 0, 1))
        if min(place, 1 - place) <= _CLOSE and name not in space.choices:
            note = f"at its {'upper' if place > 0.5 else 'lower'} bound"
        if error is not None:
            spread = "not determined" if np.isinf(error) else f"± {number(error, 2)}"
    value, first = (labels.value(column, v) for v in (x, subject.data.X[start, column]))
    return Input(name, value, labels.range(column), place, note, spread, first)


def _outputs(subject: Subject, row: int, start: int) -> Iterator[tuple[str, str, str]]:
    """List two runs' outputs with the last stage's first; of a curve, its range."""
    *early, last = subject.settings.names
    labels = subject.labels
    for stage in (last, *(name for name in early if name not in subject.passing)):
        layout, table = labels.layouts[stage], subject.data.outputs[stage][[row, start]]
        for name, (columns, _) in layout.places.items():
            if (size := columns.stop - columns.start) > SHORT_ARRAY:
                best, first = map(_extent, table[:, columns])
                yield f"{labels.heading(name)}, {size:,} values", best, first
                continue
            for k in range(columns.start, columns.stop):
                best, first = (labels.output(stage, k, value) for value in table[:, k])
                yield labels.heading(layout.labels[k]), best, first


def _extent(values: np.ndarray) -> str:
    return f"{number(values.min(), 4)} to {number(values.max(), 4)}"


def _checks(subject: Subject, row: int) -> list[Check]:
    """Check each constraint; one on a whole array, at its worst element."""
    alike: dict[tuple[object, ...], list[Constraint]] = {}
    for constraint in subject.data.settings.output_constraints:
        is_named = constraint.stage in (*subject.data.study.layouts, COMBINED)
        owner = subject.labels.layout(constraint.stage).owners[constraint.index]
        key = constraint.stage, owner if is_named else constraint.index
        alike.setdefault((key, constraint.limits), []).append(constraint)
    return [_check(subject, row, constraints) for constraints in alike.values()]


def _check(subject: Subject, row: int, constraints: list[Constraint]) -> Check:
    stage, (low, high) = constraints[0].stage, constraints[0].limits
    columns = [constraint.index for constraint in constraints]
    table = subject.data.reported[stage][:, columns]
    margins = np.minimum(table[row] - low, high - table[row])
    worst = int(margins.argmin())
    value, margin = table[row, worst], margins[worst]
    layout = subject.labels.layout(stage)
    name = label = layout.labels[columns[worst]]
    amount = partial(subject.labels.amount, name=label)
    if len(columns) > 1:
        if stage == COMBINED:
            label = f"({layout.owners[columns[0]]})[{worst}]"
        name = f"{label} (the worst of {len(columns):,})"
    if np.isnan(margin):
        state = "not defined here"
    elif margin < 0:
        state = f"broken by {amount(number(-margin, 3))}"
    elif margin <= _CLOSE * np.nanstd(table[:, worst]):
        state = _ACTIVE
    else:
        state = f"met, with {amount(number(margin, 3))} to spare"
    shown = amount(number(value, digits_apart(value, np.clip(value, low, high))))
    own, bounds = {(stage, c) for c in columns}, subject.settings.output_bounds
    rows = [b[:2] in own and b.sign * b.bound in (low, high) for b in bounds]
    wanted, is_met = amount(_requirement(low, high)), bool(margin >= 0)
    return Check(name, wanted, shown, state, is_met, rows, constraints[worst], label)


def _requirement(low: float, high: float) -> str:
    """Write limits as they were stated, where a strict one was moved by a hair."""
    if np.isfinite([low, high]).all():
        return f"between {number(low, 12)} and {number(high, 12)}"
    bound, sign = (high, -1) if np.isinf(low) else (low, 1)
    written = round(float(f"{bound:.15g}"), 100) + 0.0
    signs = "<>" if bound == just_beyond(written, sign) else "≤≥"
    return f"{signs[sign > 0]} {number(written, 12)}"


def _input_checks(subject: Subject, row: int) -> Iterator[Check]:
    """List the input constraints. Only a run that meets them all can be the best."""
    constraints = subject.settings.input_constraints
    (excess,), (size,) = constraints.measure(subject.data.X[[row]])
    is_active = (excess >= -_CLOSE * size / 10) & ~constraints.is_equality
    for text in dict.fromkeys(constraints.texts):
        rows = [other == text for other in constraints.texts]
        state = _ACTIVE if is_active[rows].any() else "met"
        yield Check(f"constraint {text}", "", "", state, True, rows)


def _notes(subject: Subject) -> list[str]:
    data, notes = subject.data, []
    if subject.goal.is_model_judged:
        notes.append(
            "The results are noisy, so the model picks the best run: the one with the "
            "best result may only have been lucky. The tables show what was simulated, "
            "which can differ from the model's estimate."
        )
        if subject.lost:
            notes.append(
                f"That model lacks the function of {listed(subject.lost)}, so its pick "
                "may differ from that of the running study."
            )
    if subject.settings.output_constraints or not data.allowed[data.done].all():
        notes.append(
            f"Feasible runs: {len(subject.goal.feasible):,} of the "
            f"{int(data.done.sum()):,} that finished."
        )
    return notes
