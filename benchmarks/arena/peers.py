"""What a user would pick instead. Each works on the unit cube until it is stopped.

They are SciPy's COBYQA (Ragonneau and Zhang), COBYLA (Powell) and SLSQP (Kraft),
lq-CMA-ES (Hansen), NOMAD 4 (Audet et al.), DFO-LS (Cartis et al.) and Optuna's GP
sampler. Only DFO-LS sees more than the objective and the constraints.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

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


def cobyla(meter: Meter, start: np.ndarray, rng: np.random.Generator) -> None:
    scipy.optimize.minimize(
        lambda u: meter.answer(u)[0],
        start,
        method="COBYLA",
        bounds=[(0, 1)] * len(start),
        constraints=scipy_constraints(meter),
        options={"rhobeg": 0.25, "tol": 1e-5},
    )


def slsqp(meter: Meter, start: np.ndarray, rng: np.random.Generator) -> None:
    """It takes forward differences, on an objective whose first gradient has norm 1."""
    step = 1e-3 if meter.chain.is_rough or meter.chain.is_noisy else 1e-6
    gradient = scipy.optimize.approx_fprime(start, lambda u: meter.answer(u)[0], step)
    scale = np.linalg.norm(gradient) or 1.0
    # In this form, the constraints are differenced at the objective's points.
    room = {"type": "ineq", "fun": lambda u: -meter.answer(u)[1]}
    scipy.optimize.minimize(
        lambda u: meter.answer(u)[0] / scale,
        start,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=[room] if meter.chain.constraints else [],
        options={"eps": step, "ftol": 1e-9},
    )


def nomad(meter: Meter, start: np.ndarray, rng: np.random.Generator) -> None:
    """It gets constraints by its progressive barrier, and is told which runs fail."""
    import PyNomad

    raised: list[BaseException] = []

    def blackbox(point: Any) -> int:
        u = np.array([point.get_coord(k) for k in range(len(start))])
        try:
            answer = None if raised else meter.attempt(u)
        except BaseException as error:  # No exception can pass through NOMAD.
            raised.append(error)
            return 0
        if answer:
            point.setBBO(" ".join(f"{v:.17g}" for v in np.append(*answer)).encode())
        return int(bool(answer))

    seed = int(rng.integers(1, 10**4))
    PyNomad.setSeed(seed)  # The setting alone does not reset its global generator.
    settings = [
        f"BB_OUTPUT_TYPE OBJ{' PB' * meter.chain.sides.shape[1]}",
        f"MAX_BB_EVAL {meter.budget - meter.runs + 1}",  # The last one stops the trial.
        f"SEED {seed}",
        "DISPLAY_DEGREE 0",
    ]
    box = [0.0] * len(start), [1.0] * len(start)
    PyNomad.optimize(blackbox, start.tolist(), *box, settings)
    if raised:
        raise raised[0]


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
    "cobyla": partial(from_random_starts, cobyla),
    "slsqp": partial(from_random_starts, slsqp),
    "lq-cma": partial(from_random_starts, lq_cma),
    "nomad": partial(from_random_starts, nomad),
    "optuna-gp": optuna_gp,
}
LEAST_SQUARES_PEERS: dict[str, Method] = {
    "dfols": partial(from_random_starts, dfo_ls),
    "dfols-single-start": partial(from_random_starts, dfo_ls, restart=False),
}
