"""The five questions of a report, each answered when it is first asked."""

from __future__ import annotations

from functools import cached_property

from botorch_nested.report.questions.design import Design, best_design
from botorch_nested.report.questions.emulator import NoModelError, fit_emulator
from botorch_nested.report.questions.failures import Failures, explain_failures
from botorch_nested.report.questions.influence import Influence, trace_influence
from botorch_nested.report.questions.progress import Progress, judge_progress
from botorch_nested.report.questions.sampling import Sample
from botorch_nested.report.questions.trust import Trust, judge_trust
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer

# By the attribute of `Findings` that answers each.
QUESTIONS = {
    "design": "What is the best design?",
    "progress": "Is it still improving?",
    "influence": "Which inputs matter, and how?",
    "trust": "Can the model be trusted?",
    "failures": "What failed, where and why?",
}


class Findings:
    """What a study has learned. Only `influence` and `trust` always need a model."""

    def __init__(self, subject: Subject, with_errors: bool = True) -> None:
        self.subject, self._with_errors = subject, with_errors

    @cached_property
    def design(self) -> Design:
        return best_design(self.subject, self._with_errors)

    @cached_property
    def progress(self) -> Progress:
        return judge_progress(self.subject)

    @property
    def influence(self) -> Influence:
        return self._of_model[0]

    @property
    def trust(self) -> Trust:
        return self._of_model[1]

    @cached_property
    def failures(self) -> Failures:
        return explain_failures(self.subject)

    @cached_property
    def _of_model(self) -> tuple[Influence, Trust]:
        subject = self.subject
        try:
            emulator = fit_emulator(subject)
        except NoModelError as error:
            unknown = Answer("It cannot be said yet.", "That takes a model.")
            return Influence(unknown), Trust(Answer("There is no model.", str(error)))
        sample = Sample(subject)
        trust = judge_trust(subject, emulator, sample)
        return trace_influence(subject, emulator, sample, trust), trust
