"""Posterior quantiles from a few runs, against a long chain on the simulator itself."""

import json
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import emcee
import numpy as np

from benchmarks import records
from benchmarks.arena.simulators import held_out, untouched
from botorch_nested import Misfit, calibrate

LEVELS, RUNS_PER_VARIABLE = (0.05, 0.5, 0.95), 12
WALKERS = 32
TRUTHS = records.RESULTS / "posteriors.json"


class Calibration(NamedTuple):
    """A simulator, its bounds, and the modes. The first of those made the data."""

    simulate: Callable[[np.ndarray], np.ndarray]
    bounds: list[tuple[float, float]]
    modes: list[list[float]]
    sd: float
    is_sd_known: bool = True
    steps: int = 2000

    @property
    def measured(self) -> np.ndarray:
        exact = self.simulate(np.array(self.modes[0]))
        return exact + self.sd * np.random.default_rng(1).normal(size=exact.size)


def oxygen_demand(x: np.ndarray) -> np.ndarray:
    """Only the start of the rise is seen, so the posterior is a curved ridge."""
    return x[0] * -np.expm1(-x[1] * np.linspace(0.5, 4, 8))


def oral_dose(x: np.ndarray) -> np.ndarray:
    """Absorption and elimination can be swapped, so there are two modes."""
    amount, absorption, elimination = x
    t = np.geomspace(0.2, 8, 14)
    gap = absorption - elimination + 1e-12
    return amount * absorption * np.exp(-elimination * t) * -np.expm1(-gap * t) / gap


def thin_films(x: np.ndarray) -> np.ndarray:
    """Two thicknesses (nm) and an index, on silicon -> 12 reflectances, by tmm."""
    import tmm

    indices, depths = [1, 1.46, x[2], 3.9 + 0.02j], [np.inf, x[0], x[1], np.inf]
    return np.array(
        [
            tmm.coh_tmm("s", indices, depths, 0, w)["R"]
            for w in np.linspace(450, 900, 12)
        ]
    )


def half_car(x: np.ndarray) -> np.ndarray:
    return np.log(untouched.suspension_rig(x))


PROBLEMS = {
    "oxygen": Calibration(
        oxygen_demand, [(5, 60), (0.02, 1)], [[20, 0.2]], 0.4, steps=20_000
    ),
    "dose": Calibration(
        oral_dose,
        [(2, 40), (0.2, 3), (0.2, 3)],
        [[8, 1.5, 0.5], [24, 0.5, 1.5]],
        0.1,
        steps=20_000,
    ),
    "films": Calibration(
        thin_films, [(60, 200), (30, 120), (1.8, 2.4)], [[130, 70, 2.05]], 0.004, False
    ),
    "module": Calibration(
        held_out.module_sweeps,
        [(8.5, 10), (36, 40), (0.9, 1.6), (0.1, 0.9), (50, 800), (0.9, 1.3)],
        [[9.13, 38.2, 1.09, 0.34, 210, 1.13]],
        0.02,
    ),
    "half-car": Calibration(
        half_car, [(10, 60)] * 2 + [(0.5, 5)] * 2, [[28, 35, 1.8, 2.4]], 0.03
    ),
}
METHODS = ("ours",)


@cache
def truth(name: str) -> dict:
    """Return the quantiles and deviations of a long chain, which is stored."""
    stored = json.loads(TRUTHS.read_text()) if TRUTHS.exists() else {}
    if name in stored:
        return stored[name]
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    (low, high), measured = np.transpose(problem.bounds), problem.measured

    def log_density(logs: np.ndarray) -> float:
        """In logarithms the ridges are straighter, and the chain mixes."""
        if (((x := np.exp(logs)) < low) | (x > high)).any():
            return -np.inf
        squares = np.sum((problem.simulate(x) - measured) ** 2)
        if problem.is_sd_known:
            return logs.sum() - squares / problem.sd**2 / 2
        return logs.sum() - len(measured) / 2 * np.log(squares)  # The prior is 1 / sd.

    start = np.resize(problem.modes, (WALKERS, len(low)))
    start = np.log(start) + 1e-3 * rng.normal(size=start.shape)
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DEMove(gamma0=1), 0.2)]
    sampler = emcee.EnsembleSampler(WALKERS, len(low), log_density, moves=moves)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(start, problem.steps)
    draws = np.exp(sampler.get_chain(discard=sampler.iteration // 5, flat=True))
    stored[name] = {
        "runs": WALKERS * sampler.iteration,
        "effective": round(len(draws) / sampler.get_autocorr_time(tol=0).max()),
        "quantiles": np.quantile(draws, LEVELS, 0).tolist(),
        "sd": draws.std(0).tolist(),
    }
    TRUTHS.write_text(json.dumps(stored) + "\n")
    return stored[name]


def trial(problem: str, method: str, seed: int) -> dict:
    """Return the largest error of a quantile, in posterior deviations."""
    stated, reference = PROBLEMS[problem], truth(problem)
    misfit = Misfit(stated.measured, stated.sd if stated.is_sd_known else None)
    budget = RUNS_PER_VARIABLE * (len(stated.bounds) + 1)
    result = calibrate(
        stated.simulate, misfit, stated.bounds, budget, seed=seed, progress=False
    )
    found = result.fit.posterior(10_000)
    errors = np.abs(np.quantile(found.draws, LEVELS, 0) - reference["quantiles"])
    return {
        "runs": budget,
        "error": float((errors / reference["sd"]).max()),
        "emulator_error": found.emulator_error,
        "warned": bool(found.doubts),
    }


def table(trials: list[dict]) -> list[dict]:
    rows = []
    for name, problem in PROBLEMS.items():
        if own := [t for t in trials if t["problem"] == name]:
            errors, reference = [t["error"] for t in own], truth(name)
            rows.append(
                {
                    "problem": name,
                    "d": len(problem.bounds),
                    "runs": own[0]["runs"],
                    "the chain's runs": reference["runs"],
                    "its effective size": reference["effective"],
                    "median error": f"{np.median(errors):.2f}",
                    "worst": f"{max(errors):.2f}",
                    "seeds that warn": f"{sum(t['warned'] for t in own)} of {len(own)}",
                }
            )
    return rows
