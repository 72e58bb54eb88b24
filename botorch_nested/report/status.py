"""The short version of a report, for a terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator

from botorch_nested.report.findings import Findings
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import printable


def status_lines(
    subject: Subject, width: int = 80, quick: bool = False
) -> Iterator[str]:
    """Yield each line as soon as it is known.

    Args:
        subject: The study.
        width: The characters in a line.
        quick: Whether to leave out the answers that need a model.
    """

    def wrapped(text: str, indent: str = "") -> list[str]:
        return textwrap.wrap(
            printable(text),
            width,
            initial_indent=indent,
            subsequent_indent=indent,
            break_long_words=False,
            break_on_hyphens=False,
        )

    findings = Findings(subject, quick)
    title = subject.settings.title or ""
    for text in (title, f"{subject.aim}. {subject.tally}.", *subject.remarks):
        yield from wrapped(text)
    for topic, question in findings.questions.items():
        yield from ("", question)
        answer = getattr(findings, topic).answer
        yield from wrapped(f"{answer.verdict} {answer.grounds}", "  ")
        for item in findings.design.inputs if topic == "design" else ():
            note = f" ({item.note})" if item.note else ""
            setting = subject.labels.equation(item.name, item.value)
            yield printable(f"    {setting}{note}")
