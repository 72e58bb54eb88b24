"""The arena's held-out problems: do not read on if you tune the defaults."""

import numpy as np
import pytest

from benchmarks.arena.problems import CHAINS
from benchmarks.arena.simulators import held_out

BEST = {
    "module": ("pvlib", [9.110967, 38.192671, 1.096809, 0.3386012, 281.1943, 1.120578]),
    "engine": (
        "cantera",
        [12.442158, 0.6627577, 0.99993313, 2.676063, 0.2066858, 2.70191, 4.157045],
    ),
}


@pytest.mark.parametrize("name", BEST)
def test_the_best_known_point_attains_the_minimum(name):
    simulator, point = BEST[name]
    pytest.importorskip(simulator)
    chain = CHAINS[name]()
    assert chain.value(np.array(point)) == pytest.approx(chain.minimum, rel=1e-7)


def test_module_satisfies_its_equation():
    pytest.importorskip("pvlib")
    current = held_out.module_sweeps(np.array([9.0, 38.0, 1.1, 0.3, 200.0, 1.12]))[:10]
    junction, slope = held_out.VOLTAGES[0] + 0.3 * current, 1.1 * held_out.CELLS_THERMAL
    diode = 9.0 * np.expm1(junction / slope) / np.expm1(38.0 / slope)
    assert current + diode + junction / 200.0 == pytest.approx(9.0)


def test_engine_respects_its_balances():
    pytest.importorskip("cantera")
    fuel, shaft, *_ = held_out.engine_cycle(np.array([12.0, 1.0, 0.7, 2.0, 0.0]))
    moles = 2e5 * held_out.SWEPT / (8.31446 * 320.0)
    assert fuel == pytest.approx(802.3 * moles * 0.7 / (0.7 + 9.52), rel=1e-3)
    assert 0.3 < shaft / fuel < 1 - 12.0**-0.4
