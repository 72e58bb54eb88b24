"""Counts a method's runs, adds the noise, and scores what the method reports."""

import numpy as np

from benchmarks.arena.chain import Chain


class BudgetSpent(BaseException):
    """Stops a peer. It is no `Exception`, so that the peer cannot catch it."""


class Meter:
    """The only way in which a method reaches a problem's simulators.

    Attributes:
        enough: A score that ends the trial, since without noise it cannot get worse.
        runs: How many times the first simulator was called.
        failed: How many runs failed.
        scores: After each run that has ended, the noise-free objective of the point
            that the method would report then. With constraints, it is that of the best
            feasible run.
    """

    def __init__(
        self, chain: Chain, budget: int, seed: int, enough: float = -np.inf
    ) -> None:
        self.chain, self.budget, self.enough = chain, budget, enough
        self.runs = self.failed = 0
        self.scores: list[float] = []
        # A stream of its own, so that noise is independent of the method's draws.
        self._noise = np.random.default_rng([seed, 1])
        self._values: dict[tuple[float, ...], float] = {}
        self._observed: list[float] = []
        self._best: np.ndarray | None = None
        self._least = np.inf
        self._answers: dict[bytes, tuple[float, np.ndarray] | None] = {}

    def simulate(self, position: int, *arguments: np.ndarray) -> np.ndarray:
        """Run one link, with its noise. Raises if it fails."""
        if position == 0:
            if self.runs >= self.budget:
                raise BudgetSpent
            self.runs += 1
        try:
            outputs = self.chain.simulate(position, *arguments)
            if not np.isfinite(outputs).all():
                raise ValueError(f"The simulator gave {outputs}.")
        except Exception:
            self.failed += 1
            raise
        if noise := self.chain.links[position].noise:
            return self._noise.normal(outputs, noise(outputs))
        return outputs

    def run(self, x: np.ndarray) -> list[np.ndarray] | None:
        """Return every link's outputs at a whole point, or None if one fails."""
        outputs: list[np.ndarray] = []
        try:
            for position, columns in enumerate(self.chain.columns):
                outputs.append(self.simulate(position, *outputs[-1:], x[columns]))
        except Exception:
            return None
        return outputs

    def report(self, x: np.ndarray | None) -> None:
        """End a run with the method's choice so far. Its own value is not trusted.

        With constraints, the best point of all those reported is kept."""
        if x is not None and tuple(x) not in self._values:
            self._values[tuple(x)] = self.chain.value(x)
        score = np.inf if x is None else self._values[tuple(x)]
        if self.chain.constraints:
            score = min([score, *self.scores[-1:]])
        self.scores.append(score)
        if score <= self.enough and not self.chain.is_noisy:
            raise BudgetSpent

    def objective(self, u: np.ndarray) -> float:
        """Run a peer's point of the unit cube.

        A failure counts as the worst value so far, as users of these peers arrange.
        """
        outputs = self.run_for_peer(u)
        return outputs[-1].item() if outputs else self._worst

    def attempt(self, u: np.ndarray) -> tuple[float, np.ndarray] | None:
        """Return the objective and the constraints' excess, or None for a failure.

        A repeated point is free, since peers ask for the two in separate calls.
        """
        u = np.clip(u, 0.0, 1.0)
        if (key := u.tobytes()) not in self._answers:
            self._answers[key] = None
            if outputs := self.run_for_peer(u):
                self._answers[key] = outputs[-1].item(), self.chain.excess(outputs[0])
        return self._answers[key]

    def answer(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """As `attempt`, but a failure is the worst value, and breaks every bound."""
        return self.attempt(u) or (self._worst, np.ones(self.chain.sides.shape[1]))

    def residuals(self, u: np.ndarray) -> np.ndarray:
        """Run a least-squares peer's point of the unit cube."""
        outputs = self.run_for_peer(u)
        if outputs is None:
            raise ValueError(f"The simulator failed at {u} of the unit cube.")
        return self.chain.measurements.residuals(outputs[-2])

    def run_for_peer(self, u: np.ndarray) -> list[np.ndarray] | None:
        """Make a run, and report the best feasible one observed."""
        x = self.chain.from_unit(u)
        if outputs := self.run(x):
            value = outputs[-1].item()
            self._observed.append(value)
            if value < self._least and self.chain.is_feasible(outputs[0]):
                self._best, self._least = x, value
                if not self.chain.is_noisy:
                    self._values[tuple(x)] = value
        self.report(self._best)
        return outputs

    @property
    def _worst(self) -> float:
        return max(self._observed, default=1e6)
