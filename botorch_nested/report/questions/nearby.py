"""Which inputs matter at the best design, and is the model good there?

Each input is moved alone. A finite step, unlike a gradient, also shows the inputs that
matter at an optimum inside the ranges.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from botorch_nested.report.labels import SHORT_ARRAY
from botorch_nested.report.questions.design import Design
from botorch_nested.report.questions.trust import Grade, grade_of
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer, listed
from botorch_nested.strategy.emulation import FOLDS, Emulation, Outputs
from botorch_nested.study.constraints.combined import COMBINED
from botorch_nested.study.constraints.repair import nearest_allowed

# A step is this share of a range, or reaches the next value or any other category.
STEP = 0.05
MOST_QUANTITIES = 12
_POINTS, _DRAWS = 21, 32
# An input is named from this share of the strongest one's effect.
_STRONG = 0.1


class Quantity(NamedTuple):
    """An output or a formula. The key ones are objectives and active constraints."""

    label: str
    stage: str
    column: int
    is_key: bool = False
    limits: tuple[float, ...] = ()


class Profile(NamedTuple):
    """The q quantities at `n` values of one input, of which the first is the best's.

    Attributes:
        column: The input.
        places: Its `n` unit coordinates.
        curves: The `3 x n x q` medians, and the ends of their 95% intervals.
        effects: The `q` largest changes within a step.
        errors: The `q` largest posterior errors within a step.
    """

    column: int
    places: np.ndarray
    curves: np.ndarray
    effects: np.ndarray
    errors: np.ndarray


class Nearby(NamedTuple):
    """The profiles, the strongest first, and each quantity's error and grade there.

    `strong` names the inputs that matter to a key quantity.
    """

    answer: Answer
    quantities: Sequence[Quantity] = ()
    profiles: Sequence[Profile] = ()
    errors: Sequence[float] = ()
    grades: Sequence[Grade] = ()
    strong: Collection[str] = ()

    @property
    def effects(self) -> np.ndarray:
        """Each quantity's largest change within a step of any input."""
        return np.max([profile.effects for profile in self.profiles], 0)

    @property
    def grade(self) -> Grade | None:
        """The model's grade for the objectives and the active constraints."""
        keys = (quantity.is_key for quantity in self.quantities)
        return min(compress(self.grades, keys), default=None)


def look_nearby(subject: Subject, design: Design, active: list[str]) -> Nearby:
    """Move each input from the best run, and judge the model there.

    Args:
        subject: The study.
        design: Its best run.
        active: The names of the active constraints.
    """
    space, quantities = subject.settings.space, _quantities(subject, design, active)
    if not (design.inputs and quantities):
        return Nearby(Answer("It cannot be said."))
    columns = np.flatnonzero(~space.fixed).tolist()
    profiles = [_profile(subject, quantities, column) for column in columns]
    effects = np.array([profile.effects for profile in profiles])
    errors, grades = _judged(subject, quantities, profiles)
    shares = effects / np.where(effects.any(0), effects.max(0), 1)
    names = np.array(space.names, object)[columns]
    sentences = []
    for quantity, share, grade in zip(quantities, shares.T, grades, strict=True):
        order = np.argsort(-share, kind="stable")
        most = listed(names[order[share[order] >= _STRONG]].tolist())
        if quantity.is_key and grade == Grade.POOR:
            sentences.append(f"For {quantity.label}, the model is too poor to say.")
        elif quantity.is_key:
            hedge = ", by a rough model" * (grade == Grade.ROUGH)
            sentences.append(f"For {quantity.label}: {most or 'none'}{hedge}.")
    verdict = " ".join(sentences[: subject.settings.objectives])
    grounds = " ".join(sentences[subject.settings.objectives :])
    if subject.hidden:
        verdict = "For the objective, the file alone cannot say."
        grounds = " ".join(sentences)
    strengths = shares @ [1 if q.is_key else 0.01 for q in quantities]
    profiles = [profiles[k] for k in np.argsort(-strengths, kind="stable")]
    strong = {*names[(shares[:, [q.is_key for q in quantities]] >= _STRONG).any(-1)]}
    answer = Answer(verdict, grounds)
    return Nearby(answer, quantities, profiles, errors, grades, strong)


def _quantities(subject: Subject, design: Design, active: list[str]) -> list[Quantity]:
    """List the objectives, the constrained outputs, and then the others."""
    settings, labels, data = subject.settings, subject.labels, subject.data
    last = settings.names[-1]
    found = [Quantity(name, last, k, True) for k, name in enumerate(labels.objectives)]
    for check in design.checks:
        if worst := check.worst:
            is_key = check.statement in active or not check.is_met
            output = worst.stage, worst.index
            found.append(Quantity(check.label, *output, is_key, worst.limits))
    for stage in settings.names if design.inputs else ():
        layout, values = labels.layouts[stage], data.outputs[stage][data.done]
        for place, _ in layout.places.values():
            columns = list(range(place.start, place.stop))
            if len(columns) > SHORT_ARRAY:  # Of a curve, the value that varies most.
                columns = [columns[values[:, place].std(0).argmax()]]
            found += [Quantity(layout.labels[k], stage, k) for k in columns]
    distinct: dict[tuple[str, int], Quantity] = {}
    lost = [*subject.hidden, COMBINED] if subject.hidden else []
    for quantity in sorted(found, key=lambda quantity: not quantity.is_key):
        is_plain = not (quantity.is_key or quantity.limits)
        is_copy = is_plain and quantity.stage in subject.passing
        if not (is_copy or quantity.stage in lost):
            distinct.setdefault((quantity.stage, quantity.column), quantity)
    return list(distinct.values())[:MOST_QUANTITIES]


def _read(quantities: list[Quantity], outputs: Outputs) -> np.ndarray:
    """Pick the `... x q` quantities from all stages' `... x m` outputs."""
    return np.stack([outputs[q.stage][..., q.column] for q in quantities], -1)


def _profile(subject: Subject, quantities: list[Quantity], column: int) -> Profile:
    space, inputs = subject.settings.space, subject.settings.input_constraints
    centre = subject.data.U[subject.goal.incumbent]
    here = centre[column]
    if space.discrete[column] and space.levels[column].count <= _POINTS:
        places = space.unit_levels(column)
    else:
        places = np.append(np.linspace(0, 1, _POINTS), [here - STEP, here + STEP])
    U = np.tile(centre, (1 + len(places), 1))
    U[1:, column] = places
    X = space.from_unit(U)
    offsets = space.to_unit(X)[:, column] - here
    gaps = [side[side > 1e-9] for side in (offsets, -offsets)]
    reach = max([STEP, *(gap.min() for gap in gaps if len(gap))])
    is_near = (np.abs(offsets) <= reach + 1e-9) | space.unordered[column]
    if inputs.equalities[:, column].any():  # The model knows nothing beside them.
        equalities = inputs.subset(list(compress(inputs.texts, inputs.is_equality)))
        low, high = np.tile(space.low, (len(X), 1)), np.tile(space.high, (len(X), 1))
        low[:, column] = high[:, column] = X[:, column]
        X = nearest_allowed(equalities, X, low, high)
    U = np.where(np.isnan(X), centre, space.to_unit(X))
    emulation = subject.emulation
    middle = _read(quantities, emulation.medians(U))
    draws = _read(quantities, emulation.outputs(U, emulation.nodes(_DRAWS)))
    curves = np.array([middle, *np.quantile(draws, [0.025, 0.975], 0)])
    changes = np.abs(middle - middle[0])
    errors = np.sqrt(((draws - middle) ** 2).mean(0))
    largest = (np.nan_to_num(table[is_near]).max(0) for table in (changes, errors))
    return Profile(column, U[:, column], curves, *largest)


def _judged(
    subject: Subject, quantities: list[Quantity], profiles: list[Profile]
) -> tuple[list[float], list[Grade]]:
    """Hold each quantity's error beside the best run against the effect of a step.

    The error is the model's own, or that of cross-validation on the nearest runs if
    that is larger. A run further than a step away may err by more, in proportion.
    """
    data, settings, row = subject.data, subject.settings, subject.goal.incumbent
    rows, count = np.flatnonzero(data.whole), settings.dimension
    places = settings.space.features(data.U, ~settings.space.fixed)
    distances = np.linalg.norm(places[rows] - places[row], axis=-1)
    nearest = distances.argsort()[: 2 * count + 2]
    seen = _read(quantities, data.reported)
    effects = np.max([profile.effects for profile in profiles], 0)
    shares = []
    for fold in np.unique(nearest % FOLDS).tolist():
        held = rows[nearest[nearest % FOLDS == fold]]
        emulation = Emulation(subject.goal.surrogate, fold=fold)
        predicted = _read(quantities, emulation.medians(data.U[held]))
        sizes = np.maximum(np.abs(seen[held] - seen[row]), effects)
        shares += list((predicted - seen[held]) / np.where(sizes > 0, sizes, 1))
    tested = effects * np.sqrt(np.mean(np.nan_to_num(shares, nan=1) ** 2, 0))
    errors = np.max([tested, *(profile.errors for profile in profiles)], 0)
    # So few runs can all be fitted, and show nothing of the error.
    ceiling = Grade(int(len(rows) >= count + 3) + int(len(rows) >= 2 * count + 4))
    is_constant = np.ptp(seen[rows], 0) == 0
    explained = np.where(is_constant, 1, 1 - (errors / effects.clip(1e-100)) ** 2)
    return errors.tolist(), [min(grade_of(share), ceiling) for share in explained]
