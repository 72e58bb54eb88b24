"""What a user would pick instead. Each works on the unit cube until it is stopped.

They are SciPy's COBYQA (Ragonneau and Zhang), lq-CMA-ES (Hansen), DFO-LS (Cartis et
al.) and Optuna's GP sampler. Only DFO-LS sees more than the objective.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

from benchmarks.arena.meter import Meter

Method = Callable[[Meter, int], None]
LocalSolver = Callable[[Meter, np.ndarray, np.random.Generator], None]


def from_random_starts(
    solve: LocalSolver, meter: Meter, seed: int, restart: bool = True
) -> None:
    """Start a local solver at a random point, and again whenever it converges."""
    rng = np.random.default_rng(seed)
    while True:
        solve(meter, rng.uniform(0.15, 0.85, meter.chain.dim), rng)
        if not restart:
            return


def cobyqa(meter: Meter, start: np.ndarray, rng: np.random.Generator) -> None:
    scipy.optimize.minimize(
        meter.objective,
        start,
        method="COBYQA",
        bounds=[(0, 1)] * len(start),
        options={"initial_tr_radius": 0.25, "final_tr_radius": 1e-5},
    )


def lq_cma(meter: Meter, start: np.ndarray, rng: np.random.Generator) -> None:
    import cma

    options = {"bounds": [0, 1], "verbose": -9, "seed": int(rng.integers(1, 2**31))}
    cma.fmin_lq_surr2(meter.objective, start, 0.25, options)


def dfo_ls(meter: Meter, start: np.ndarray, rng: np.random.Generator) -> None:
    import dfols

    np.random.seed(rng.integers(2**31))  # It draws from NumPy's global generator.
    box = np.zeros_like(start), np.ones_like(start)
    dfols.solve(
        meter.residuals, start, bounds=box, rhobeg=0.15, rhoend=1e-6, maxfun=10**5
    )


def optuna_gp(meter: Meter, seed: int) -> None:
    import optuna

    def objective(trial: optuna.Trial) -> float:
        u = [trial.suggest_float(f"{i:02}", 0, 1) for i in range(meter.chain.dim)]
        return meter.objective(np.array(u))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(
        seed=seed, deterministic_objective=not meter.chain.declares_noise
    )
    optuna.create_study(sampler=sampler).optimize(objective, meter.budget)


PEERS: dict[str, Method] = {
    "cobyqa": partial(from_random_starts, cobyqa),
    "lq-cma": partial(from_random_starts, lq_cma),
    "optuna-gp": optuna_gp,
}
LEAST_SQUARES_PEERS: dict[str, Method] = {
    "dfols": partial(from_random_starts, dfo_ls),
    "dfols-single-start": partial(from_random_starts, dfo_ls, restart=False),
}
