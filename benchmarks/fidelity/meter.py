"""Charges each run at its level's cost, and keeps the best run at the true level."""

from __future__ import annotations

import numpy as np

from benchmarks.arena.meter import BudgetSpent
from benchmarks.fidelity.problems import Levels


class Meter:
    """The only way in which a method reaches a problem's simulators.

    Attributes:
        enough: An objective that ends the trial.
        scores: The cost so far and the objective, after each run at the true level.
    """

    def __init__(self, levels: Levels, budget: float, enough: float) -> None:
        self.levels, self.chain = levels, levels.chain
        self.budget, self.enough, self.spent = budget, enough, 0.0
        self.scores: list[tuple[float, float]] = []

    @property
    def left(self) -> float:
        return self.budget + 1e-9 - self.spent

    def inner(self, x: np.ndarray, is_fine: bool) -> np.ndarray:
        """Run the first link."""
        if (cost := 1.0 if is_fine else self.levels.cost) > self.left:
            raise BudgetSpent
        self.spent += cost
        return self.chain.simulate(0, x) if is_fine else self.levels.coarse(x)

    def record(self, objective: float) -> None:
        """End a run at the true level."""
        self.scores.append((self.spent, objective))
        if objective <= self.enough:
            raise BudgetSpent

    def objective(self, u: np.ndarray, is_fine: bool) -> float:
        """Run a peer's point of the unit cube."""
        x, (first, second) = self.chain.from_unit(u), self.chain.columns
        value = self.chain.simulate(1, self.inner(x[first], is_fine), x[second]).item()
        if is_fine:
            self.record(value)
        return value
