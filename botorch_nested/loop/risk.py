"""The risk and the reliabilities of a robust design, and how far the runs bear them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_nested.strategy.goals import Goal
from botorch_nested.strategy.goals.robust import RobustOptimum
from botorch_nested.strategy.scenarios import risk_of

_DRAWS, _INTERVAL, _T_OF_FOUR = 64, (0.025, 0.975), 3.18
# The runs support a risk whose interval is narrower than the objective's scatter, or
# than this share of the runs' spread; and a failure rate that is at most so many times
# as high.
_NARROW, _FAILURE_FACTOR = 0.02, 2
FAILURE = "a run works"


class Estimate(NamedTuple):
    """A value from the model, and a 95% interval for its error and the sampling's."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.6g} ({self.low:.6g} to {self.high:.6g})"


@dataclass(frozen=True)
class Risk:
    """What the model says of `result.x` under scatter.

    Attributes:
        measure: "mean", "worst", or the level of a quantile.
        objective: That measure of the objective.
        reliability: The probability that each constraint is to hold with.
        probabilities: That with which each does hold, by the name of its output. If
            runs have failed, "a run works" is one more.
        doubts: A sentence for each estimate that the runs do not support.
    """

    measure: str | float
    objective: Estimate
    reliability: float | None
    probabilities: dict[str, Estimate]
    doubts: list[str]

    @property
    def is_supported(self) -> bool:
        """Whether the runs support all of it."""
        return not self.doubts

    @property
    def name(self) -> str:
        """The measure in words."""
        if isinstance(self.measure, str):
            return {"mean": "mean", "worst": "worst case"}[self.measure]
        return f"{100 * self.measure:g}% quantile"

    def __str__(self) -> str:
        lines = [f"The objective's {self.name} is {self.objective}."]
        for name, (value, low, high) in self.probabilities.items():
            lines.append(f"P({name}) = {value:.2%} ({low:.2%} to {high:.2%})")
        return "\n".join([*lines, *self.doubts])


def risk_of_design(goal: Goal) -> Risk | None:
    """Return the estimates for a goal's design, if it has any under scatter."""
    if not isinstance(goal, RobustOptimum) or goal.design is None:
        return None
    design = goal.assess(goal.design.u, goal.emulation, _DRAWS)
    measure, *levels = goal.levels
    below, above = np.quantile(design.errors, _INTERVAL, 0)
    shifts = np.array([0 * design.risks, below.clip(max=0), above.clip(min=0)])
    # Each quarter of a Sobol sample is one too, so they show the sampling's error.
    quarters = [risk_of(part, measure) for part in np.split(design.losses[:, 0], 4)]
    sampling = 0 if measure == "worst" else _T_OF_FOUR * np.std(quarters, ddof=1) / 2
    offsets = np.hypot(shifts[:, 0], sampling) * [0, -1, 1]
    value, *ends = goal.objective(design.risks[0] + offsets).tolist()
    chances = (design.losses + shifts[[0, 2, 1], None] <= 0).mean(1)
    n = len(design.losses)
    binomial = 2 * np.sqrt(chances[0] * (1 - chances[0]) / n + n**-2)
    chances[1:] = np.clip(
        chances[0] + np.hypot(chances[1:] - chances[0], binomial) * [[-1], [1]], 0, 1
    )
    names = [f"{name} within limits" for name in goal.groups] + [FAILURE]
    probabilities = dict(
        zip(names, map(Estimate._make, chances.T[1:].tolist()), strict=False)
    )
    reliability = float(levels[0]) if levels else None

    doubts, settings = [], goal.settings
    if goal.data.whole.sum() <= settings.n_init + len(goal.scatter.columns):
        doubts.append("Too few runs have tested the scatter of a design. Add more.")
    if np.ptp(shifts[:, 0]) > max(design.losses[:, 0].std(), _NARROW):
        doubts.append("The runs do not pin down the objective's risk. Add more.")
    for name, (chance, low, _) in probabilities.items():
        if 1 - low > _FAILURE_FACTOR * (1 - min(chance, reliability or 1)):
            doubts.append(f"The runs do not support P({name}). Add more.")
    return Risk(
        measure, Estimate(value, *sorted(ends)), reliability, probabilities, doubts
    )
