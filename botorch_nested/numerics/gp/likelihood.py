"""The profile likelihood of universal kriging, with its gradient and curvature."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_nested.numerics.gp.kernels import Correlation, squared_distances
from botorch_nested.numerics.gp.trends import polynomial_basis, polynomial_gradients
from botorch_nested.numerics.linalg import (
    add_diagonal,
    inverse_from_root,
    masked_qr,
    solve_lower,
)
from botorch_nested.numerics.warps import Warp, jacobian_weights

NUGGET = 1e-10
# The log noise ratio of a stage without noise.
NO_NOISE = -100.0
# A trend can fit exactly, and the likelihood must stay bounded when it does.
SMALLEST_VARIANCE = 1e-16
_BY_FIT = (
    "points",
    "values",
    "basis",
    "active",
    "known_noise",
    "warped_outputs",
    "base_skew",
)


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
        stretch: A factor on each input's lengthscale.
        warped_inputs: If warps are learned, the `d x k` matrix with a 1 at the skew
            that each input takes, if any.
        warped_outputs: Then also the `P x r` mask of the outputs that learn a skew.
        base_skew: Then also the `P x 1 x d` skews that the learned ones add to.
        is_polynomial: Whether the basis is `polynomial_basis` of the warped points.
        level_input: The input that holds a fidelity level, if any.
    """

    points: Tensor
    values: Tensor
    basis: Tensor
    active: Tensor
    trend_sizes: Tensor
    known_noise: Tensor | None = None
    ties: Tensor | None = None
    stretch: Tensor | float = 1.0
    warped_inputs: Tensor | None = None
    warped_outputs: Tensor | None = None
    base_skew: Tensor | None = None
    is_polynomial: bool = False
    level_input: int | None = None

    @property
    def lengthscales(self) -> int:
        """How many there are to estimate."""
        return (self.points if self.ties is None else self.ties).shape[-1]

    @property
    def skews(self) -> int:
        """How many there are to estimate: those of the inputs, and the output's."""
        return 0 if self.warped_inputs is None else self.warped_inputs.shape[-1] + 1

    def input_skews(self, learned: Tensor) -> Tensor:
        """Map `P x a x k` learned skews to the `P x a x d` of the inputs."""
        assert self.warped_inputs is not None
        skews = learned @ self.warped_inputs.mT
        return skews if self.base_skew is None else skews + self.base_skew

    def without_warps(self) -> Observations:
        """Return the same data, to be fitted as it stands."""
        return replace(self, warped_inputs=None, warped_outputs=None, base_skew=None)

    def of_outputs(self, outputs: Tensor) -> Observations:
        """Return the data of some outputs, whose known noise is `P x n x r` here."""
        noise, warped = self.known_noise, self.warped_outputs
        return replace(
            self,
            values=self.values[..., outputs],
            known_noise=None if noise is None else noise[..., outputs],
            warped_outputs=None if warped is None else warped[:, outputs],
        )

    def with_outputs_warped(self, warp: Warp) -> Observations:
        """Return the data with its values, and any known noise, on another scale."""
        values, noise = warp.apply_with_noise(self.values, self.known_noise)
        return replace(self, values=values, known_noise=noise)

    def with_inputs_warped(self, warp: Warp) -> Observations:
        """Return the data with its points, and a polynomial basis, on another scale."""
        points, basis = warp.apply(self.points), self.basis
        if self.is_polynomial:
            basis = polynomial_basis(points, basis.shape[-1])
        return replace(self, points=points, basis=basis)

    def __getitem__(self, rows: Tensor) -> Observations:
        tables: dict[str, Any] = {name: getattr(self, name) for name in _BY_FIT}
        return replace(self, **{k: v[rows] for k, v in tables.items() if v is not None})


class Score(NamedTuple):
    """`P x r` negative log likelihoods, with the variance and trend that give them."""

    loss: Tensor
    variance: Tensor
    trend_size: Tensor


class Likelihood:
    """The likelihood at one set of hyperparameters for each fit.

    The trend's coefficients and the process variance take their best values in closed
    form. Of several trends the best counts, after a penalty for each coefficient.

    Args:
        data: The observations.
        family: `P` indices into `KERNELS`.
        parameters: `P x (d + skews + 2)`: log lengthscales, any skews of the inputs and
            then of the output, log noise ratio, power. The ratio is the noise over the
            process variance; with known noise it is 1 over the process variance, which
            then is no longer free.
    """

    def __init__(
        self, data: Observations, family: Tensor | list[int], parameters: Tensor
    ) -> None:
        self.raw, self.log_jacobian = data, parameters.new_zeros(())
        logs, skews = parameters[:, None, :-2].tensor_split([data.lengthscales], -1)
        if data.warped_inputs is not None and data.warped_outputs is not None:
            self.of_inputs = Warp.over(data.points, data.input_skews(skews[..., :-1]))
            output_skew = skews[..., -1:] * data.warped_outputs[:, None]
            self.of_outputs = Warp.over(data.values, output_skew)
            self.log_jacobian = self.of_outputs.log_jacobian(data.values)
            data = data.with_inputs_warped(self.of_inputs)
            data = data.with_outputs_warped(self.of_outputs)
        self.data, self.inverse = data, (-logs).exp()
        if data.ties is not None:
            self.inverse = self.inverse @ data.ties.T / data.stretch
        self.points = data.points * self.inverse
        self.ratio = parameters[:, -2:-1].exp()
        self.correlation = Correlation(family, parameters[:, -1])
        self.noise = self.ratio * (1 if data.known_noise is None else data.known_noise)

    def score(self) -> Score:
        """Return the loss alone."""
        return self._solve(self.correlation(self.points, self.points))

    def derivatives(self) -> tuple[Score, Tensor, Tensor]:
        """Return the score, and its gradient and curvature, for r = 1.

        The curvature is the average information of Gilmour, Thompson and Cullis
        (1995): positive, close to the Hessian near the optimum, and nearly free.
        """
        C, dC = self.correlation.evaluate(self.points, self.points, order=1)
        score = self._solve(C)
        n, X = C.shape[-1], self.points
        in_trend = torch.arange(self.Q.shape[-1], device=C.device) < score.trend_size
        Q = self.Q * in_trend.unsqueeze(-2)
        explained = Q.mT @ self.whitened
        unit = self.likeliest_variance.rsqrt().unsqueeze(-1)
        residual = (self.whitened - Q @ explained) * unit
        alpha = torch.linalg.solve_triangular(self.L.mT, residual, upper=True)
        # Each parameter's gradient is half the sum of this times dK/dparameter.
        G = inverse_from_root(self.L).mT.addcmul_(alpha, alpha.mT, value=-1)

        dC.diagonal(dim1=-2, dim2=-1).zero_()
        weighted = G * dC
        in_points = X * weighted.sum(-1, keepdim=True) - weighted @ X
        gradient = [-2 * (X * in_points).sum(-2)]
        sums = dC @ torch.cat([X * alpha, X.square() * alpha, alpha], -1)
        first, second, zeroth = sums.split([X.shape[-1], X.shape[-1], 1], -1)
        dK_alpha = [-2 * (X.square() * zeroth - 2 * X * first + second)]
        if (ties := self.data.ties) is not None:
            gradient, dK_alpha = [gradient[0] @ ties], [dK_alpha[0] @ ties]

        diagonal = G.diagonal(dim1=-2, dim2=-1)
        if (inputs := self.data.warped_inputs) is not None:
            shift = self.of_inputs.skew_derivatives(self.raw.points)[0]
            V = shift * self.inverse
            products = dC @ torch.cat([X * V * alpha, V * alpha], -1)
            crossed, lone = products.chunk(2, -1)
            of_kernel = 2 * (X * V * zeroth - X * lone - V * first + crossed)
            of_residual = -unit * shift * self._trend_gradients(explained)
            by_run = (2 * V * in_points + alpha * of_residual) @ inputs
            gradient.append(by_run.sum(-2))
            # The root makes the residual's share of the curvature that of Gauss-Newton.
            dK_alpha.append((of_kernel - math.sqrt(2) * of_residual) @ inputs)
            of_output = self._output_skew_derivatives(alpha, unit, diagonal)
            gradient, dK_alpha = [*gradient, of_output[0]], [*dK_alpha, of_output[1]]
        gradient.append(0.5 * (diagonal * self.noise).sum(-1, keepdim=True))
        dK_alpha.append(self.noise.unsqueeze(-1) * alpha)
        if self.data.known_noise is not None:
            gradient[-1] += 0.5 * (residual.square().sum(-2) - n)
            dK_alpha[-1] -= self.L @ residual

        if "powexp" in self.correlation.names:
            squares = squared_distances(X, X, exact=True)
            power = self.correlation.power[:, None, None]
            dK = dC * torch.xlogy(squares, squares) / power
            gradient.append(0.5 * (G * dK).sum((-2, -1)).unsqueeze(-1))
            dK_alpha.append(dK @ alpha)
        else:
            gradient.append(torch.zeros_like(self.ratio))
            dK_alpha.append(torch.zeros_like(alpha))

        directions = solve_lower(self.L, torch.cat(dK_alpha, -1))
        if self.data.known_noise is None:
            Q = torch.cat([Q, residual / math.sqrt(n)], -1)
        directions = directions - Q @ (Q.mT @ directions)
        return score, torch.cat(gradient, -1), 0.5 * directions.mT @ directions

    def _trend_gradients(self, explained: Tensor) -> Tensor | float:
        """Return the `P x n x d` gradients of the fitted trend in the warped points."""
        if not self.data.is_polynomial or explained.shape[-2] == 1:
            return 0.0
        coefficients = torch.linalg.solve_triangular(self.R, explained, upper=True)
        return polynomial_gradients(self.data.points, coefficients.mT)

    def _output_skew_derivatives(
        self, alpha: Tensor, unit: Tensor, diagonal: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the `P x 1` gradient, and the `P x n x 1` direction of curvature."""
        assert self.data.warped_outputs is not None
        is_free = self.data.warped_outputs[:, None]
        of_values, of_log_derivative = self.of_outputs.skew_derivatives(self.raw.values)
        gradient = alpha * unit * of_values
        gradient = gradient - of_log_derivative * jacobian_weights(self.raw.values)
        dK_alpha = -math.sqrt(2) * unit * of_values
        if self.data.known_noise is not None:
            of_noise = 2 * self.noise.unsqueeze(-1) * of_log_derivative
            gradient = gradient + 0.5 * diagonal.unsqueeze(-1) * of_noise
            dK_alpha = dK_alpha + of_noise * alpha
        return (gradient * is_free).sum(-2), dK_alpha * is_free

    def _solve(self, C: Tensor) -> Score:
        data, n = self.data, C.shape[-1]
        nugget = max(NUGGET, 10 * n * torch.finfo(C.dtype).eps)
        K = add_diagonal(C, self.noise + nugget)
        self.L, failures = torch.linalg.cholesky_ex(K)
        solved = solve_lower(self.L, torch.cat([data.basis, data.values], -1))
        basis, self.whitened = solved.tensor_split([data.basis.shape[-1]], -1)
        self.Q, self.R = masked_qr(basis, data.active)

        explained = self.Q.mT @ self.whitened
        columns = torch.arange(explained.shape[-2], device=C.device)
        left_out = (columns >= data.trend_sizes.unsqueeze(-1)).to(C)
        unexplained = (self.whitened - self.Q @ explained).square().sum(-2, True)
        squares = unexplained + left_out @ explained.square()  # P x trends x r
        count = (1 - left_out) @ data.active.to(C).unsqueeze(-1)
        freedom = (n - count).clamp_min(1)
        if data.known_noise is None:
            likeliest = squares / n + SMALLEST_VARIANCE
            variance, misfit = likeliest * n / freedom, likeliest.log() + 1
        else:
            likeliest = variance = (1 / self.ratio).unsqueeze(-1).expand_as(squares)
            misfit = likeliest.log() + squares / (n * likeliest)
        # Twice the BIC penalty, plus a term that grows as the trend uses up the runs.
        penalty = (count - 1) * (math.log(n) + count / freedom)
        loss, best = (0.5 * n * misfit + penalty).min(-2, keepdim=True)
        half_log_det = self.L.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        loss = loss[:, 0] + half_log_det - self.log_jacobian
        loss = loss.masked_fill(failures[:, None] > 0, math.inf)
        self.likeliest_variance = likeliest.gather(-2, best)[:, 0]
        variance = variance.gather(-2, best)[:, 0]
        return Score(loss, variance, data.trend_sizes[best[:, 0]])
