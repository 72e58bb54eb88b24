"""How far can each stage's model be trusted? Leave-one-out cross-validation says.

A search clusters its runs around the optimum, where each is easily predicted from its
neighbours. The indices are about the whole ranges, so a cluster counts as one run.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist

from botorch_nested.graph import Stage
from botorch_nested.known import Misfit
from botorch_nested.models.diagnostics import leave_one_out_errors
from botorch_nested.models.fidelity import FidelityModel
from botorch_nested.plots.axes import Z95, as_numpy
from botorch_nested.report.labels import Part
from botorch_nested.report.questions.sampling import Sample
from botorch_nested.report.subject import Subject
from botorch_nested.report.wording import Answer, Tone, counted, listed

# The shares of an output's variance that a good and a rough model explain.
GOOD_SHARE, ROUGH_SHARE = 0.9, 0.6
# Runs closer than this form a cluster: the root mean square over the unit ranges.
CLUSTER_RADIUS = 0.1
# The posterior variance is averaged over this many designs, and draws at each.
_DESIGNS, _DRAWS = 256, 16


class Grade(IntEnum):
    """How far a model can be trusted."""

    POOR, ROUGH, GOOD = range(3)

    @property
    def word(self) -> str:
        return self.name.lower()

    @property
    def tone(self) -> Tone:
        tones: tuple[Tone, ...] = ("poor", "fair", "good")
        return tones[self]


class Score(NamedTuple):
    """How well some outputs are predicted from the other runs.

    Attributes:
        label: Their name.
        explained: Q^2, the share of their variance explained; NaN if they never vary.
        error: The root-mean-square error, in their units.
        covered: The share of results in the 95% intervals; NaN without intervals.
        grade: The verdict.
        seen: The `n` results; of several outputs, the one that errs most.
        predicted: Their `n` predictions.
        caveats: What keeps an objective's grade below its score.
    """

    label: str
    explained: float
    error: float
    covered: float
    grade: Grade
    seen: np.ndarray
    predicted: np.ndarray
    caveats: tuple[str, ...] = ()


class StageTrust(NamedTuple):
    """A stage, how it is computed, and its scores if it is learned."""

    name: str
    reads: str
    basis: str
    scores: list[Score]
    caveat: str = ""

    @property
    def grade(self) -> Grade:
        return min((score.grade for score in self.scores), default=Grade.GOOD)

    def weakest(self, count: int) -> list[Score]:
        """Return the scores that explain the least, in the order of the outputs."""
        shares = [score.explained for score in self.scores]
        return [self.scores[k] for k in sorted(np.argsort(shares)[:count])]


class Trust(NamedTuple):
    """The stages, and then the objectives as predicted through all of them."""

    answer: Answer
    stages: Sequence[StageTrust] = ()
    objectives: Sequence[Score] = ()


@torch.no_grad()
def judge_trust(subject: Subject, sample: Sample) -> Trust:
    """Cross-validate every learned stage, and the chain from inputs to objectives.

    Args:
        subject: The study.
        sample: The designs to average over.
    """
    stages = [_of_stage(subject, sample, s) for s in subject.settings.stages]
    scores = [] if subject.hidden else list(_of_objectives(subject, sample))
    verdict = "; ".join(
        f"{grade.word} for {listed(names)}"
        for grade in reversed(Grade)
        if (names := [s.name for s in stages if s.scores and s.grade == grade])
    )
    if not verdict:
        return Trust(Answer("No stage needs a model."), stages, scores)
    weakest = min(stage.grade for stage in stages)
    whole = min((score.grade for score in scores), default=weakest)
    if whole != weakest:
        verdict += f", but {whole.word} as a whole"
    text = grounds_of(scores) if scores else ""
    # A search needs no good model of the whole ranges, so a poor one is no fault.
    answer = Answer(f"Across the ranges, the model is {verdict}.", text)
    return Trust(answer, stages, scores)


def cluster_weights(U: np.ndarray) -> np.ndarray:
    """Give each of `n x k` unit points a weight, so that a cluster weighs 1 in all."""
    return 1 / (cdist(U, U, "sqeuclidean") <= CLUSTER_RADIUS**2 * U.shape[1]).sum(-1)


def explained_percent(share: float) -> str:
    """Write Q^2 rounded down, so that it agrees with its grade."""
    if np.isnan(share):
        return "all"
    if share > 0.999:
        return "over 99.9%"
    steps = 1000 if share > 0.99 else 100
    return f"{100 * int(steps * max(share, 0)) / steps:g}%"


def _of_stage(subject: Subject, sample: Sample, stage: Stage) -> StageTrust:
    data, names = subject.data, subject.settings.space.names
    reads = [names[column] for column in stage.inputs]
    reads = [*reads[:8], f"{len(reads) - 8} more inputs"] if len(reads) > 9 else reads
    if stage.parents:
        reads.append(f"the outputs of {listed(stage.parents)}")
    reads_text = listed(reads, len(reads))
    if stage.name in subject.hidden:
        basis = "Its results cannot be predicted, since a function is not at hand."
        return StageTrust(stage.name, reads_text, basis, [])
    if stage.function is not None:
        kind = "a misfit" if isinstance(stage.function, Misfit) else "a known function"
        basis = f"It is {kind}, which is computed exactly and needs no model."
        return StageTrust(stage.name, reads_text, basis, [])
    member = subject.goal.model[stage.name]
    seen = as_numpy(member.train_Y[0])
    predicted, variance = (as_numpy(table[0]) for table in member.leave_one_out())
    rows = data.runs_of(stage)
    levels = subject.goal.surrogate.at_any_level[stage.name]
    if isinstance(levels, FidelityModel):  # It is judged on the true level alone.
        is_true = as_numpy(member.train_X[0, :, levels.column]) == levels.target
        seen, predicted, variance = (t[is_true] for t in (seen, predicted, variance))
        rows = rows[~data.is_lower[rows]]
    weights = np.ones(len(seen))  # Runs of the stage alone follow the others.
    weights[: len(rows)] = cluster_weights(_places(subject, stage.name, data.U[rows]))
    ceiling, caveat = _ceiling(weights, _places(subject, stage.name, sample.A))
    scores = [
        _score(part, seen, predicted, weights, ceiling, variance)
        for part in subject.labels.parts[stage.name]
    ]
    basis = f"It is learned from {counted(len(seen), 'run')}"
    if lower := member.train_Y.shape[-2] - len(seen):
        basis += f" at the true fidelity, and {lower:,} at lower ones"
    if stage.name in subject.lost:
        basis += ", in place of its function, which is not at hand"
    if member.noise_variances.any():
        basis += ". Its noise counts as error here"
    return StageTrust(stage.name, reads_text, f"{basis}.", scores, caveat)


def _of_objectives(subject: Subject, sample: Sample) -> Iterator[Score]:
    """Score each objective as predicted from the inputs alone."""
    data, last = subject.data, subject.settings.names[-1]
    seen = data.outputs[last][data.whole]
    errors = leave_one_out_errors(subject.goal.model, of_mean=True)
    predicted = seen - as_numpy(errors[0])
    # Where a known function gives nothing, there is no better guess than the mean.
    predicted = np.where(np.isfinite(predicted), predicted, seen.mean(0))
    weights = cluster_weights(_places(subject, last, data.U[data.whole]))
    ceiling, caveat = _ceiling(weights, _places(subject, last, sample.A))
    if not subject.settings.simulated:
        ceiling, caveat = Grade.GOOD, ""
    shares = _variance_shares(subject, sample.A[:_DESIGNS])
    for part, share in zip(subject.labels.objective_parts, shares, strict=True):
        score = _score(part, seen, predicted, weights, ceiling)
        caveats = [caveat] if score.grade < grade_of(score.explained) else []
        if grade_of(1 - share) < score.grade:
            score = score._replace(grade=grade_of(1 - share))
            caveats.append("But it is unsure of the parts of the ranges without runs.")
        yield score._replace(caveats=tuple(caveats))


def grounds_of(scores: Sequence[Score]) -> str:
    """Explain the grades of some objectives."""
    first, *others = scores
    shares = [f"{explained_percent(first.explained)} of the variation in {first.label}"]
    shares += [f"{explained_percent(s.explained)} in {s.label}" for s in others]
    text = f"In leave-one-out tests across the ranges, it predicts {listed(shares)}."
    caveats = dict.fromkeys(caveat for score in scores for caveat in score.caveats)
    return " ".join([text, *caveats])


def _variance_shares(subject: Subject, U: np.ndarray) -> np.ndarray:
    """Return the posterior variances, as shares of the objectives' variances.

    Runs that fill one corner predict one another well, and say nothing of the rest.
    """
    emulation, last = subject.emulation, subject.settings.names[-1]
    medians = np.ma.masked_invalid(emulation.medians(U)[last])
    draws = np.ma.masked_invalid(emulation.outputs(U, emulation.nodes(_DRAWS))[last])
    shares = ((draws - medians) ** 2).mean((0, 1)) / medians.var(0)
    return shares.filled(0)[: subject.settings.objectives]


def _score(
    part: Part,
    seen: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray,
    ceiling: Grade,
    variance: np.ndarray | None = None,
) -> Score:
    """Score a part of a stage's `n x m` results; several outputs pool their errors."""
    seen, predicted = seen[:, part.columns], predicted[:, part.columns]
    errors = np.average((seen - predicted) ** 2, 0, weights)
    spreads = np.average((seen - np.average(seen, 0, weights)) ** 2, 0, weights)
    varies = np.ptp(seen, 0).any() and spreads.any()
    explained = 1 - errors.sum() / spreads.sum() if varies else np.nan
    covered = np.nan
    if variance is not None and varies:
        is_inside = (seen - predicted) ** 2 <= Z95**2 * variance[:, part.columns]
        covered = float(np.average(is_inside.mean(-1), 0, weights))
    grade, worst = min(grade_of(explained), ceiling), errors.argmax()
    error = np.sqrt(errors.mean()) if varies else 0.0
    charted = seen[:, worst], predicted[:, worst]
    return Score(part.label, explained, error, covered, grade, *charted)


def grade_of(explained: float) -> Grade:
    """Grade a model by the share of the variance that it explains."""
    if explained < ROUGH_SHARE:
        return Grade.POOR
    return Grade.ROUGH if explained < GOOD_SHARE else Grade.GOOD


def _places(subject: Subject, stage: str, U: np.ndarray) -> np.ndarray:
    """Return the coordinates of `n x d` unit points that reach a stage."""
    space = subject.settings.space
    return space.features(U, np.isin(range(space.dim), subject.upstream_columns(stage)))


def _ceiling(weights: np.ndarray, allowed: np.ndarray) -> tuple[Grade, str]:
    """Return the best grade that so few runs allow, and the reason.

    The model was tuned on all the runs, so a few of them flatter it. How many it
    takes depends on the directions in which the `n x k` allowed places differ.
    """
    if not allowed.size:
        return Grade.GOOD, ""
    inputs = int(np.linalg.matrix_rank(allowed - allowed.mean(0), 1e-6))
    runs, apart = len(weights), round(weights.sum())
    if apart >= 2 * inputs + 2 and runs >= 3 * inputs + 4:
        return Grade.GOOD, ""
    is_rough = apart >= inputs + 2 and runs >= inputs + 5
    caveat = f"That is weak evidence, from only {counted(runs, 'run')}"
    if apart < runs:
        caveat += f" in {counted(apart, 'distinct place')}"
    return Grade.ROUGH if is_rough else Grade.POOR, f"{caveat}."
