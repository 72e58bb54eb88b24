"""Lays the findings out as one HTML page, and writes it."""

from __future__ import annotations

import math
import os
from datetime import datetime
from pathlib import Path
from typing import Any
from uuid import uuid4

from jinja2 import Environment, PackageLoader, StrictUndefined

from botorch_nested.loop.result import OptimizationResult
from botorch_nested.report import figures, labels, tables, wording
from botorch_nested.report.findings import Findings
from botorch_nested.report.questions import failures, influence, nearby, trust
from botorch_nested.report.subject import Subject
from botorch_nested.study.storage import FORMAT

# Tables other than those of runs keep this many rows in view.
MOST_ROWS = 12


def write_report(result: OptimizationResult, path: str | os.PathLike[str]) -> None:
    """Write what a study has learned as one HTML file that needs no network.

    Args:
        result: The study's result.
        path: The file to write, which ends in ".html".
    """
    file = checked_destination(path)
    write_page(Subject.of_result(result), file)


def checked_destination(path: str | os.PathLike[str]) -> Path:
    """Refuse a bad place for a report, before the work of making it."""
    given = Path(path).expanduser()
    file = given.resolve()
    if file.is_dir():
        raise ValueError(f"{path} is a folder. Name a file, such as report.html.")
    if file.is_file() and _is_study(file):
        raise ValueError(
            f"{path} holds a study, which the report would overwrite. Name another "
            "file, such as report.html."
        )
    if given.suffix.lower() not in (".html", ".htm"):
        raise ValueError(
            f"A report is an HTML page, but {path} does not end in .html. Name it so; "
            "for a PDF, print the page from a browser."
        )
    if not file.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {file.parent}. Make it, or write the report elsewhere."
        )
    if not os.access(file.parent, os.W_OK):
        raise PermissionError(
            f"The folder {file.parent} is read-only. Write the report elsewhere."
        )
    return file


def write_page(subject: Subject, file: Path) -> None:
    """Replace the file in one step, so that a browser never shows half a report."""
    content = render(Findings(subject)).encode()
    draft = file.with_name(f".report-{uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        os.replace(draft, file)
    except OSError as error:
        raise type(error)(
            f"Cannot write {file}: {error.strerror}. Free some space, or write the "
            "report elsewhere."
        ) from error
    finally:
        if draft.exists():
            draft.unlink()


def render(findings: Findings) -> str:
    """Return the page."""
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        finalize=_shown,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=wording.number,
        counted=wording.counted,
        listed=wording.listed,
        shortened=wording.shortened,
        log_text=wording.log_text,
        explained=trust.explained_percent,
    )
    environment.tests["nan"] = math.isnan
    return environment.get_template("report.html").render(
        findings=findings,
        subject=findings.subject,
        questions=findings.questions,
        now=datetime.now().astimezone(),
        most_rows=MOST_ROWS,
        # A section calls for its own charts and tables, so no others are made.
        figures=figures,
        tables=tables,
        good_share=trust.GOOD_SHARE,
        rough_share=trust.ROUGH_SHARE,
        step=nearby.STEP,
        negligible=influence.NEGLIGIBLE,
        most_outputs=labels.MOST_NAMES,
        most_causes=failures.MOST_CAUSES,
    )


def _shown(value: Any) -> Any:
    """Spell out control characters, which escaping for HTML would let through."""
    return wording.printable(value, keep="\n\t") if type(value) is str else value


def _is_study(file: Path) -> bool:
    with file.open("rb") as stream:
        start = stream.read(64).lstrip(b"\xef\xbb\xbf \t\r\n")
        # An editor may have moved the format's name away from the top.
        return start.startswith(b"{") and FORMAT.encode() in start + stream.read()
