"""The profile likelihood of universal kriging, with its gradient and curvature."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_nested.numerics.kernels import Correlation, squared_distances
from botorch_nested.numerics.linalg import (
    add_diagonal,
    inverse_from_root,
    masked_qr,
    solve_lower,
)

NUGGET = 1e-10
# A trend can fit exactly, and the likelihood must stay bounded when it does.
SMALLEST_VARIANCE = 1e-16


@dataclass(frozen=True)
class Observations:
    """The data of `P` fits, on inputs and outputs that are scaled to about 1.

    Attributes:
        points: `P x n x d`.
        values: `P x n x r`, where the r outputs share one correlation matrix.
        basis: `P x n x t`.
        active: `P x t`, the linearly independent basis functions.
        trend_sizes: The trends to choose among, as numbers of leading functions.
        known_noise: `P x n` noise variances, or None.
        ties: If inputs share lengthscales, the `d x g` matrix with a 1 at each one's
            group. The g groups then take the inputs' place among the parameters.
    """

    points: Tensor
    values: Tensor
    basis: Tensor
    active: Tensor
    trend_sizes: Tensor
    known_noise: Tensor | None = None
    ties: Tensor | None = None

    @property
    def lengthscales(self) -> int:
        """How many there are to estimate."""
        return (self.points if self.ties is None else self.ties).shape[-1]

    def __getitem__(self, rows: Tensor) -> Observations:
        return replace(
            self,
            points=self.points[rows],
            values=self.values[rows],
            basis=self.basis[rows],
            active=self.active[rows],
            known_noise=None if self.known_noise is None else self.known_noise[rows],
        )


class Score(NamedTuple):
    """`P x r` negative log likelihoods, with the variance and trend that give them."""

    loss: Tensor
    variance: Tensor
    trend_size: Tensor


class Likelihood:
    """The likelihood at one set of hyperparameters for each fit.

    The trend's coefficients and the process variance take their best values in closed
    form. Of several trends the best counts, after a charge for each coefficient.

    Args:
        data: The observations.
        family: `P` indices into `KERNELS`.
        parameters: `P x (d + 2)`: log lengthscales, log noise ratio, power. The ratio
            is the noise over the process variance; with known noise it is 1 over the
            process variance, which then is no longer free.
    """

    def __init__(
        self, data: Observations, family: Tensor | list[int], parameters: Tensor
    ) -> None:
        self.data = data
        inverse = (-parameters[:, None, :-2]).exp()
        self.points = data.points * (
            inverse if data.ties is None else inverse @ data.ties.T
        )
        self.ratio = parameters[:, -2:-1].exp()
        self.correlation = Correlation(family, parameters[:, -1])
        self.noise = self.ratio * (1 if data.known_noise is None else data.known_noise)

    def score(self) -> Score:
        """Return the loss alone."""
        return self._solve(self.correlation(self.points, self.points))

    def derivatives(self) -> tuple[Score, Tensor, Tensor]:
        """Return the score, its `P x (d + 2)` gradient and its curvature, for r = 1.

        The curvature is the average information of Gilmour, Thompson and Cullis
        (1995): positive, close to the Hessian near the optimum, and nearly free.
        """
        C, slope = self.correlation.evaluate(self.points, self.points, slope=True)
        score = self._solve(C)
        n, X = C.shape[-1], self.points
        in_trend = torch.arange(self.Q.shape[-1], device=C.device) < score.trend_size
        Q = self.Q * in_trend.unsqueeze(-2)
        residual = self.whitened - Q @ (Q.mT @ self.whitened)
        residual = residual * self.likeliest_variance.rsqrt().unsqueeze(-1)
        alpha = torch.linalg.solve_triangular(self.L.mT, residual, upper=True)
        # Each parameter's gradient is half the sum of this times dK/dparameter.
        G = inverse_from_root(self.L).mT.addcmul_(alpha, alpha.mT, value=-1)

        slope.diagonal(dim1=-2, dim2=-1).zero_()
        weighted = G * slope
        pull = X * weighted.sum(-1, keepdim=True) - weighted @ X
        gradient = [-2 * (X * pull).sum(-2)]
        sums = slope @ torch.cat([X * alpha, X.square() * alpha, alpha], -1)
        first, second, zeroth = sums.split([X.shape[-1], X.shape[-1], 1], -1)
        moved = [-2 * (X.square() * zeroth - 2 * X * first + second)]  # dK alpha
        if (ties := self.data.ties) is not None:
            gradient, moved = [gradient[0] @ ties], [moved[0] @ ties]

        diagonal = G.diagonal(dim1=-2, dim2=-1)
        gradient.append(0.5 * (diagonal * self.noise).sum(-1, keepdim=True))
        moved.append(self.noise.unsqueeze(-1) * alpha)
        if self.data.known_noise is not None:
            gradient[-1] += 0.5 * (residual.square().sum(-2) - n)
            moved[-1] -= self.L @ residual

        if "powexp" in self.correlation.names:
            squares = squared_distances(X, X, exact=True)
            power = self.correlation.power[:, None, None]
            dK = slope * torch.xlogy(squares, squares) / power
            gradient.append(0.5 * (G * dK).sum((-2, -1)).unsqueeze(-1))
            moved.append(dK @ alpha)
        else:
            gradient.append(torch.zeros_like(self.ratio))
            moved.append(torch.zeros_like(alpha))

        directions = solve_lower(self.L, torch.cat(moved, -1))
        if self.data.known_noise is None:
            Q = torch.cat([Q, residual / math.sqrt(n)], -1)
        directions = directions - Q @ (Q.mT @ directions)
        return score, torch.cat(gradient, -1), 0.5 * directions.mT @ directions

    def _solve(self, C: Tensor) -> Score:
        data, n = self.data, C.shape[-1]
        nugget = max(NUGGET, 10 * n * torch.finfo(C.dtype).eps)
        self.L, failures = torch.linalg.cholesky_ex(
            add_diagonal(C, self.noise + nugget)
        )
        solved = solve_lower(self.L, torch.cat([data.basis, data.values], -1))
        basis, self.whitened = solved.tensor_split([data.basis.shape[-1]], -1)
        self.Q = masked_qr(basis, data.active)[0]

        explained = self.Q.mT @ self.whitened
        columns = torch.arange(explained.shape[-2], device=C.device)
        left_out = (columns >= data.trend_sizes.unsqueeze(-1)).to(C)
        unexplained = (self.whitened - self.Q @ explained).square().sum(-2, True)
        squares = unexplained + left_out @ explained.square()  # P x trends x r
        count = (1 - left_out) @ data.active.to(C).unsqueeze(-1)
        spare = (n - count).clamp_min(1)
        if data.known_noise is None:
            likeliest = squares / n + SMALLEST_VARIANCE
            variance, misfit = likeliest * n / spare, likeliest.log() + 1
        else:
            likeliest = variance = (1 / self.ratio).unsqueeze(-1).expand_as(squares)
            misfit = likeliest.log() + squares / (n * likeliest)
        # Twice Schwarz's charge, plus a term that grows as the trend uses up the runs.
        charge = (count - 1) * (math.log(n) + count / spare)
        loss, best = (0.5 * n * misfit + charge).min(-2, keepdim=True)
        half_log_det = self.L.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        loss = (loss[:, 0] + half_log_det).masked_fill(failures[:, None] > 0, math.inf)
        self.likeliest_variance = likeliest.gather(-2, best)[:, 0]
        return Score(
            loss, variance.gather(-2, best)[:, 0], data.trend_sizes[best[:, 0]]
        )
