"""The arena's problems with constraints, except those in test_held_out.py."""

import numpy as np
import pytest

from benchmarks.arena.problems import CHAINS
from benchmarks.arena.simulators.constrained import tower

BEST = {
    "tower": (
        "numpy",
        """0.1467085 0.9399645 0.1 0.1 1.9399645 0.2961813 0.1 3.1039567 0.1 4.1039567
        0.4033783 0.1922201 5.4282004 0.1 6.4282004 0.5738389 0.132482 7.9726014 0.1
        8.9726014 0.7048056 0.4202039 10.8665729 0.1 11.8665729 1.0343995 6.6838512
        10.8083247 13.8438558""",
    ),
}


def best_point(name):
    simulator, point = BEST[name]
    pytest.importorskip(simulator)
    return np.array(point.split(), float)


@pytest.mark.parametrize("name", BEST)
def test_the_best_known_point_attains_the_minimum_on_active_constraints(name):
    x, chain = best_point(name), CHAINS[name]()
    low, high = np.array(chain.limits).T
    assert ((low <= x) & (x <= high)).all()
    assert chain.value(x) == pytest.approx(chain.minimum, rel=1e-6)
    excess = chain.excess(chain.simulate(0, x[chain.columns[0]]))
    assert excess.max() < 1e-5 and (excess > -1e-3).sum() >= 2


def test_the_legs_of_the_tower_carry_its_loads():
    wind, gravity, _ = tower.tower_stresses(np.ones(29))[1:].reshape(3, -1)[:, -6:]
    leans = np.tile([-240.0, 0.0, 240.0], 2)
    directions = np.array([leans, np.full(6, 360.0)]) / np.hypot(leans, 360.0)
    assert directions @ wind == pytest.approx([11 * 1.0, 0], abs=1e-8)
    assert directions @ gravity == pytest.approx([0, 55 * -10.0], abs=1e-8)
