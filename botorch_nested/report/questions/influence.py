"""Which inputs matter, and through which intermediate outputs?"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from botorch_nested.report.labels import Part
from botorch_nested.report.questions.routes import Routes
from botorch_nested.report.questions.sampling import Sample
from botorch_nested.report.questions.sobol import Sobol
from botorch_nested.report.questions.trust import Grade, Trust, grounds_of
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer, listed, percent

# A smaller total index rounds to nothing.
NEGLIGIBLE = 0.005
# Routes are traced for this many inputs, the strongest.
MOST_INPUTS = 12
# The short answer names up to three inputs, from this share of the strongest's index.
_STRONG = 0.2


class Effect(NamedTuple):
    """An input's indices on an objective.

    `routes` has its total index through each of `Influence.parts`, and then directly;
    NaN where the stages leave no such route, and nothing if it was not traced.
    """

    name: str
    first: float
    total: float
    routes: list[float]


class Ranking(NamedTuple):
    """The inputs of one objective, the strongest first."""

    objective: str
    effects: list[Effect]
    grade: Grade
    grounds: str


class Influence(NamedTuple):
    """What drives the objectives, and through which `parts`."""

    answer: Answer
    rankings: Sequence[Ranking] = ()
    parts: Sequence[Part] = ()
    notes: Sequence[str] = ()


def trace_influence(
    subject: Subject, sample: Sample, trust: Trust, local: Collection[str]
) -> Influence:
    """Estimate the indices, and say how far to believe them.

    Args:
        subject: The study.
        sample: The designs to average over.
        trust: The model's grades.
        local: The inputs that matter at the best design, which are never dismissed.
    """
    if subject.hidden:
        return Influence(_without_function(subject))
    sobol = Sobol(subject.emulation, sample.A, sample.B)
    targets, factors = subject.labels.objective_parts, sample.factors
    crossed = (subject.emulation.medians(sample.crossed(factor)) for factor in factors)
    first, total = sobol.indices(targets, crossed)
    if np.isnan(total).any():
        grounds = "A known function gives no value over too much of the ranges."
        return Influence(Answer("It cannot be said.", grounds))
    routes, rankings = Routes(subject, sobol), []
    strongest = np.argsort(-total.max(0), kind="stable")[:MOST_INPUTS].tolist()
    traced = {i: routes.of(sample, factors[i]).tolist() for i in strongest}
    for k, score in enumerate(trust.objectives):
        effects = []
        for i in np.argsort(-total[k], kind="stable").tolist():
            ways = traced[i][k] if i in traced else []
            effects.append(Effect(factors[i].name, first[k, i], total[k, i], ways))
        rankings.append(Ranking(score.label, effects, score.grade, grounds_of([score])))
    defined = min(map(sobol.defined_share, targets))
    notes = [*routes.notes, *sample.notes, *_notes(subject, defined)]
    answer = _answer(subject, rankings, routes, local)
    return Influence(answer, rankings, routes.parts, notes)


def _notes(subject: Subject, defined: float) -> list[str]:
    notes = []
    if subject.lost:
        notes.append(
            f"The function of stage {listed(subject.lost)} is not stored with the "
            "study, so its exact effect cannot be computed here. A model of its "
            "recorded results stands in for it. In Python, result.report(path) uses "
            "the function itself."
        )
    if subject.lost_constraints:
        notes.append(
            "A constraint that was given as a function is not stored with the study, "
            "so the indices include designs that it forbids."
        )
    if defined < 1:
        notes.append(
            f"A known function gives no value in {percent(1 - defined)} of the ranges. "
            "The indices leave those designs out, which makes them approximate."
        )
    if subject.data.having("failed").any():
        notes.append("Where runs fail, the indices rest on the model's guess.")
    return notes


def _without_function(subject: Subject) -> Answer:
    missing = listed([name for name in subject.hidden if name in subject.lost])
    verdict = f"For {listed(subject.labels.objectives)}, the file alone cannot say."
    grounds = (
        f"It does not hold the function of stage {missing}, and the runs cannot stand "
        f"in for that, since each shows only the best {listed(subject.free)}. In "
        "Python, result.report(path) has the function."
    )
    return Answer(verdict, grounds)


def _answer(
    subject: Subject, rankings: list[Ranking], routes: Routes, local: Collection[str]
) -> Answer:
    settings, is_scalar = subject.settings, subject.goal.is_scalar
    grades = [ranking.grade for ranking in rankings]
    if max(grades) == Grade.POOR:
        grounds = (
            "That takes more runs across the ranges, which a search does not need."
        )
        return Answer("The runs do not show it.", grounds)
    verdicts, sentences = [], []
    for objective, effects, grade, _ in rankings:
        least = max(NEGLIGIBLE, _STRONG * effects[0].total)
        strong = [e for e in effects[:3] if e.total >= least and grade > Grade.POOR]
        names = listed([f"{e.name} ({percent(min(e.total, 1))})" for e in strong])
        if grade == Grade.POOR:
            verdicts.append(f"For {objective}, the model is too poor to say.")
        elif not strong:
            verdicts.append(f"None changes {objective}.")
        else:
            lead = "Above all" if is_scalar else f"For {objective},"
            verdicts.append(f"{lead} {names}.")
        traced = strong if is_scalar else strong[:1]
        ways = {effect.name: routes.in_words(effect.routes) for effect in traced}
        if told := "; ".join(f"{name} acts {way}" for name, way in ways.items() if way):
            sentences.append(f"On {objective}, {told}.")
    if routes.collinear and sentences:
        sentences.append("The routes are less certain than the totals.")
    matter = {e.name for r in rankings for e in r.effects if e.total >= NEGLIGIBLE}
    idle = [effect.name for effect in rankings[0].effects if effect.name not in matter]
    if idle and matter and min(grades) > Grade.POOR:
        if some := [name for name in idle if name in local]:
            sentences.append(f"The best design also depends on {listed(some)}.")
        if some := [name for name in idle if name not in local]:
            claim = (
                "objective hardly depends" if is_scalar else "objectives hardly depend"
            )
            is_constrained = settings.output_constraints or settings.input_constraints
            hedge = ", though a constraint may" if is_constrained else ""
            sentences.append(f"The {claim} on {listed(some, 3)}{hedge}.")
    if Grade.ROUGH in grades:
        sentences.append("The model is rough, so take the figures as a guide only.")
    return Answer(" ".join(verdicts), " ".join(sentences))
