"""CUTEst's constrained problems, in the Python of S2MPJ (Gratton and Toint, 2024).

They come with OptiProfiler. Open sides of a box are closed near the solution, and each
output is divided by its median size in the box.

    python -m benchmarks.profiles.cutest

finds those boxes and sizes anew, which takes some minutes.
"""

import warnings
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks import records
from benchmarks.profiles.problem import Problem

REFERENCES = Path(__file__).with_name("cutest.jsonl")
_SMALL = "3 <= dim <= 15 and mcon <= 40 and isfeasibility == 0"
_QUERIES = {
    "inequalities": f"{_SMALL} and m_eq == 0 and m_nonlinear_ub > 0",
    "equalities": f"{_SMALL} and m_nonlinear_eq > 0 and m_eq < dim",
    "large": "problem_name in ('AIRPORT', 'GOFFIN', 'GPP', 'HIMMELBI', 'QPBAND')",
}


@cache
def references() -> dict[str, dict]:
    """Return each usable problem's family, box, solution and scales, by name."""
    return {row["name"]: row for row in records.load(REFERENCES)}


def load(name: str) -> Problem:
    from optiprofiler.problem_libs import s2mpj

    source, row = s2mpj.s2mpj_load(name), references()[name]
    low, span, scale = (np.array(row[key]) for key in ("low", "span", "scale"))
    shift = np.eye(len(scale))[0] * row["minimum"]
    return Problem(
        lambda u: (_outputs(source, low + span * u) - shift) / scale,
        start=(source.x0.clip(source.xl, source.xu) - low) / span,
        solution=(np.array(row["solution"]) - low) / span,
        inequalities=len(scale) - 1 - row["equalities"],
        equalities=row["equalities"],
        runs_per_input=4 if row["family"] == "large" else 12,
    )


def _inequalities(source: Any, x: np.ndarray) -> np.ndarray:
    return np.concatenate([source.cub(x), source.aub @ x - source.bub])


def _equalities(source: Any, x: np.ndarray) -> np.ndarray:
    return np.concatenate([source.ceq(x), source.aeq @ x - source.beq])


def _outputs(source: Any, x: np.ndarray) -> np.ndarray:
    parts = [source.fun(x)], _inequalities(source, x), _equalities(source, x)
    return np.concatenate(parts)


def _solution(source: Any, start: np.ndarray) -> optimize.OptimizeResult:
    """Solve a problem with its exact derivatives."""

    def jacobian(nonlinear: Any, linear: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.vstack([np.reshape(nonlinear(x), (-1, len(x))), linear])

    kinds = [
        (_inequalities, -np.inf, partial(jacobian, source.jcub, source.aub)),
        (_equalities, 0, partial(jacobian, source.jceq, source.aeq)),
    ]
    return optimize.minimize(
        source.fun,
        start,
        jac=source.grad,
        method="SLSQP",
        bounds=list(zip(source.xl, source.xu, strict=True)),
        constraints=[
            optimize.NonlinearConstraint(partial(values, source), low, 0, slope)
            for values, low, slope in kinds
            if len(values(source, start))
        ],
        options={"ftol": 1e-12, "maxiter": 200},
    )


def _reference(source: Any) -> dict | None:
    """Return a problem's row, unless no feasible solution is found."""
    start, rng = source.x0.clip(source.xl, source.xu), np.random.default_rng(0)
    best, equalities = _solution(source, start), len(_equalities(source, start))
    pad = np.maximum(abs(start - best.x), 0.5 * abs(best.x) + 1e-3)
    below, above = pad * rng.uniform(0.2, 0.6, (2, source.n))
    low = np.where(np.isfinite(source.xl), source.xl, np.fmin(start, best.x) - below)
    high = np.where(np.isfinite(source.xu), source.xu, np.fmax(start, best.x) + above)
    sample = np.array(
        [_outputs(source, x) for x in rng.uniform(low, high, (40, len(low)))]
    )
    sample[:, 0] -= best.fun
    scale = np.nanmedian(np.abs(sample), 0).clip(1e-12)
    excess = (_outputs(source, best.x) / scale)[1:]
    violation = np.max([*excess, *np.abs(excess[len(excess) - equalities :])])
    if not (violation <= Problem.violation and (high > low).all()):
        return None
    return {
        "low": low.tolist(),
        "span": (high - low).tolist(),
        "solution": best.x.tolist(),
        "minimum": best.fun,
        "scale": [float(f"{size:.4g}") for size in scale],
        "equalities": equalities,
    }


def main() -> None:
    import pandas as pd
    from optiprofiler.problem_libs import s2mpj

    table = pd.read_csv(Path(s2mpj.__file__).with_name("probinfo_python.csv"))
    REFERENCES.unlink(missing_ok=True)
    for family, query in _QUERIES.items():
        for name in table.query(query).problem_name:
            try:
                with warnings.catch_warnings(action="ignore"):
                    row = _reference(s2mpj.s2mpj_load(name))
            except (ValueError, OverflowError):  # The solver has diverged.
                continue
            if row is not None and np.isfinite(row["scale"]).all():
                records.append(REFERENCES, {"name": name, "family": family} | row)


if __name__ == "__main__":
    main()
