"""Samples a posterior with emcee, under a standard normal prior on `d` scores."""

from __future__ import annotations

import random
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import emcee
import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import qmc

# Maps `n x d` scores to `n` log likelihoods.
LogLikelihood = Callable[[np.ndarray], np.ndarray]

_MOST_TEMPERATURES, _STEPS_A_TEMPERATURE = 60, 3
_ADAPTATIONS, _COMPONENTS, _ROUND, _MOST_STEPS = 4, 12, 50, 2000
# A chain has converged once it is this many autocorrelation times long, and its halves
# agree by the split R-hat of Gelman and Rubin.
_LENGTH, _R_HAT = 40, 1.03


class Chain(NamedTuple):
    """`n x d` draws, how many independent ones the chain is worth, and its checks."""

    draws: np.ndarray
    effective_size: float
    r_hat: float
    has_converged: bool


def tempered(
    log_likelihood: LogLikelihood, d: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `count x d` rough draws, by sequential Monte Carlo from the prior.

    Each rise in the power of the likelihood keeps half of the effective sample, so
    every mode is reached with about its own weight.
    """
    Z = qmc.MultivariateNormalQMC(np.zeros(d), rng=rng).random(4 * count)
    values, power = log_likelihood(Z), 0.0
    if not np.isfinite(values).any():
        return Z[:count]
    for _ in range(_MOST_TEMPERATURES):
        Z, values = Z[np.isfinite(values)], values[np.isfinite(values)]

        def surplus(log_rise: float, values: np.ndarray = values) -> float:
            weights = softmax(np.exp(log_rise) * (values - values.max()))
            return 1 / np.square(weights).sum() - min(len(values), count) / 2

        rest = np.log(1 - power)
        is_last = surplus(rest) >= 0 or surplus(-600) <= 0
        rise = np.exp(rest if is_last else brentq(surplus, -600, rest, xtol=0.01))
        weights = softmax(rise * (values - values.max())).cumsum()
        rows = weights[:-1].searchsorted((np.arange(count) + rng.random()) / count)
        power, rows = 1.0 if is_last else power + rise, rng.permutation(rows)
        Z, values = Z[rows], values[rows]
        start = emcee.State(Z, log_prob=power * values + _prior(Z), blobs=values)
        state = _sampler(log_likelihood, power, Z.shape, rng).run_mcmc(
            start, _STEPS_A_TEMPERATURE, skip_initial_state_check=True, store=False
        )
        Z, values = state.coords, state.blobs
        if power >= 1:
            break
    return Z


def sample(
    log_likelihood: LogLikelihood, d: int, count: int, rng: np.random.Generator
) -> Chain:
    """Run an ensemble until it has converged, and return `count` of its draws."""
    seen = tempered(log_likelihood, d, 2 ** max(10, (16 * d).bit_length()), rng)
    state = seen[: len(seen) // 4]
    # The proposal is refitted to its own draws a few times, and then stays as it is.
    for _ in range(_ADAPTATIONS):
        sampler = _sampler(log_likelihood, 1.0, state.shape, rng, seen)
        state = sampler.run_mcmc(
            state, _ROUND // 2, skip_initial_state_check=True
        ).coords
        seen = sampler.get_chain(flat=True, thin=2)
    sampler = _sampler(log_likelihood, 1.0, state.shape, rng, seen)
    while True:
        state = sampler.run_mcmc(state, _ROUND, skip_initial_state_check=True)
        chain = sampler.get_chain()
        with np.errstate(invalid="ignore", divide="ignore"):  # A walker may be stuck.
            times = emcee.autocorr.integrated_time(chain, tol=0)
        time = max(np.nan_to_num(times, nan=np.inf).max(), 1)
        halves = np.hstack(np.split(chain, 2))
        within = halves.var(0, ddof=1).mean(0) + 1e-300
        r_hat = np.sqrt(1 + halves.mean(0).var(0, ddof=1) / within).max()
        pool, has_converged = (
            np.concatenate(chain),
            len(chain) >= _LENGTH * time and r_hat < _R_HAT,
        )
        if (has_converged and len(pool) / time >= count) or len(chain) >= _MOST_STEPS:
            draws = rng.choice(pool, count, replace=len(pool) < count)
            return Chain(
                draws, float(len(pool) / time), float(r_hat), bool(has_converged)
            )


def _sampler(
    log_likelihood: LogLikelihood,
    power: float,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    seen: np.ndarray | None = None,
) -> emcee.EnsembleSampler:
    def log_density(Z: np.ndarray) -> np.ndarray:
        values = log_likelihood(Z)
        return np.column_stack([power * values + _prior(Z), values])

    # Whole differences jump between modes, and short ones follow curved ridges.
    lengths = {None: 0.6, 1.0: 0.2, 0.3 / np.sqrt(shape[1]): 0.2}
    moves = [(emcee.moves.DEMove(gamma0=g), share) for g, share in lengths.items()]
    moves += [] if seen is None else [(_mixture_move(seen, rng), 2.0)]
    sampler = emcee.EnsembleSampler(*shape, log_density, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    return sampler


def _mixture_move(seen: np.ndarray, rng: np.random.Generator) -> emcee.moves.MHMove:
    """Return independent proposals from a Gaussian mixture of `n x d` earlier draws."""
    # This import is slow, and draws from Python's global generator.
    before = random.getstate()
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    random.setstate(before)
    centre, spread = seen.mean(0), seen.std(0) + 1e-300
    state = np.random.RandomState(rng.integers(2**32))
    count = int(np.clip(len(seen) // (40 * seen.shape[1]), 1, _COMPONENTS))
    mixture = GaussianMixture(count, reg_covar=1e-9, tol=0.01, random_state=state)
    # A rough mixture only lowers the rate of acceptance.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        mixture.fit((seen - centre) / spread)
    # Somewhat wider, so that a walker in a tail is not left there.
    mixture.covariances_ *= 1.3**2
    mixture.precisions_cholesky_ /= 1.3

    def propose(Z: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
        new = rng.permutation(mixture.sample(len(Z))[0])
        ratio = mixture.score_samples((Z - centre) / spread) - mixture.score_samples(
            new
        )
        return centre + spread * new, ratio

    return emcee.moves.MHMove(propose)


def _prior(Z: np.ndarray) -> np.ndarray:
    return -np.square(Z).sum(-1) / 2
