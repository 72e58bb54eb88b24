"""What does the model say of a robust design, of an emulator, and of a posterior?"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from botorch_nested.loop.risk import risk_of_design
from botorch_nested.report import figures
from botorch_nested.report.charts import Chart
from botorch_nested.report.questions.fit import curves_of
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
    U = goal.scatter.points(goal.design.u[None], goal.scatter.sample(_SCENARIOS))[0]
    others, outputs = np.random.default_rng(0).permutation(U), goal.emulation.outputs(U)
    # Jansen's total index, with an input drawn anew for one of its stages alone.
    redrawn = {
        f"{settings.space.names[c]} through {stage.name}": goal.emulation.outputs(
            U, own_points={stage.name: np.where(np.arange(U.shape[1]) == c, others, U)}
        )
        for stage in settings.stages
        for c in stage.inputs
        if c in goal.scatter.columns
    }
    table, charts = [["Output", "Mean", "Deviation", "Caused by"]], []
    *early, last = settings.names
    parts = [part for name in (last, *early) for part in labels.parts[name]]
    for stage, label, start, stop in parts[:_MOST_OUTPUTS]:
        Y = outputs[stage][0, :, start:stop]
        spread = np.nanvar(Y, 0).sum()
        shares = {
            cause: np.nanmean((Y - other[stage][0, :, start:stop]) ** 2, 0).sum()
            / 2
            / spread
            for cause, other in redrawn.items()
            if spread > 1e-24 * np.nanmean(Y**2)
        }
        ranked = sorted(
            (c for c in shares if shares[c] >= 0.01), key=lambda c: -shares[c]
        )
        causes = [f"{cause} ({percent(min(shares[cause], 1))})" for cause in ranked]
        name, deviation = (
            labels.heading(label),
            np.sqrt(spread / Y.shape[1]) * bool(shares),
        )
        table.append(
            [
                name,
                number(float(np.nanmean(Y))),
                number(deviation, 3),
                listed(causes, _MOST_CAUSES) or "nothing",
            ]
        )
        if shares and stop - start == 1:
            sides = [s for s in settings.output_bounds if s[:2] == (stage, start)]
            charts.append(
                figures.histogram(name, Y[:, 0], [s.sign * s.bound for s in sides])
            )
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
