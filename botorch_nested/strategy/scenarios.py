"""Scenarios of the scatter about a design, and estimates of risk from a few of them.

A scenario is `k` standard normal scores, one for each variable that scatters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition.risk_measures import Expectation, VaR, WorstCase
from scipy.special import ndtri
from scipy.stats import qmc

from botorch_nested.numerics.gaussian import normal_nodes
from botorch_nested.study.space import Space

# A worst case is taken within so many deviations, unless a distribution has an end.
WORST_SCORE = 3.0
_EVEN_SCENARIOS, _TAIL_SCENARIOS, _MOST_TAILS = 32, 24, 5

# The mean, the worst case, or the level of a quantile.
Level = str | float


class Scatter:
    """Moves designs to where they are made, and meet their uncertain variables.

    Attributes:
        columns: The `k` variables that scatter.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.columns = space, space.scattered

    def points(self, U: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Map `N x d` unit designs and `M x k` scenarios to `N x M x d` unit points."""
        space, X = self.space, self.space.relaxed(U)[:, None].repeat(len(scores), 1)
        for column, z in zip(self.columns, scores.T, strict=True):
            name = space.names[column]
            if name in space.distributions:
                X[..., column] = space.distributions[name].at(z)
            else:
                X[..., column] += space.variables[name].sd * z  # type: ignore[union-attr]
        X = np.where(space.log, np.maximum(X, 1e-3 * space.low), X)
        return np.where(
            np.isin(range(space.dim), self.columns), space.to_unit(X), U[:, None]
        )

    def nominal(self, U: np.ndarray) -> np.ndarray:
        """Put the uncertain variables of `N x d` unit points at their medians."""
        return self.points(U, np.zeros((1, len(self.columns))))[:, 0]

    def even(self, count: int = _EVEN_SCENARIOS) -> np.ndarray:
        """Return `M x k` scenarios whose mean is exact for cubic polynomials."""
        k, like = len(self.columns), torch.zeros(0, dtype=torch.double)
        return normal_nodes(max(count, 2 ** (2 * k - 1).bit_length()), k, like).numpy()

    def sample(self, count: int) -> np.ndarray:
        """Return `count x k` quasi-random scenarios, for a power of 2."""
        return ndtri(qmc.Sobol(len(self.columns), rng=0).random(count).clip(1e-9))

    def extremes(self, scores: np.ndarray) -> np.ndarray:
        """Spread a sample over the region of a worst case, with half on corners."""
        stretch = np.where(np.arange(len(scores)) % 2, 1e9, 2.0)[:, None]
        return np.clip(stretch * scores, *self.worst_scores)

    @property
    def worst_scores(self) -> np.ndarray:
        """The `2 x k` limits of that region."""
        limits = np.outer([-WORST_SCORE, WORST_SCORE], np.ones(len(self.columns)))
        for k, column in enumerate(self.columns):
            found = self.space.distributions.get(self.space.names[column])
            if found is not None and None not in found.support:
                limits[:, k] *= 2
        return limits


def risk_of(values: np.ndarray, level: Level) -> float:
    """Return the mean, the largest or a quantile of equally likely losses."""
    n = len(values)
    kinds = {"mean": Expectation, "worst": WorstCase}
    measure = kinds[level](n) if isinstance(level, str) else VaR(level, n)
    # BoTorch's measures are of gains.
    return -measure(torch.tensor(-values).view(1, n, 1)).item()


class Estimator(NamedTuple):
    """Estimates J risks from M scenarios, for designs near the one it was made at.

    Each is the mean of a loss's quantile function over a window, which covers the mean,
    a quantile and the worst case alike, and is continuous in the design.

    Attributes:
        scores: The `M x k` scenarios.
        weights: Their `M x J` probabilities for each risk.
        windows: The `2 x J` ends of the windows.
        offsets: What is added to the `J` risks, so that they are right at that design.
    """

    scores: np.ndarray
    weights: np.ndarray
    windows: np.ndarray
    offsets: np.ndarray

    @classmethod
    def rough(cls, even: np.ndarray, levels: list[Level]) -> Estimator:
        """Return one of equally likely scenarios, which will do for any design."""
        windows = np.transpose(list(map(_window, levels)))
        weights = np.full((len(even), len(levels)), 1 / len(even))
        return cls(even, weights, windows, np.zeros(len(levels)))

    def with_tails(
        self,
        scores: np.ndarray,
        losses: np.ndarray,
        own_losses: np.ndarray,
        order: np.ndarray,
    ) -> Estimator:
        """Stratify the first few risks, with more scenarios where each is decided.

        Args:
            scores: The `J x n x k` large samples.
            losses: Their `n x J` losses at a design.
            own_losses: The `M x J` losses of this estimator's scenarios there.
            order: The risks, by how much they matter.
        """
        n, scenarios, weights = len(losses), [self.scores], [self.weights.copy()]
        for j in [j for j in order if self.windows[0, j] > 0.5][:_MOST_TAILS]:
            share = 2 * (1 - self.windows[0, j])
            ranks = np.linspace(
                0, max(share * n, _TAIL_SCENARIOS), 2 * _TAIL_SCENARIOS + 1
            )
            rows = np.argsort(-losses[:, j])[ranks[1::2].astype(int)]
            is_body = own_losses[:, j] <= losses[rows[-1], j]
            weights[0][:, j] = (1 - share) * (is_body + 1e-9) / (is_body + 1e-9).sum()
            weights.append(np.zeros((len(rows), len(self.offsets))))
            weights[-1][:, j] = share / len(rows)
            scenarios.append(scores[j][rows])
        return self._replace(scores=np.vstack(scenarios), weights=np.vstack(weights))

    def shares(self, losses: np.ndarray) -> np.ndarray:
        """Return the `... x M x J` weights of `... x M x J` losses in their risks."""
        order = losses.argsort(-2)
        weights = np.take_along_axis(
            np.broadcast_to(self.weights, order.shape), order, -2
        )
        upper = weights.cumsum(-2)
        inside = upper.clip(*self.windows) - (upper - weights).clip(*self.windows)
        return np.take_along_axis(
            inside / inside.sum(-2, keepdims=True), order.argsort(-2), -2
        )

    def __call__(self, losses: np.ndarray) -> np.ndarray:
        """Map `... x M x J` losses to their `... x J` risks."""
        return (self.shares(losses) * losses).sum(-2) + self.offsets


def _window(level: Level) -> tuple[float, float]:
    if isinstance(level, str):
        return (0.0, 1.0) if level == "mean" else (1 - 1e-6, 1.0)
    half = min(level, 1 - level) / 2
    return level - half, level + half
