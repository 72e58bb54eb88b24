"""The questions of a report, each answered when it is first asked."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

from botorch_nested.report import sections
from botorch_nested.report.levels import compare_levels
from botorch_nested.report.questions.design import Design, best_design
from botorch_nested.report.questions.failures import explain_failures
from botorch_nested.report.questions.fit import Parameters, judge_fit, judge_parameters
from botorch_nested.report.questions.influence import Influence, trace_influence
from botorch_nested.report.questions.limits import Limits, find_limits
from botorch_nested.report.questions.nearby import Nearby, look_nearby
from botorch_nested.report.questions.progress import judge_progress
from botorch_nested.report.questions.sampling import Sample
from botorch_nested.report.questions.trust import Grade, Trust, judge_trust
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer

# By the attribute of `Findings` that answers each.
QUESTIONS = {
    "fit": "How good is the fit?",
    "posterior": "What is the posterior?",
    "robust": "What is the best design under scatter?",
    "scatter": "How do its outputs scatter, and why?",
    "accuracy": "How accurate is the emulator?",
    "parameters": "How well are the parameters determined?",
    "design": "What is the best design?",
    "limits": "What holds it back?",
    "nearby": "Which inputs matter there?",
    "progress": "Is it still improving?",
    "levels": "What was spent at each fidelity, and how well do they agree?",
    "trust": "Can the model be trusted?",
    "influence": "Which inputs matter across the ranges?",
    "failures": "What failed, where and why?",
}
# The questions of the goals that answer from the model. The others get the rest.
_OF_GOALS = {
    "posterior": ("fit", "posterior", "failures"),
    "risk": ("robust", "scatter", "trust", "failures"),
    "explore": ("accuracy", "trust", "influence", "failures"),
}
_OWN = {"posterior", "robust", "scatter", "accuracy"}
_NEED_A_MODEL = {"parameters", "nearby", "trust", "influence", *_OWN}
_UNKNOWN = Answer("It cannot be said yet.", "That takes a model.")
T = TypeVar("T")


def _of_subject(function: Callable[[Subject], T]) -> cached_property[T]:
    """Make a property of an answer that rests on no other."""
    return cached_property(lambda findings: function(findings.subject))


class Findings:
    """What a study has learned.

    Args:
        subject: The study.
        quick: Whether to leave out what takes a model.
    """

    fit = _of_subject(judge_fit)
    posterior = _of_subject(sections.posterior)
    robust = _of_subject(sections.robust_design)
    scatter = _of_subject(sections.scatter_at_design)
    accuracy = _of_subject(sections.emulator_accuracy)
    progress = _of_subject(judge_progress)
    failures = _of_subject(explain_failures)
    _sample = _of_subject(Sample)

    def __init__(self, subject: Subject, quick: bool = False) -> None:
        self.subject, self._quick = subject, quick

    @property
    def questions(self) -> dict[str, str]:
        """Those of `QUESTIONS` that this study raises."""
        subject, skipped = self.subject, set(_NEED_A_MODEL if self._quick else ())
        if own := _OF_GOALS.get(subject.settings.goal_name):
            return {key: QUESTIONS[key] for key in own if key not in skipped}
        skipped |= _OWN
        if subject.settings.space.fidelity is None:
            skipped.add("levels")
        if not subject.misfits:
            skipped.add("fit")
        if subject.settings.names[-1] not in (stage.name for stage in subject.misfits):
            skipped.add("parameters")
        elif not self.design.has_limits:
            skipped.add("limits")
        return {key: text for key, text in QUESTIONS.items() if key not in skipped}

    @cached_property
    def levels(self) -> sections.Section:
        return compare_levels(self.subject, with_model=not self._quick)

    @cached_property
    def parameters(self) -> Parameters:
        return judge_parameters(self.subject, self.design)

    @cached_property
    def design(self) -> Design:
        return best_design(self.subject, with_errors=not self._quick)

    @cached_property
    def limits(self) -> Limits:
        return find_limits(self.subject, self.design, with_model=not self._quick)

    @cached_property
    def nearby(self) -> Nearby:
        if not self.subject.settings.seeks_best_run or self.subject.why_no_model:
            return Nearby(_UNKNOWN)
        active = [limit.name for limit in self.limits.rows]
        return look_nearby(self.subject, self.design, active)

    @cached_property
    def influence(self) -> Influence:
        if self.subject.why_no_model:
            return Influence(_UNKNOWN)
        local = self.nearby.strong
        return trace_influence(self.subject, self._sample, self._overall, local)

    @cached_property
    def trust(self) -> Trust:
        """The model across the ranges, after the verdict at the best design."""
        if self.subject.why_no_model:
            return Trust(Answer("There is no model.", self.subject.why_no_model))
        trust, grade = self._overall, self.nearby.grade
        if grade is None or not self.subject.settings.simulated:
            return trust
        grounds = " ".join(trust.answer[:2])
        if grade < Grade.GOOD and not self.subject.goal.is_model_judged:
            grounds += " The best design does not rest on the model: it was simulated."
        verdict = f"At the best design it is {grade.word}."
        return trust._replace(answer=Answer(verdict, grounds, grade.tone))

    @cached_property
    def _overall(self) -> Trust:
        return judge_trust(self.subject, self._sample)
