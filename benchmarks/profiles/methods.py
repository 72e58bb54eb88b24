"""Our loop and its peers. Each begins at the problem's start, on the unit cube.

The peers are SciPy's COBYQA, COBYLA and SLSQP, DFO-LS (Cartis et al.) and NOMAD 4
(Audet et al.). All see the constraints only as outputs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.arena.meter import BudgetSpent
from benchmarks.profiles.problem import Meter
from botorch_nested import Cheap, Constraint, Misfit, minimize

# What a peer is told of a failed run, among outputs of about unit size.
FAILED = 1e3


def ours(meter: Meter, seed: int, **options: Any) -> None:
    problem, tolerance = meter.problem, meter.problem.violation / 2
    rows = np.arange(1, 1 + problem.inequalities + problem.equalities).tolist()
    constraints = [
        Constraint("inner", row, equals=0, tolerance=tolerance)
        if row > problem.inequalities
        else Constraint("inner", row, high=tolerance)
        for row in rows
    ]
    first = Cheap(lambda h, _: h[:, 0], vectorized=True)
    minimize(
        meter,
        Misfit(0.0) if problem.is_least_squares else first,
        [(0, 1)] * problem.dim,
        problem.budget,
        constraints=constraints,
        initial=[problem.start.tolist()],
        callback=lambda _: meter.is_over,
        seed=seed,
        progress=False,
        **options,
    )


def _finite(meter: Meter, u: np.ndarray) -> np.ndarray:
    return np.nan_to_num(meter(u), nan=FAILED, posinf=FAILED, neginf=FAILED)


def scipy_method(name: str, options: dict, meter: Meter, seed: int) -> None:
    problem = meter.problem

    def part(index: int, u: np.ndarray) -> Any:
        return problem.split(_finite(meter, u))[index]

    kinds = [(1, problem.inequalities, -np.inf), (2, problem.equalities, 0)]
    optimize.minimize(
        partial(part, 0),
        problem.start,
        method=name,
        bounds=[(0, 1)] * problem.dim,
        constraints=[
            optimize.NonlinearConstraint(partial(part, index), low, 0)
            for index, count, low in kinds
            if count
        ],
        tol=1e-10,
        options=options,
    )


def dfo_ls(meter: Meter, seed: int) -> None:
    import dfols

    np.random.seed(seed)  # It draws from NumPy's global generator.
    start = meter.problem.start
    box = np.zeros_like(start), np.ones_like(start)
    residuals = partial(_finite, meter)
    dfols.solve(residuals, start, bounds=box, rhobeg=0.15, rhoend=1e-8, maxfun=10**5)


def nomad(meter: Meter, seed: int) -> None:
    """It gets constraints by its progressive barrier, and equalities as two of them."""
    import PyNomad

    problem, tolerance = meter.problem, meter.problem.violation / 2

    def blackbox(point: Any) -> int:
        try:
            outputs = meter(np.array([point.get_coord(k) for k in range(problem.dim)]))
        except BudgetSpent:  # No exception can pass through NOMAD.
            return 0
        objective, inequalities, equalities = problem.split(outputs)
        excess = np.concatenate([inequalities, equalities, -equalities]) - tolerance
        point.setBBO(" ".join(f"{v:.17g}" for v in (objective, *excess)).encode())
        return int(np.isfinite(outputs).all())

    count = problem.inequalities + 2 * problem.equalities
    settings = [
        f"BB_OUTPUT_TYPE OBJ{' PB' * count}",
        f"MAX_BB_EVAL {problem.budget}",
        f"SEED {seed}",
        "DISPLAY_DEGREE 0",
    ]
    PyNomad.setSeed(seed)  # The setting alone does not reset its generator.
    limits = [0.0] * problem.dim, [1.0] * problem.dim
    PyNomad.optimize(blackbox, problem.start.tolist(), *limits, settings)


METHODS: dict[str, Callable[[Meter, int], None]] = {
    "ours": ours,
    "cobyqa": partial(scipy_method, "COBYQA", {"initial_tr_radius": 0.25}),
    "cobyla": partial(scipy_method, "COBYLA", {"rhobeg": 0.25}),
    "slsqp": partial(scipy_method, "SLSQP", {}),
    "dfols": dfo_ls,
    "nomad": nomad,
}
