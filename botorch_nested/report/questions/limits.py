"""Which constraints and bounds are active, and what would relaxing each gain?

At an optimum, the gradients of the active constraints cancel that of the objective.
Their weights in that sum, the Lagrange multipliers, are the gains per unit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog, nnls

from botorch_nested.loop.gradients import ESTIMATES, jacobians
from botorch_nested.report.questions.design import Design
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer, listed, number
from botorch_nested.strategy.emulation import Outputs

# A search stops short of a constraint. This near, in the unit cube, it may still bind.
_REACH = 0.01
# The largest relative error of a multiplier that is shown, and the largest share of the
# objective's gradient that the constraints may leave uncancelled.
_ERROR, _UNCANCELLED = 0.25, 0.05
# A constraint that cancels a smaller share of that gradient gains next to nothing.
_SLIGHT = 1e-3


class Limit(NamedTuple):
    """A constraint or a bound that is active, or nearly so.

    `gain` is its multiplier in the user's units, or NaN. `effect` puts that in words.
    """

    name: str
    is_reached: bool = True
    effect: str = ""
    gain: float = np.nan


class Limits(NamedTuple):
    answer: Answer
    rows: Sequence[Limit] = ()


class _Sides(NamedTuple):
    """The r inequalities of one constraint, with their `ESTIMATES x r x d` gradients.

    `signs` is 1 for an upper limit and -1 for a lower one. An input equality is not
    explored if every run meets it, since none then shows what lies beside it.
    """

    name: str
    unit: str
    is_active: bool
    signs: np.ndarray
    margins: np.ndarray
    gradients: np.ndarray
    is_explored: bool = True


def find_limits(subject: Subject, design: Design, with_model: bool = True) -> Limits:
    """Name what is active at the best run, and estimate the multipliers.

    Args:
        subject: The study.
        design: Its best run.
        with_model: Whether to fit a model, without which there are no multipliers.
    """
    goal, space = subject.goal, subject.settings.space
    if not len(goal.feasible):
        return Limits(Answer("It cannot be said yet.", "That takes a feasible run."))
    gradients, doubt = None, ""
    if not goal.is_scalar:
        doubt = "With several objectives, what relaxing gains depends on the trade-off."
    elif subject.hidden:
        doubt = "The file lacks the functions to say what relaxing gains."
    elif with_model and design.has_limits:
        gradients = _gradients(subject)
        doubt = "The runs do not show what relaxing gains." if gradients is None else ""
    if gradients is None:
        count = 1 + len(subject.settings.output_bounds)
        gradients = np.zeros((ESTIMATES, count, space.dim))
    sides = list(_sides(subject, design, gradients[:, 1:]))
    rows = [Limit(s.name) for s in sides if s.is_active]
    if gradients[0, 0].any():
        rows, doubt = _with_gains(subject, sides, gradients[:, 0])
    if not rows:
        return Limits(Answer("No constraint or bound is active."))
    names = [row.name + " (nearly)" * (not row.is_reached) for row in rows]
    effects = [f"{row.effect}." for row in rows[:3] if row.effect]
    grounds = " ".join([*effects, doubt]).strip()
    return Limits(Answer(f"Active: {listed(names)}.", grounds), rows)


def _readout(subject: Subject, outputs: Outputs) -> np.ndarray:
    """Return the `n x (1 + c)` loss and excesses over the output bounds."""
    settings = subject.settings
    loss = settings.sign * outputs[settings.names[-1]][:, 0]
    excesses = [side.excess(outputs[side.stage]) for side in settings.output_bounds]
    return np.column_stack([loss, *excesses])


def _gradients(subject: Subject) -> np.ndarray | None:
    """Return the `ESTIMATES x (1 + c) x d` Jacobians of `_readout`."""
    data, goal, space = subject.data, subject.goal, subject.settings.space
    spreads = np.c_[data.objectives, data.excess][data.done].std(0)
    spreads[spreads == 0] = 1
    row = goal.incumbent or 0
    found = jacobians(goal, row, lambda outputs: _readout(subject, outputs) / spreads)
    if found is None or not np.isfinite(found).all():
        return None
    found[:, 1:][:, data.is_pass_fail] = 0
    return found * spreads[:, None] * ~(space.discrete | space.fixed)


def _sides(subject: Subject, design: Design, gradients: np.ndarray) -> Iterator[_Sides]:
    """Yield every constraint and bound, given the output bounds' gradients."""
    data, settings, labels = subject.data, subject.settings, subject.labels
    space, inputs = settings.space, settings.input_constraints
    row = subject.goal.incumbent or 0
    x, excess, bounds = data.X[[row]], data.excess[row], settings.output_bounds
    if data.is_noisy and gradients.any():
        excess = _readout(subject, subject.emulation.medians(data.U[[row]]))[0, 1:]
    signs = np.array([side.sign for side in bounds])
    # These gradients are exact, and so the same without any of the runs.
    moving, lengths = ~(space.discrete | space.fixed), space.unit_lengths(x[0])
    axes = np.tile(np.diag(lengths * moving), (ESTIMATES, 1, 1))
    known, margins = inputs.jacobian(x, moving[None]) @ axes, -inputs.measure(x)[0][0]
    for check in design.checks:
        k, name = check.rows, check.statement
        if check.worst:
            found = signs[k], -excess[k], gradients[:, k]
            yield _Sides(name, labels.unit(check.label), check.is_active, *found)
        elif inputs.is_equality[k].any():
            is_explored = bool(inputs.broken_as_written(data.X[data.done])[:, k].any())
            found = np.array([1, -1]), np.zeros(2), known[:, k][:, :1] * [[1], [-1]]
            yield _Sides(name, "", True, *found, is_explored)
        else:
            found = np.ones(sum(k)), margins[k], known[:, k]
            yield _Sides(name, "", check.is_active, *found)
    for column, item in enumerate(design.inputs):
        if item.place is not None:
            sign = np.array([1 if item.place > 0.5 else -1])
            word, ends = ("upper", space.high) if sign > 0 else ("lower", space.low)
            value = labels.amount(labels.value(column, ends[column]), item.name)
            name = f"the {word} bound of {item.name} ({value})"
            found = sign, sign * (ends - x[0])[column], sign * axes[:, [column]]
            yield _Sides(name, labels.unit(item.name), bool(item.note), *found)


def _with_gains(
    subject: Subject, constraints: list[_Sides], objective: np.ndarray
) -> tuple[list[Limit], str]:
    """Return the limits, and any doubt, from the loss's `ESTIMATES x d` gradients."""
    gradients = np.hstack([c.gradients for c in constraints])
    sizes, size = np.linalg.norm(gradients[0], axis=-1), np.linalg.norm(objective[0])
    margins = np.hstack([c.margins for c in constraints])
    near = np.flatnonzero((margins <= _REACH * sizes) & (sizes > 0))
    owners = np.repeat(range(len(constraints)), [len(c.signs) for c in constraints])
    weights, is_optimal = np.zeros(gradients.shape[:2]), True
    if len(near):
        normals, descents = gradients[:, near] / sizes[near, None], -objective / size
        is_optimal = nnls(normals[0].T, descents[0])[1] <= _UNCANCELLED
        for row, descent, A in zip(weights, descents, normals, strict=True):
            row[near] = _weights(descent, A, owners[near], sizes[near])
    multipliers = weights * size / np.where(sizes > 0, sizes, 1)
    limits = []
    for k, sides in enumerate(constraints):
        own = owners == k
        shares, gains = weights[:, own].sum(1), multipliers[:, own].sum(1)
        if not (sides.is_active or shares[0] > _SLIGHT):
            continue
        effect, gain = "", np.nan
        is_shown = is_optimal and sides.is_explored and own[near].any()
        if is_shown and shares.max() <= _SLIGHT:
            effect, gain = f"Relaxing only {sides.name} gains next to nothing", 0.0
        elif is_shown and np.linalg.norm(gains - gains[0]) <= _ERROR * gains[0]:
            sign = sides.signs[weights[0, own].argmax()]
            effect, gain = _in_words(subject, sides, sign, gains[0]), gains[0]
        limits.append(Limit(sides.name, sides.is_active, effect, gain))
    if not is_optimal:
        return limits, (
            "The runs do not support a figure for what relaxing would gain: by the "
            "model, the design can still improve as it is, or lies on a kink."
        )
    unsure = [limit.name for limit in limits if not limit.effect]
    doubt = f"The runs do not support a figure for relaxing {listed(unsure, 3)}."
    return limits, doubt if unsure else ""


def _in_words(subject: Subject, sides: _Sides, sign: float, gain: float) -> str:
    verb = "Raising" if sign > 0 else "Lowering"
    name, labels = subject.labels.objectives[0], subject.labels
    return (
        f"{verb if np.ptp(sides.signs) else 'Relaxing'} {sides.name} would "
        f"{'lower' if subject.settings.sign > 0 else 'raise'} {name} by "
        f"{labels.amount(number(gain, 2), name)} per {sides.unit or 'unit'}"
    )


def _weights(
    descent: np.ndarray, normals: np.ndarray, owners: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return the r weights with which `r x d` normals best add up to a direction.

    Where others can stand in for a constraint, relaxing it alone gains only the least
    multiplier that it can have. `owners` groups the rows, and `sizes` had scaled them.
    """
    weights = nnls(normals.T, descent)[0]
    least = weights.copy()
    if np.linalg.matrix_rank(normals, 1e-6) < len(normals):
        for owner in np.unique(owners[weights > 0]):
            own = owners == owner
            cost = own * sizes[own].min() / sizes
            found = linprog(cost, A_eq=normals.T, b_eq=weights @ normals)
            least[own] = found.x[own] if found.success else weights[own]
    return least
