"""The problems by family, and which of them are held out."""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.profiles import cutest
from benchmarks.profiles.problem import Problem, failing, rough

FAMILIES = "inequalities", "equalities", "least-squares", "rough", "failing", "large"
_VARIANTS = {"rough": rough, "failing": failing}


def is_held_out(name: str) -> bool:
    """Put a third of the problems aside, each with its variants."""
    return _hash(name.partition("/")[0]) % 3 == 0


def family(name: str) -> dict[str, Callable[[], Problem]]:
    """Return what loads each problem of a family, by name."""
    if name == "least-squares":
        from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

        return {
            key: partial(more_wild, key)
            for key, spec in MORE_WILD_PROBLEMS.items()
            if spec["solution_x"] is not None and len(spec["start_x"]) <= 15
        }
    if name in _VARIANTS:
        return {
            f"{key}/{name}": lambda load=load: _VARIANTS[name](load())
            for key, load in family("inequalities").items()
            if _hash(f"{name}/{key}") % 4 == 0
        }
    rows = cutest.references().items()
    return {
        key: partial(cutest.load, key) for key, row in rows if row["family"] == name
    }


def more_wild(name: str) -> Problem:
    """Return a problem of Moré and Wild (2009), as optimagic ships it.

    The box lies around the start and the solution, and the start has a gap of 1.
    """
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    spec = MORE_WILD_PROBLEMS[name]
    start, solution = (np.array(spec[key], float) for key in ("start_x", "solution_x"))
    pad = np.maximum(abs(start - solution), 0.5 * abs(solution) + 1e-3)
    rng = np.random.default_rng(_hash(name))
    below, above = pad * rng.uniform(0.2, 0.6, (2, len(start)))
    low = np.minimum(start, solution) - below
    span = np.maximum(start, solution) + above - low
    first, least = (np.sum(np.square(spec["fun"](x))) for x in (start, solution))
    return Problem(
        lambda u: np.asarray(spec["fun"](low + span * u)) / np.sqrt(first - least),
        start=(start - low) / span,
        solution=(solution - low) / span,
        is_least_squares=True,
        minimum=least / (first - least),
        gap=1e-5,
    )


def _hash(text: str) -> int:
    return zlib.crc32(text.encode())
