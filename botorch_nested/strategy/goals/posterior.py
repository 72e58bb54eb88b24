"""The goal of a posterior: parameters that explain the measurements of a `Misfit`."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp, ndtr

from botorch_nested.known import Misfit
from botorch_nested.numerics import mcmc
from botorch_nested.strategy.emulation import Emulation, Outputs
from botorch_nested.strategy.goals.learning import Focus, Learning
from botorch_nested.study.settings import Settings

_PARTICLES = 256
# An unknown noise level is summed over these multiples of the residuals' RMS.
_NOISE_GRID = np.geomspace(1e-3, 10, 120)


class PosteriorSample(NamedTuple):
    """Draws from a posterior, and the checks on them.

    Attributes:
        draws: `n x d` parameters.
        noise: The `n` factors on the misfit's `sd`, which are 1 if that was given.
        effective_size: How many independent draws the chain is worth.
        r_hat: The split R-hat of the worst parameter; near 1 once it has converged.
        emulator_error: The emulator's RMS error among the draws, as a distance between
            curves in deviations of the noise. Well below 1, it does not matter.
        doubts: A sentence for each check that failed.
    """

    draws: np.ndarray
    noise: np.ndarray
    effective_size: float
    r_hat: float
    emulator_error: float
    doubts: list[str]


class Posterior(Learning):
    """Puts its runs where the parameters' posterior has mass, or may have.

    The sampler works on scores whose prior is the standard normal distribution.
    """

    @classmethod
    def check(cls, settings: Settings) -> None:
        super().check(settings)
        if not isinstance(settings.stages[-1].function, Misfit) or settings.sign < 0:
            raise ValueError(
                "A posterior needs a Misfit, minimised, as its last stage."
            )
        if settings.input_constraints.is_equality.any():
            raise ValueError("A posterior takes no equalities. Eliminate a variable.")
        if len(settings.space.scattered) > len(settings.space.distributions):
            raise ValueError("A parameter has no sd. Give its prior as an Uncertain.")

    def focus(self, emulation: Emulation) -> Focus | None:
        # Every third step also counts where the model is only unsure.
        is_optimistic = len(self.data.runs) % 3 == 0
        Z = mcmc.tempered(
            lambda Z: self.log_likelihood(Z, emulation, is_optimistic),
            self.settings.space.dim,
            _PARTICLES,
            self.rng(),
        )
        U = self.unit_points(Z)
        errors = emulation.linearised(U, self.residuals)[1] / self.noise_level
        variances = np.square(errors).sum(-1)
        # What a run can teach grows only with the logarithm of the error.
        total = variances.sum(-1, keepdims=True) + 1e-300
        spread = Z + 0.5 * (Z - self.rng().permutation(Z))
        candidates = np.vstack([U[::2], self.unit_points(spread[1::2])])
        return Focus(U, variances * np.log1p(total) / total, candidates)

    def draw(self, count: int, seed: int) -> PosteriorSample:
        """Return `count` draws from the posterior on the emulator."""
        emulation, rng = self.emulation, np.random.default_rng(seed)
        density = partial(self.log_likelihood, emulation=emulation)
        chain = mcmc.sample(density, self.settings.space.dim, count, rng)
        U, noise = self.unit_points(chain.draws), np.ones(count)
        for rows in (
            () if self.misfit.has_sd else np.array_split(range(count), count // 256 + 1)
        ):
            levels, values = self.by_noise_level(U[rows], emulation)
            picks = (values + rng.gumbel(size=values.shape)).argmax(-1)
            within_step = (_NOISE_GRID[1] / _NOISE_GRID[0]) ** (
                rng.random(len(rows)) - 0.5
            )
            noise[rows] = levels[range(len(rows)), picks] * within_step
        errors = emulation.linearised(U[:_PARTICLES], self.residuals)[1]
        error = float(np.sqrt(np.square(errors).sum((1, 2)).mean()) / np.median(noise))
        doubts = []
        if not chain.has_converged:
            doubts.append(
                f"The chain has not converged: R-hat is {chain.r_hat:.2f}, and it is "
                f"worth {chain.effective_size:.0f} draws. Narrow the priors, or choose "
                "parameters that are less entangled."
            )
        if error > 1:
            doubts.append(
                f"The emulator's error is {error:.2g} times the noise, and widens the "
                "posterior. Add runs with calibrate."
            )
        checks = chain.effective_size, chain.r_hat, error, doubts
        return PosteriorSample(self.points(chain.draws), noise, *checks)

    @property
    def misfit(self) -> Misfit:
        return self.settings.stages[-1].function  # type: ignore[return-value]

    @property
    def noise_level(self) -> float:
        """The factor on the misfit's `sd`: 1, or else that of the best run so far."""
        if self.misfit.has_sd:
            return 1.0
        return np.sqrt(np.nanmin(self.data.objectives) / self._count) + 1e-150

    def points(self, Z: np.ndarray) -> np.ndarray:
        """Map `n x d` normal scores to points in the user's units."""
        space, X = self.settings.space, self.settings.space.evenly(ndtr(Z))
        for name, distribution in space.distributions.items():
            column = space.names.index(name)
            X[:, column] = distribution.at(Z[:, column])
        return X

    def unit_points(self, Z: np.ndarray) -> np.ndarray:
        """Map `n x d` normal scores to the unit cube of the model."""
        return self.settings.space.to_unit(self.points(Z))

    def residuals(self, outputs: Outputs) -> np.ndarray:
        """Map all stages' `S x n x m` outputs to `S x n x p` weighted residuals."""
        H = np.concatenate(
            [outputs[name] for name in self.settings.stages[-1].parents], -1
        )
        return self.misfit.residuals(torch.from_numpy(H)).numpy()

    def log_likelihood(
        self, Z: np.ndarray, emulation: Emulation, is_optimistic: bool = False
    ) -> np.ndarray:
        """Return the `n` log likelihoods, with the model's error added to the noise.

        Args:
            Z: `n x d` normal scores.
            emulation: The model.
            is_optimistic: Whether to leave out the normaliser of the model's error, so
                that every point which it cannot rule out counts in full.
        """
        X, result = self.points(Z), np.full(len(Z), -np.inf)
        U = self.settings.space.to_unit(X)
        rows = self.settings.input_constraints.allows(X) & (emulation.room(U) > 0)
        if rows.any():
            result[rows] = logsumexp(
                self.by_noise_level(U[rows], emulation, is_optimistic)[1], -1
            )
        return np.nan_to_num(result, nan=-np.inf, neginf=-np.inf)

    def by_noise_level(
        self, U: np.ndarray, emulation: Emulation, is_optimistic: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `n x G` noise levels, even in their logarithm, and log likelihoods."""
        residuals, errors = emulation.linearised(U, self.residuals)
        # The covariance is s^2 I + E'E, which is diagonal along the axes of E.
        sizes, axes = np.linalg.eigh(errors @ errors.swapaxes(1, 2))
        sizes = np.maximum(sizes, 1e-14 * sizes[:, -1:] + 1e-300)
        along = (
            np.einsum("nkj,nkp,np->nj", axes, errors, residuals, optimize=True) ** 2
            / sizes
        )
        total, levels = (
            np.square(residuals).sum(-1, keepdims=True),
            np.ones((len(U), 1)),
        )
        if not self.misfit.has_sd:
            levels = np.sqrt(total / self._count + 1e-300) * _NOISE_GRID
        across = np.maximum(total - along.sum(-1, keepdims=True), 0)
        variances = levels[..., None] ** 2 + sizes[:, None]
        squares = across / levels**2 + (along[:, None] / variances).sum(-1)
        widening = (
            0 if is_optimistic else np.log(variances / levels[..., None] ** 2).sum(-1)
        )
        return levels, -(squares + widening) / 2 - self._count * np.log(levels)

    @property
    def _count(self) -> int:
        """The number of measurements."""
        width = self.data.stage_inputs(self.settings.stages[-1]).shape[-1]
        return int(np.isfinite(np.broadcast_to(self.misfit.target, width)).sum())
