"""A problem on the unit cube, its harder variants, and the count of a method's runs."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.arena.meter import BudgetSpent

JITTER = 1e-4
# How far from the solution a failing region begins, in the unit cube.
CLEARANCE = 0.02


@dataclass(frozen=True)
class Problem:
    """Minimise the first output, or the sum of squares of all, from a given start.

    Attributes:
        simulate: Maps a unit point to the objective, then the inequalities (at most 0)
            and the equalities (0), all of about unit size; or to the residuals.
        start: The `d` unit point at which every method begins.
        solution: The best known one, where the objective is `minimum`.
        gap: A run solves the problem if it is this close to the minimum,
        violation: and breaks no constraint by more than this.
        disturb: Maps a point and its outputs to those that a method sees.
    """

    simulate: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    solution: np.ndarray | None = None
    inequalities: int = 0
    equalities: int = 0
    is_least_squares: bool = False
    minimum: float = 0.0
    gap: float = 1e-4
    violation: float = 1e-6
    runs_per_input: int = 12
    disturb: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda _, outputs: outputs

    @property
    def dim(self) -> int:
        return len(self.start)

    @property
    def budget(self) -> int:
        return self.runs_per_input * (self.dim + 1)

    def split(self, outputs: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the objective, the inequalities and the equalities."""
        if self.is_least_squares:
            return outputs @ outputs, outputs[:0], outputs[:0]
        return outputs[0], *np.split(outputs[1:], [self.inequalities])


def rough(problem: Problem) -> Problem:
    """Add a repeatable jitter to every output, as a solver's tolerance does."""

    def jitter(u: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return np.random.default_rng(zlib.crc32(u.tobytes())).normal(outputs, JITTER)

    return replace(problem, disturb=jitter, gap=10 * JITTER, violation=10 * JITTER)


def failing(problem: Problem) -> Problem:
    """Make runs fail beyond a plane that passes close behind the solution."""
    normal = np.random.default_rng(problem.dim).normal(size=problem.dim)
    normal /= np.linalg.norm(normal)
    normal *= -1 if normal @ (problem.start - problem.solution) > 0 else 1

    def fail(u: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return outputs * (np.nan if normal @ (u - problem.solution) > CLEARANCE else 1)

    return replace(problem, disturb=fail)


class Meter:
    """The only way in which a method reaches a problem. A repeated point is free.

    Attributes:
        gaps: After each run, the least gap of a feasible one, without any disturbance.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.gaps: list[float] = []
        self._seen: dict[bytes, np.ndarray] = {}

    @property
    def is_solved(self) -> bool:
        return bool(self.gaps) and self.gaps[-1] <= self.problem.gap

    @property
    def is_over(self) -> bool:
        return self.is_solved or len(self.gaps) >= self.problem.budget

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return the outputs at a unit point, with NaN where the run fails."""
        u, problem = np.clip(u, 0.0, 1.0), self.problem
        if (key := u.tobytes()) not in self._seen:
            if self.is_over:
                raise BudgetSpent
            outputs = problem.simulate(u)
            self._seen[key] = seen = problem.disturb(u, outputs)
            objective, inequalities, equalities = problem.split(outputs)
            violation = np.max([0, *inequalities, *np.abs(equalities)])
            counts = violation <= problem.violation and np.isfinite(seen).all()
            gap = objective - problem.minimum if counts else np.inf
            self.gaps.append(min([gap, *self.gaps[-1:]]))
        return self._seen[key]
