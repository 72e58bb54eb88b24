"""Problems made of formulas: least squares, rugged outer stages, and solver noise.

The least-squares set is that of Moré and Wild (2009), as optimagic ships it. The rugged
functions are from BBOB, as COCO (Hansen et al., 2021) ships it.
"""

import zlib

import numpy as np
import scipy.optimize

from benchmarks.arena.chain import Chain, Link, Measurements, least_squares
from botorch_nested.test_functions import Camel4D

MORE_WILD = {
    "bard": "bard_good_start",
    "kowalik": "kowalik_osborne",
    "osborne1": "osborne_one",
    "chebyquad6": "chebyquad_6",
    "cube5": "cube_5",
}
BBOB = {"ridge": 13, "rastrigin": 15}
RINGDOWN_TIMES = np.linspace(0.0, 3.0, 100)  # s


def more_wild(name: str) -> Chain:
    """Residuals, then their sum of squares, in a box around start and solution."""
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    spec = MORE_WILD_PROBLEMS[MORE_WILD[name]]
    start, solution = (np.array(spec[key], float) for key in ("start_x", "solution_x"))
    pad = np.maximum(abs(start - solution), 0.5 * abs(solution) + 1e-3)
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    below, above = pad * rng.uniform(0.2, 0.6, (2, len(start)))
    low, high = np.minimum(start, solution) - below, np.maximum(start, solution) + above
    simulator = Link(spec["fun"], list(zip(low.tolist(), high.tolist(), strict=True)))
    minimum = float(np.sum(np.square(spec["fun"](solution))))
    return least_squares(simulator, Measurements(0.0), minimum)


def bbob(name: str) -> Chain:
    """A smooth map from 5 inputs to 2, then a rugged 2-d BBOB function."""
    import cocoex

    rugged = cocoex.BareProblem("bbob", BBOB[name], 2, 3)
    rng = np.random.default_rng(BBOB[name])
    A, B = 0.6 * rng.normal(size=(4, 5)), rng.normal(size=(2, 4))

    def smooth(x: np.ndarray) -> np.ndarray:
        return 2 * B @ np.tanh(A @ x + 0.3)

    shift = rugged.best_parameter() - smooth(rng.uniform(-0.7, 0.7, 5))
    inner = Link(lambda x: smooth(x) + shift, [(-1.0, 1.0)] * 5)
    return Chain([inner, Link(lambda h, _: rugged(h))], minimum=rugged.best_value())


def ringdown_signal(x: np.ndarray) -> np.ndarray:
    """Amplitude, frequency (Hz) and decay (1/s) of two modes -> 100 displacements."""
    amplitude, frequency, decay = x.reshape(2, 3).T[..., None]
    waves = np.sin(2 * np.pi * frequency * RINGDOWN_TIMES)
    return np.sum(amplitude * np.exp(-decay * RINGDOWN_TIMES) * waves, 0)


def ringdown() -> Chain:
    """Fit two modes of a struck beam. Each frequency has several local minima."""
    truth, sd = np.array([1.0, 2.3, 0.3, 0.7, 7.9, 0.5]), 0.03
    errors = sd * np.random.RandomState(0).standard_normal(len(RINGDOWN_TIMES))
    data = Measurements(ringdown_signal(truth) + errors, sd)
    fit = scipy.optimize.least_squares(
        lambda x: data.residuals(ringdown_signal(x)), truth, ftol=1e-14
    )
    limits = [(0.2, 2.0), (1.0, 5.0), (0.1, 1.0), (0.2, 2.0), (5.0, 10.0), (0.1, 1.0)]
    return least_squares(Link(ringdown_signal, limits), data, float(2 * fit.cost))


def camel(noise: float) -> Chain:
    """`Camel4D`, with undeclared noise of this deviation on h and on the objective."""
    function = Camel4D()
    deviation = (lambda _: noise) if noise else None
    links = [
        Link(function.simulators["inner"], [(-1.0, 1.0)] * 4, deviation),
        Link(function.simulators["outer"], noise=deviation),
    ]
    return Chain(links, minimum=function.optimal_value)
