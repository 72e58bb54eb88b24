"""What does the model say of a robust design, of an emulator, and of a posterior?"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from botorch_nested.loop.risk import risk_of_design
from botorch_nested.report import figures
from botorch_nested.report.charts import Chart
from botorch_nested.report.questions.fit import curves_of
from botorch_nested.report.questions.sobol import Sobol
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer, Tone, listed, number, percent
from botorch_nested.strategy.goals.learning import Exploration
from botorch_nested.strategy.goals.posterior import Posterior, PosteriorSample
from botorch_nested.strategy.goals.robust import RobustOptimum

_SCENARIOS, _BAND_DRAWS = 2048, 512
_MOST_OUTPUTS, _MOST_CAUSES, _MOST_PARAMETERS = 12, 3, 6
_TOO_EARLY = Answer("It cannot be said yet.", "Too few runs have succeeded.")


class Section(NamedTuple):
    """An answer with its evidence. The first row of a table is its header."""

    answer: Answer
    table: Sequence[list[str]] = ()
    charts: Sequence[Chart] = ()
    corner: Sequence[list[Chart]] = ()
    notes: Sequence[str] = ()


def robust_design(subject: Subject) -> Section:
    """Give the nominal design, with its risk and the constraints' probabilities."""
    goal, labels, space = subject.goal, subject.labels, subject.settings.space
    if (risk := risk_of_design(goal)) is None or (x := goal.recommended) is None:
        return Section(_TOO_EARLY)
    objective, (value, low, high) = labels.objectives[0], risk.objective
    chosen = [
        labels.equation(name, labels.value(column, x[column]))
        for column, name in enumerate(space.names)
        if name not in space.distributions
    ]
    table = [["Estimate", "Value", "95% interval"]]
    name = f"{risk.name.capitalize()} of {labels.heading(objective)}"
    table.append([name, number(value), f"{number(low)} to {number(high)}"])
    for event, (chance, low, high) in risk.probabilities.items():
        table.append([f"P({event})", f"{chance:.2%}", f"{low:.2%} to {high:.2%}"])
    amount = labels.amount(number(value), objective)
    grounds = [f"The {risk.name} of {objective} is {amount}."]
    if risk.reliability:
        holds = "No design was found whose constraints hold"
        holds = "Every constraint holds" if goal.is_satisfied else holds
        grounds.append(f"{holds} with a probability of {100 * risk.reliability:g}%.")
    tone: Tone = "poor" if not goal.is_satisfied else "fair" if risk.doubts else "good"
    notes = ["These are estimates from the model. The design need not have been run."]
    notes += [
        f"The function of stage {name} is not stored, so it is learned here."
        for name in subject.lost
    ]
    verdict = f"{listed(chosen, len(chosen))}."
    answer = Answer(verdict, " ".join([*grounds, *risk.doubts]), tone)
    return Section(answer, table, notes=notes)


def scatter_at_design(subject: Subject) -> Section:
    """Show each output's distribution, and trace it to inputs and stages."""
    goal, labels, settings = subject.goal, subject.labels, subject.settings
    assert isinstance(goal, RobustOptimum)
    if goal.design is None:
        return Section(_TOO_EARLY)
    A = goal.scatter.points(goal.design.u[None], goal.scatter.sample(_SCENARIOS))[0]
    B, columns = np.random.default_rng(0).permutation(A), np.arange(A.shape[1])
    crossed = {c: np.where(columns == c, B, A) for c in goal.scatter.columns}
    # Each scattered input is drawn anew for one of its stages alone.
    routes = {
        f"{settings.space.names[c]} through {stage.name}": (stage.name, crossed[c])
        for stage in settings.stages
        for c in stage.inputs
        if c in crossed
    }
    sobol, parts = Sobol(goal.emulation, A, B), labels.all_parts[:_MOST_OUTPUTS]
    changes = (sobol.through_stage(stage, U) for stage, U in routes.values())
    table, charts = [["Output", "Mean", "Deviation", "Caused by"]], []
    for part, shares in zip(parts, sobol.indices(parts, changes)[1], strict=True):
        name, Y, varies = labels.heading(part.label), part.of(sobol.at_A), shares.any()
        ranked = sorted(zip(routes, shares, strict=True), key=lambda pair: -pair[1])
        causes = [f"{route} ({percent(min(s, 1))})" for route, s in ranked if s >= 0.01]
        sources = listed(causes, _MOST_CAUSES) or "unknown causes"
        deviation = number(np.sqrt(np.nanvar(Y, 0).mean()), 3)
        scatter = [deviation, sources] if varies else ["0", "nothing"]
        table.append([name, number(float(np.nanmean(Y))), *scatter])
        if varies and part.is_single:
            place, sides = (part.stage, part.start), settings.output_bounds
            limits = [side.sign * side.bound for side in sides if side[:2] == place]
            charts.append(figures.histogram(name, Y[:, 0], limits))
    name, _, size, sources = table[1]
    answer = Answer(f"{name} scatters by {size}.", f"That comes from {sources}.")
    note = "The shares are total Sobol indices. A stretch of a curve counts as one."
    return Section(answer, table, charts, notes=[note])


def emulator_accuracy(subject: Subject) -> Section:
    """Give the cross-validated error, and the stage that adds the most of it."""
    goal = subject.goal
    assert isinstance(goal, Exploration)
    if np.isinf(goal.error):
        return Section(_TOO_EARLY)
    variances = goal.focus(goal.emulation).variances.sum(0)
    shares = variances / (variances.sum() or 1)
    by_stage = np.split(shares, np.cumsum(goal.emulation.normals)[:-1])
    added = [
        f"stage {name} adds {percent(own.sum())}"
        for name, own in zip(subject.settings.names, by_stage, strict=True)
        if len(own)
    ]
    grounds = f"Of the error that it expects, {listed(added)}."
    tone: Tone = "good" if goal.error <= (subject.settings.accuracy or 0.1) else "fair"
    return Section(Answer(f"{goal.headline()}.", grounds, tone))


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
        low, median, high = _quantiles(values, 4)
        table.append([labels.heading(name), low, median, high])
        summary.append(labels.equation(name, f"{median} ({low} to {high})"))
    if not goal.misfit.has_sd:
        table.append(["Noise", *_quantiles(found.noise, 3)])
    checks = f"Medians, with 90% intervals. R-hat is {found.r_hat:.2f}."
    verdict, grounds = listed(summary) or table[1][2], " ".join([checks, *found.doubts])
    answer = Answer(f"{verdict}.", grounds, "fair" if found.doubts else "good")
    corner, notes = figures.corner(subject, found.draws, columns[:_MOST_PARAMETERS]), []
    if len(columns) > _MOST_PARAMETERS:
        notes.append(f"The corner plot shows the first {_MOST_PARAMETERS} parameters.")
    bands = _predictive_bands(subject, goal, found)
    return Section(answer, table, bands, corner, notes)


def _quantiles(values: np.ndarray, digits: int) -> list[str]:
    return [number(q, digits) for q in np.quantile(values, [0.05, 0.5, 0.95])]


def _predictive_bands(
    subject: Subject, goal: Posterior, found: PosteriorSample
) -> list[Chart]:
    """Draw each curve with the band that holds 95% of new measurements."""
    U = subject.settings.space.to_unit(found.draws[:_BAND_DRAWS])
    residuals = goal.residuals(goal.emulation.medians(U))
    noise = np.random.default_rng(0).normal(size=residuals.shape)
    residuals += found.noise[:_BAND_DRAWS, None] * noise
    ends = np.quantile(residuals, [0.025, 0.975], 0)
    curves = curves_of(subject, subject.settings.stages[-1], goal.incumbent or 0)
    return [
        figures.curve_charts(subject, c, c.measured + c.sd * ends[:, c.columns])[0]
        for c in islice(curves, _MOST_OUTPUTS)
    ]
