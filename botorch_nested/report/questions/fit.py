"""How good is a calibration's fit, and how well are its parameters determined?"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from botorch_nested.graph import Stage
from botorch_nested.known import Misfit
from botorch_nested.loop.calibration import fit_of
from botorch_nested.report.questions.design import Design
from botorch_nested.report.questions.trust import explained_percent
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer, Tone, counted, listed, number

# The level of the chi-squared test, on each side.
_LEVEL = 0.01
# A fit that explains these shares of the measurements' variation is close, or exact.
_CLOSE, _EXACT = 0.99, 0.9999
_STRONG_CORRELATION = 0.95
# From this relative error of a gradient on, the standard errors are rough.
_ROUGH = 0.1


class Curve(NamedTuple):
    """The `n` values of one output, along its axis; NaN where none was measured.

    Without an `axis` they are numbered. Outputs of one value each share a `Curve`.
    Its `columns` are their positions in the misfit.
    """

    label: str
    axis: str
    at: np.ndarray
    simulated: np.ndarray
    measured: np.ndarray
    sd: np.ndarray
    columns: np.ndarray

    @property
    def residuals(self) -> np.ndarray:
        return (self.simulated - self.measured) / self.sd

    @property
    def summary(self) -> str:
        sizes = np.abs(self.residuals)
        missing, worst = int(np.isnan(sizes).sum()), np.nanargmax(sizes)
        axis = {"": "measurement", "at": "the abscissa"}.get(self.axis, self.axis)
        return (
            f"{counted(len(sizes) - missing, 'measurement')}"
            f"{f', and {missing:,} missing' * bool(missing)}. The largest residual is "
            f"{number(sizes[worst], 3)} sd, at {axis} "
            f"{number(self.at[worst], 5)}."
        )


class Goodness(NamedTuple):
    answer: Answer
    curves: Sequence[Curve] = ()


class Parameters(NamedTuple):
    """The correlation matrix of the parameters that have a finite standard error."""

    answer: Answer
    names: Sequence[str] = ()
    correlations: Sequence[list[float]] = ()


def judge_fit(subject: Subject) -> Goodness:
    """Test the best run's residuals against the stated sd, and for a pattern."""
    settings, row = subject.settings, subject.goal.incumbent
    if row is None:
        return Goodness(Answer("There is no fit yet."))
    curves = [c for stage in subject.misfits for c in curves_of(subject, stage, row)]
    parts = [curve.residuals[~np.isnan(curve.measured)] for curve in curves]
    misfit, count = sum(part @ part for part in parts), sum(map(len, parts))
    moving = ~(settings.space.fixed | settings.space.unordered)
    freedom = count - settings.input_constraints.directions(moving).shape[1]
    if freedom < 1:
        grounds = "That takes more measurements than parameters."
        return Goodness(Answer("It cannot be judged.", grounds), curves)
    variation = sum(map(_variation, curves))
    explained = 1 - misfit / variation if variation else np.nan
    ratio, chance = np.sqrt(misfit / freedom), chi2.sf(misfit, freedom)
    degrees = counted(freedom, "degree")
    grounds = f"Reduced χ² is {number(ratio**2, 3)}, with {degrees} of freedom."
    tone: Tone = "good"
    if all((curve.sd == 1).all() for curve in curves):
        verdict = f"The residuals have a standard deviation of {number(ratio, 3)}."
        grounds = "With the default sd of 1, that is not tested against the noise."
        tone = "good" if explained >= _CLOSE else "plain"
    elif chance >= _LEVEL:
        verdict = "Good: the residuals are within the stated sd."
        grounds += " The stated sd may be too large." * bool(chance > 1 - _LEVEL)
    else:
        verdict = f"The residuals are {number(ratio, 2)} times the stated sd."
        grounds += " The sd, the simulator or the search falls short."
        tone = "fair" if explained >= _CLOSE or ratio < 2 else "poor"
    if variation:
        share = explained_percent(explained)
        grounds += f" The fit explains {share} of the measurements' variation."
    # The product of neighbours is about normal if the residuals are independent.
    is_patterned = [r[1:] @ r[:-1] > 3 * (r @ r) / np.sqrt(len(r)) for r in parts]
    if any(is_patterned) and not explained >= _EXACT:
        names = listed([curve.label for curve in compress(curves, is_patterned)], 3)
        grounds += f" The residuals of {names} follow a pattern, unlike noise."
        tone = "fair" if tone == "good" else tone
    return Goodness(Answer(verdict, grounds, tone), curves)


def judge_parameters(subject: Subject, design: Design) -> Parameters:
    """Give the parameters with their standard errors, and their correlations."""
    if design.fit is None:
        return Parameters(Answer("It cannot be said yet."))
    errors = design.fit.standard_errors
    is_known = np.isfinite(errors) & (errors > 0)
    known, sds = list(compress(design.inputs, is_known)), errors[is_known]
    names, covariance = [item.name for item in known], design.fit.covariance
    matrix = covariance[is_known][:, is_known] / np.outer(sds, sds)
    x, values = subject.data.X[subject.goal.incumbent][is_known], []
    for name, value, error in zip(names, x, sds, strict=True):
        places = 1 - int(np.floor(np.log10(error)))  # Those of the error's two digits.
        shown = number(round(value, places), 15)
        shown = f"{value:.{places}f}" if 0 < places < 7 else shown
        values.append(subject.labels.equation(name, f"{shown} ± {number(error, 2)}"))
    sentences = []
    if lost := list(compress(subject.settings.space.names, np.isinf(errors))):
        sentences.append(f"The measurements and runs do not determine {listed(lost)}.")
    if len(known) > 1:
        i, j = max(combinations(range(len(known)), 2), key=lambda at: abs(matrix[at]))
        pair = f"{names[i]} and {names[j]}"
        sentences.append(f"The most correlated are {pair}, at {matrix[i, j]:.3f}.")
        if abs(matrix[i, j]) > _STRONG_CORRELATION:
            sentences.append("One can largely make up for the other.")
    if bounded := [item.name for item in known if item.note]:
        sentences.append(f"A bound holds {listed(bounded)}, so the errors are rough.")
    slopes = design.fit._slopes
    sizes = np.linalg.norm(slopes.slopes, axis=0)
    is_rough = (np.sqrt(slopes.errors.diagonal()) > _ROUGH * sizes)[is_known].any()
    if is_rough and not bounded:
        sentences.append("Few runs lie near the fit, so the errors are rough.")
    tone: Tone = "fair" if lost or bounded or is_rough else "good"
    verdict = f"{listed(values)}." if values else "There are no standard errors."
    answer = Answer(verdict, " ".join(sentences), tone)
    return Parameters(answer, names, matrix.tolist())


def curves_of(subject: Subject, stage: Stage, row: int) -> Iterator[Curve]:
    """Split a misfit by the outputs that it reads, or else by its own labels."""
    misfit, fit = stage.function, fit_of(subject.data, row, stage)
    assert isinstance(misfit, Misfit) and fit is not None
    study = subject.data.study
    owners = [name for parent in stage.parents for name in study.layout(parent).owners]
    labels = misfit._labels.get("target") or owners
    counts = Counter(labels)
    singles = listed([label for label in counts if counts[label] == 1], 3)
    groups = np.array([singles if counts[label] == 1 else label for label in labels])
    at = np.full(len(groups), np.nan) if misfit.at is None else misfit.at
    for label in dict.fromkeys(groups.tolist()):
        rows = np.flatnonzero(groups == label)
        axis, places = "", np.arange(len(rows))
        if not np.isnan(at[rows]).any():
            axis = misfit._axes.get(label) or next(iter(misfit._axes.values()))
            rows = rows[at[rows].argsort(kind="stable")]
            places = at[rows]
        if not np.isnan(fit.target[rows]).all():
            values = fit.curve[rows], fit.target[rows], fit.sd[rows]
            yield Curve(label, axis, places, *values, rows)


def _variation(curve: Curve) -> float:
    """Return the misfit of the best constant."""
    is_measured = ~np.isnan(curve.measured)
    values, weights = curve.measured[is_measured], curve.sd[is_measured] ** -2.0
    spread = weights @ (values - np.average(values, 0, weights)) ** 2
    return float(spread) if np.ptp(values) else 0.0
