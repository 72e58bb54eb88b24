import re
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy.stats import qmc

from botorch_nested import NestedOptimizer
from botorch_nested.report.findings import Findings
from botorch_nested.report.page import render
from botorch_nested.report.subject import Subject


class Page(HTMLParser):
    """A report as a browser would take it: its tags, its text and its tables."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.tables, self._words, self._open = [], [], [], None
        self.html = html
        self.feed(html)
        self.text = re.sub(r"\s+", " ", "".join(self._words))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
        if tag in ("td", "th", "style"):
            self._open = tag

    def handle_endtag(self, tag):
        self._open = None if tag == self._open else self._open

    def handle_data(self, data):
        if self._open != "style":
            self._words.append(data)
        if self._open in ("td", "th"):
            self.tables[-1][-1][-1] += data

    def table(self, *headers):
        """Return the last table with a row that starts so, by its first cells."""
        found = [
            t
            for t in self.tables
            if any(tuple(r[: len(headers)]) == headers for r in t)
        ]
        return {row[0]: row[1:] for row in found[-1]}


@pytest.fixture(scope="session")
def spread():
    def points(n, d, low=0.0, high=1.0):
        return low + (high - low) * qmc.Halton(d, rng=1).random(n)

    return points


@pytest.fixture(scope="session")
def findings_of():
    def find(study):
        if isinstance(study, NestedOptimizer):
            return Findings(Subject.of_result(study.result()))
        return Findings(Subject.of_file(study))

    return find


@pytest.fixture(scope="session")
def page_of(findings_of):
    def read(source):
        if isinstance(source, str):
            return Page(source)
        return Page(
            render(source if isinstance(source, Findings) else findings_of(source))
        )

    return read


@pytest.fixture(scope="session")
def history():
    """Make a study of one variable, whose runs gave these objectives; NaN fails."""

    def tell(values, **options):
        optimizer = NestedOptimizer({"x": (0, 1)}, **{"n_init": 4} | options)
        X = np.linspace(0, 1, len(values))[:, None]
        optimizer.tell(X, X, np.array(values, float))
        return optimizer

    return tell
