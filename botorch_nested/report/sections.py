"""What does the model say of a robust design, of an emulator, and of a posterior?"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from botorch_nested.loop.risk import risk_of_design
from botorch_nested.report import figures
from botorch_nested.report.charts import Chart
from botorch_nested.report.questions.fit import curves_of
from botorch_nested.report.questions.sobol import Sobol
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer, Tone, listed, number, percent
from botorch_nested.strategy.goals.learning import Exploration
from botorch_nested.strategy.goals.posterior import Posterior
from botorch_nested.strategy.goals.robust import RobustOptimum

_SCENARIOS, _MOST_OUTPUTS, _MOST_CAUSES, _MOST_PARAMETERS = 2048, 12, 3, 6
_TOO_EARLY = Answer("It cannot be said yet.", "Too few runs have succeeded.")


@dataclass(frozen=True)
class Section:
    """An answer with its evidence. The first row of a table is its header."""

    answer: Answer
    table: list[list[str]] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    corner: list[list[Chart]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def robust_design(subject: Subject) -> Section:
    """Give the nominal design, with its risk and the constraints' probabilities."""
    goal, labels, space = subject.goal, subject.labels, subject.settings.space
    if (risk := risk_of_design(goal)) is None or (x := goal.recommended) is None:
        return Section(_TOO_EARLY)
    objective, (value, low, high) = labels.objectives[0], risk.objective
    chosen = [
        labels.amount(f"{name} = {labels.value(column, x[column])}", name)
        for column, name in enumerate(space.names)
        if name not in space.distributions
    ]
    table = [["Estimate", "Value", "95% interval"]]
    name = f"{risk.name.capitalize()} of {labels.heading(objective)}"
    table.append([name, number(value), f"{number(low)} to {number(high)}"])
    for event, (chance, low, high) in risk.probabilities.items():
        table.append([f"P({event})", f"{chance:.2%}", f"{low:.2%} to {high:.2%}"])
    grounds = (
        f"The {risk.name} of {objective} is {labels.amount(number(value), objective)}."
    )
    if risk.reliability:
        holds = (
            "Every constraint holds"
            if goal.is_satisfied
            else "No design was found whose constraints hold"
        )
        grounds += f" {holds} with a probability of {100 * risk.reliability:g}%."
    tone: Tone = "poor" if not goal.is_satisfied else "fair" if risk.doubts else "good"
    notes = ["These are estimates from the model. The design need not have been run."]
    notes += [
        f"The function of stage {name} is not stored, so it is learned here."
        for name in subject.lost
    ]
    verdict = f"{listed(chosen, len(chosen))}."
    return Section(
        Answer(verdict, " ".join([grounds, *risk.doubts]), tone), table, notes=notes
    )


def scatter_at_design(subject: Subject) -> Section:
    """Show each output's distribution, and trace it to inputs and stages."""
    goal, labels, settings = subject.goal, subject.labels, subject.settings
    assert isinstance(goal, RobustOptimum)
    if goal.design is None:
        return Section(_TOO_EARLY)
    A = goal.scatter.points(goal.design.u[None], goal.scatter.sample(_SCENARIOS))[0]
    B, is_column = (
        np.random.default_rng(0).permutation(A),
        np.eye(A.shape[1], dtype=bool),
    )
    routes = [
        (f"{settings.space.names[column]} through {stage.name}", stage.name, column)
        for stage in settings.stages
        for column in stage.inputs
        if column in goal.scatter.columns
    ]
    sobol, parts = Sobol(goal.emulation, A, B), labels.all_parts[:_MOST_OUTPUTS]
    changes = (
        sobol.through_stage(s, np.where(is_column[c], B, A)) for _, s, c in routes
    )
    table, charts = [["Output", "Mean", "Deviation", "Caused by"]], []
    for part, shares in zip(parts, sobol.indices(parts, changes)[1], strict=True):
        name, Y, varies = labels.heading(part.label), part.of(sobol.at_A), shares.any()
        ranked = [k for k in np.argsort(-shares, kind="stable") if shares[k] >= 0.01]
        causes = [f"{routes[k][0]} ({percent(min(shares[k], 1))})" for k in ranked]
        sources = listed(causes, _MOST_CAUSES) or "unknown causes"
        deviation = number(np.sqrt(np.nanvar(Y, 0).mean()), 3)
        scatter = [deviation, sources] if varies else ["0", "nothing"]
        table.append([name, number(float(np.nanmean(Y))), *scatter])
        if varies and part.is_single:
            place = part.stage, part.start
            limits = [
                s.sign * s.bound for s in settings.output_bounds if s[:2] == place
            ]
            charts.append(figures.histogram(name, Y[:, 0], limits))
    name, _, size, sources = table[1]
    answer = Answer(f"{name} scatters by {size}.", f"That comes from {sources}.")
    note = (
        "The shares are total Sobol indices. A stretch of a curve is given as a whole."
    )
    return Section(answer, table, charts, notes=[note])


def emulator_accuracy(subject: Subject) -> Section:
    """Give the cross-validated error, and the stage that adds the most of it."""
    goal = subject.goal
    assert isinstance(goal, Exploration)
    if np.isinf(goal.error):
        return Section(_TOO_EARLY)
    variances = goal.focus(goal.emulation).variances.sum(0)
    parts = np.split(
        variances / (variances.sum() or 1), np.cumsum(goal.emulation.normals)[:-1]
    )
    shares = {
        n: p.sum() for n, p in zip(subject.settings.names, parts, strict=True) if len(p)
    }
    grounds = [f"stage {name} adds {percent(share)}" for name, share in shares.items()]
    tone: Tone = "good" if goal.error <= (subject.settings.accuracy or 0.1) else "fair"
    return Section(
        Answer(
            f"{goal.headline()}.",
            f"Of the error that it expects, {listed(grounds)}.",
            tone,
        )
    )


def posterior(subject: Subject) -> Section:
    """Give the parameters' quantiles, a corner plot and the predictive bands."""
    goal, labels, space = subject.goal, subject.labels, subject.settings.space
    assert isinstance(goal, Posterior)
    if not goal.can_guide or goal.incumbent is None:
        return Section(_TOO_EARLY)
    found, columns = goal.draw(2000, seed=0), np.flatnonzero(~space.fixed).tolist()
    table, summary = [["Parameter", "5%", "Median", "95%"]], []
    for column in columns:
        values, name = found.draws[:, column], space.names[column]
        if space.unordered[column]:
            levels, counts = np.unique(values, return_counts=True)
            shares = [
                f"{labels.value(column, v)} ({percent(k / len(values))})"
                for v, k in zip(levels, counts, strict=True)
            ]
            table.append([name, "", listed(shares), ""])
            continue
        low, median, high = (
            number(q, 4) for q in np.quantile(values, [0.05, 0.5, 0.95])
        )
        table.append([labels.heading(name), low, median, high])
        summary.append(labels.amount(f"{name} = {median} ({low} to {high})", name))
    if not goal.misfit.has_sd:
        table.append(
            [
                "Noise",
                *(number(q, 3) for q in np.quantile(found.noise, [0.05, 0.5, 0.95])),
            ]
        )
    checks = f"Medians, with 90% intervals. R-hat is {found.r_hat:.2f}."
    answer = Answer(
        f"{listed(summary) or table[1][2]}.",
        " ".join([checks, *found.doubts]),
        "fair" if found.doubts else "good",
    )

    rows = slice(_SCENARIOS // 4)
    residuals = goal.residuals(
        goal.emulation.outputs(space.to_unit(found.draws[rows]))
    )[0]
    residuals += found.noise[rows, None] * np.random.default_rng(0).normal(
        size=residuals.shape
    )
    ends = np.quantile(residuals, [0.025, 0.975], 0)
    curves = list(curves_of(subject, subject.settings.stages[-1], goal.incumbent))
    bands = [
        figures.curve_charts(subject, c, c.measured + c.sd * ends[:, c.columns])[0]
        for c in curves[:_MOST_OUTPUTS]
    ]
    corner = figures.corner(subject, found.draws, columns[:_MOST_PARAMETERS])
    notes = [f"The corner plot shows the first {_MOST_PARAMETERS} parameters."] * (
        len(columns) > _MOST_PARAMETERS
    )
    return Section(answer, table, bands, corner, notes)
