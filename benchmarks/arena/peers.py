"""What a user would pick instead. Each works on the unit cube until it is stopped.

They are SciPy's COBYQA (Ragonneau and Zhang), lq-CMA-ES (Hansen), DFO-LS (Cartis et
al.) and Optuna's GP sampler. Only DFO-LS sees more than the objective and the
constraints.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize

from benchmarks.arena.meter import Meter

Method = Callable[[Meter, int], None]
LocalSolver = Callable[[Meter, np.ndarray, np.random.Generator], None]
# What breaking a constraint by its scale costs, in sizes of the objective at the start.
PENALTY = 3.0


def from_random_starts(
    solve: LocalSolver, meter: Meter, seed: int, restart: bool = True
) -> None:
    """Start a local solver at a random point, and again whenever it converges."""
    rng = np.random.default_rng(seed)
    while True:
        solve(meter, rng.uniform(0.15, 0.85, meter.chain.dim), rng)
        if not restart:
            return


def scipy_constraints(meter: Meter) -> list[scipy.optimize.NonlinearConstraint]:
    bounded = scipy.optimize.NonlinearConstraint(
        lambda u: meter.answer(u)[1], -np.inf, 0.0
    )
    return [bounded] if meter.chain.constraints else []


def cobyqa(meter: Meter, start: np.ndarray, rng: np.random.Generator) -> None:
    constraints = scipy_constraints(meter)
    scipy.optimize.minimize(
        (lambda u: meter.answer(u)[0]) if constraints else meter.objective,
        start,
        method="COBYQA",
        bounds=[(0, 1)] * len(start),
        constraints=constraints,
        options={"initial_tr_radius": 0.25, "final_tr_radius": 1e-5},
    )


def lq_cma(meter: Meter, start: np.ndarray, rng: np.random.Generator) -> None:
    """It gets constraints as an exact penalty, which its surrogate can model."""
    import cma

    def penalised(u: np.ndarray) -> float:
        value, excess = meter.answer(u)
        weight = PENALTY * abs((meter.attempt(start) or (value,))[0])
        return value + weight * excess.clip(0).sum()

    objective = penalised if meter.chain.constraints else meter.objective
    options = {"bounds": [0, 1], "verbose": -9, "seed": int(rng.integers(1, 2**31))}
    cma.fmin_lq_surr2(objective, start, 0.25, options)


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
        if not meter.chain.constraints:
            return meter.objective(np.array(u))
        value, excess = meter.answer(np.array(u))
        for side, amount in enumerate(excess):
            trial.set_constraint(str(side), amount)
        return value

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
