"""What was spent at each fidelity, and how well do the levels agree?"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

from botorch_nested.models.alignment import FEWEST_TARGET_RUNS
from botorch_nested.report.charts import Chart
from botorch_nested.report.figures import parity_chart
from botorch_nested.report.sections import Section
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer, Tone, listed, number, percent
from botorch_nested.study.costs import cost_of
from botorch_nested.study.data import SAME_POINT

_HEADER = [
    "Level",
    "Runs",
    "Failed",
    "Cost",
    "Share",
    "Mean offset",
    "Rank correlation",
]


def compare_levels(subject: Subject, with_model: bool) -> Section:
    """Give each level's runs and cost, and hold its objective against the true one.

    Args:
        subject: The study, which has a `Fidelity`.
        with_model: Whether to predict a level at the true runs that it was not run at,
            and to say which levels the model learns from.
    """
    data, settings, space = subject.data, subject.settings, subject.settings.space
    assert space.fidelity is not None
    with_model = with_model and not subject.why_no_model
    informative = subject.goal.surrogate.informative_levels() if with_model else None
    levels, total = space.level_of(data.X), cost_of(settings, data.X) or 1
    table, shares, grounds, charts = [_HEADER], [], [], []
    tone: Tone = "good"
    for level, name in enumerate(map(str, space.fidelity.values)):
        own = levels == level
        cost, failed = cost_of(settings, data.X[own]), data.having("failed")[own].sum()
        row = [
            name,
            f"{own.sum():,}",
            f"{failed:,}",
            number(cost),
            percent(cost / total),
        ]
        shares.append(f"{row[-1]} at {name}")
        table.append([*row, "", ""])
        if level == len(space.fidelity.values) - 1:
            break
        lower, true = _pairs(subject, level, with_model)
        if len(true) < FEWEST_TARGET_RUNS or not (np.ptp(lower) and np.ptp(true)):
            grounds.append(f"Too few runs show how well {name} agrees.")
            continue
        offset = number(float(np.mean(lower - true)), 3)
        table[-1][-2:] = offset, f"{spearmanr(lower, true).statistic:.2f}"
        objective = subject.labels.objectives[0]
        amount = subject.labels.amount(offset, objective)
        grounds.append(
            f"At {name}, {objective} is off by {amount} on average, with a rank "
            f"correlation of {table[-1][-1]}."
        )
        if informative is not None and level not in informative:
            grounds.append("It does not help to predict the true level.")
            tone = "fair"
        chart = Chart(subject.labels.heading(objective), "true level", name)
        charts.append(parity_chart(chart, true, lower))
    notes = [
        "Levels are compared at the runs of the true level. Where a level was not run "
        "at such a point, its own model's prediction stands in."
    ]
    answer = Answer(f"The cost is {listed(shares)}.", " ".join(grounds), tone)
    return Section(answer, table, charts, notes=notes if with_model else ())


def _pairs(subject: Subject, level: int, with_model: bool) -> np.ndarray:
    """Return the `2 x n` objectives at a lower level and at the true one."""
    data, space = subject.data, subject.settings.space
    own = data.having("done") & (space.level_of(data.X) == level)
    if not (own.any() and data.done.any()):
        return np.empty((2, 0))
    U, read = (
        space.to_unit(space.at_level(data.X[data.done], level)),
        ~subject.settings.free_columns,
    )
    gaps = cdist(U[:, read], data.U[own][:, read], "chebyshev")
    others = np.full(len(U), np.nan)
    if with_model and not subject.hidden:
        others = subject.emulation.medians(U)[subject.settings.names[-1]][:, 0]
    nearest = data.objectives[own, 0][gaps.argmin(-1)]
    lower = np.where(gaps.min(-1) <= SAME_POINT, nearest, others)
    return np.array([lower, data.objectives[data.done, 0]])[:, np.isfinite(lower)]
