"""Samples a density on the unit cube with emcee, which may have several modes."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import emcee
import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import qmc

# Maps `n x d` points to `n` log densities.
LogDensity = Callable[[np.ndarray], np.ndarray]

_MOST_TEMPERATURES, _STEPS_A_TEMPERATURE = 60, 3
_ROUND, _MOST_STEPS = 100, 3000
# A chain has converged once it is this many autocorrelation times long, and its halves
# agree by the split R-hat of Gelman and Rubin.
_LENGTH, _R_HAT = 30, 1.05


class Chain(NamedTuple):
    """`n x d` draws, how many independent ones the chain is worth, and its checks."""

    draws: np.ndarray
    effective_size: float
    r_hat: float
    has_converged: bool


def tempered(
    log_density: LogDensity, d: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count x d` rough draws, by sequential Monte Carlo from a flat density.

    Each rise in the power of the density keeps half of the effective sample, so every
    mode is reached with about its own weight.
    """
    P = qmc.Sobol(d, rng=rng).random(4 * count)
    values, power = log_density(P), 0.0
    if not np.isfinite(values).any():
        return P[:count]
    for _ in range(_MOST_TEMPERATURES):
        P, values = P[np.isfinite(values)], values[np.isfinite(values)]

        def surplus(log_rise: float, values: np.ndarray = values) -> float:
            weights = softmax(np.exp(log_rise) * (values - values.max()))
            return 1 / np.square(weights).sum() - min(len(values), count) / 2

        rest = np.log(1 - power)
        is_last = surplus(rest) >= 0 or surplus(-600) <= 0
        rise = np.exp(rest if is_last else brentq(surplus, -600, rest, xtol=0.01))
        weights = softmax(rise * (values - values.max())).cumsum()
        rows = weights[:-1].searchsorted((np.arange(count) + rng.random()) / count)
        power = 1.0 if is_last else power + rise
        start = emcee.State(P[rows], log_prob=power * values[rows])
        state = _sampler(log_density, power, P[rows].shape, rng).run_mcmc(
            start, _STEPS_A_TEMPERATURE, skip_initial_state_check=True, store=False
        )
        P, values = state.coords, state.log_prob / power
        if power >= 1:
            break
    return P


def sample(
    log_density: LogDensity, d: int, count: int, rng: np.random.Generator
) -> Chain:
    """Run an ensemble until it has converged, and return `count` of its draws."""
    state = tempered(log_density, d, 2 ** max(9, (8 * d).bit_length()), rng)
    state = rng.permutation(state)[: len(state) // 2]
    sampler = _sampler(log_density, 1.0, state.shape, rng)
    while True:
        state = sampler.run_mcmc(state, _ROUND, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=sampler.iteration // 4)
        with np.errstate(
            invalid="ignore", divide="ignore"
        ):  # A stuck walker gives NaN.
            time = np.nan_to_num(
                emcee.autocorr.integrated_time(chain, tol=0), nan=np.inf
            ).max()
        halves = np.hstack(np.split(chain[len(chain) % 2 :], 2))
        within = halves.var(0, ddof=1).mean(0) + 1e-300
        r_hat = np.sqrt(1 + halves.mean(0).var(0, ddof=1) / within).max()
        size = chain[..., 0].size / max(time, 1)
        has_converged = bool(len(chain) >= _LENGTH * time and r_hat < _R_HAT)
        is_enough = size >= min(count, 4000) and chain[..., 0].size >= count
        if (has_converged and is_enough) or sampler.iteration >= _MOST_STEPS:
            draws = rng.choice(
                np.vstack(chain), count, replace=chain[..., 0].size < count
            )
            return Chain(draws, float(size), float(r_hat), has_converged)


def _sampler(
    log_density: LogDensity,
    power: float,
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> emcee.EnsembleSampler:
    def on_cube(P: np.ndarray) -> np.ndarray:
        values, inside = np.full(len(P), -np.inf), ((P > 0) & (P < 1)).all(-1)
        if inside.any():
            values[inside] = power * log_density(P[inside])
        return values

    # Whole differences jump between modes, and short ones follow curved ridges.
    lengths = {None: 0.6, 1.0: 0.2, 0.3 / np.sqrt(shape[1]): 0.2}
    moves = [
        (emcee.moves.DEMove(gamma0=gamma), share) for gamma, share in lengths.items()
    ]
    sampler = emcee.EnsembleSampler(*shape, on_cube, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    return sampler
