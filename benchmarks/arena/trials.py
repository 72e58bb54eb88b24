"""One method on one arena problem, scored after every run.

A gap is log10 of (objective - minimum) / (first decile of random points - minimum).
It is floored at -6: an engineer cares for the first few digits, and how soon they come.
A trial without noise stops there. Until a run is feasible, the gap is 3.
"""

import time
import warnings
from contextlib import suppress
from functools import cache, partial

import numpy as np

from benchmarks.ablations import ABLATIONS
from benchmarks.arena import botorch_loops, ours
from benchmarks.arena.chain import Chain
from benchmarks.arena.meter import BudgetSpent, Meter
from benchmarks.arena.peers import LEAST_SQUARES_PEERS, PEERS, Method
from benchmarks.arena.problems import CHAINS, LEAST_SQUARES, MORE_WILD, RUGGED

GAP_FLOOR, GAP_CEILING = -6.0, 3.0
RANDOM_POINTS = 200
# Whose versions a record gives, by problem or method.
PACKAGES = {
    "rankine": "CoolProp",
    "fragile": "CoolProp",
    "solar": "pvlib",
    "truss": "anastruct",
    "coating": "tmm",
    "suspension": "control",
    "hydrogen": "cantera",
    "servo": "control",
    "heatsink": "scikit-fem",
    "tandem": "tmm",
    "steering": "floris",
    "pipes": "wntr",
    "pipes-timed": "wntr",
    "module": "pvlib",
    "engine": "cantera",
    "heatpump": "CoolProp",
    "combustor": "cantera",
    "flywheel": "scikit-fem",
    "autopilot": "control",
    "waterworks": "wntr",
    **dict.fromkeys(MORE_WILD, "optimagic"),
    **dict.fromkeys(RUGGED, "coco-experiment"),
    "lq-cma": "cma",
    "nomad": "PyNomadBBO",
    "optuna-gp": "optuna",
    **dict.fromkeys(LEAST_SQUARES_PEERS, "dfo-ls"),
}

METHODS: dict[str, Method] = {
    "ours": ours.learned,
    "ours-cheap": ours.cheap,
    "ours-misfit": ours.misfit,
    "ours-without-h": ours.without_h,
    "ours-4-workers": partial(ours.asynchronous, 4),
    **{name: partial(ours.learned, **options) for name, options in ABLATIONS.items()},
    **PEERS,
    **LEAST_SQUARES_PEERS,
    **botorch_loops.LOOPS,
}


def applies(method: str, problem: str) -> bool:
    """Whether the arena can run a method on a problem."""
    if method == "ours-misfit" or method in LEAST_SQUARES_PEERS:
        return problem in LEAST_SQUARES
    return method in METHODS and problem in CHAINS


def packages(problem: str, method: str) -> list[str]:
    return [PACKAGES[name] for name in (problem, method) if name in PACKAGES]


def first_decile(chain: Chain) -> float:
    """Return the noise-free objective that a tenth of random points beat.

    If under a fifth of them are feasible, it is the median of those that are.
    """
    if chain.decile is not None:
        return chain.decile
    points = np.random.default_rng(0).random((RANDOM_POINTS, chain.dim))
    values = np.sort([chain.value(chain.from_unit(u)) for u in points])
    feasible = np.isfinite(values).sum()
    return values[min(RANDOM_POINTS // 10, feasible // 2)].item()


def log_gaps(scores: list[float], minimum: float, decile: float) -> list[float]:
    gaps = (np.array(scores) - minimum) / (decile - minimum)
    return np.log10(gaps.clip(10**GAP_FLOOR, 10**GAP_CEILING)).round(2).tolist()


def run_trial(
    problem: str, method: str | Method, seed: int, budget: int | None = None
) -> dict:
    """Return the gap after each run, the failed runs and the CPU seconds.

    A method that stops early or raises keeps the point that it last reported, so that
    its bad trials count too. The record then holds the error.
    """
    with warnings.catch_warnings(action="ignore"):
        chain, decile = _prepared(problem)
        if method in botorch_loops.LOOPS:
            budget = budget or botorch_loops.design_size(chain) + botorch_loops.STEPS
        floor = chain.minimum + 10**GAP_FLOOR * (decile - chain.minimum)
        meter, trial = Meter(chain, budget or chain.budget, seed, floor), {}
        began = time.process_time()
        try:
            with suppress(BudgetSpent):
                (method if callable(method) else METHODS[method])(meter, seed)
        except ImportError:
            raise
        except Exception as error:
            trial["error"] = f"{error!r:.200}"
    scores = meter.scores or [np.inf]
    scores = scores + scores[-1:] * (meter.budget - len(scores))
    return trial | {
        "seconds": round(time.process_time() - began, 2),
        "failed": meter.failed,
        "log_gap": log_gaps(scores, chain.minimum, decile),
    }


@cache
def _prepared(problem: str) -> tuple[Chain, float]:
    chain = CHAINS[problem]()
    return chain, first_decile(chain)
