"""The arena's held-out problems: do not read on if you tune the defaults."""

import numpy as np
import pytest

from benchmarks.arena.problems import CHAINS
from benchmarks.arena.simulators import held_out
from benchmarks.arena.simulators.constrained import waterworks

MAINS = [13.0118603, 9.78852733, 7.95167471, 11.5316779, 8.30851429, 9.3665794]
BEST = {
    "waterworks": ("wntr", [*MAINS, 0.811874448, 94.2780035, 33.5462037, 5.9841677]),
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


def test_waterworks_with_wide_mains_has_the_static_pressure_and_energy_of_its_tank():
    pytest.importorskip("wntr")
    h = waterworks.waterworks_day(np.array([*[60.0] * 6, 0.8, 100.0, 2000.0, 6.0]))
    # The water stands at 820 ft: 110 ft above the first junction, 20 above the source.
    assert h[[0, 8]] == pytest.approx(0.4333 * np.array([110, 130]), rel=1e-3)
    flow = 3000.0 * (0.8**2 - 20.0 / (4 / 3 * 250.0)) ** 0.5  # gpm, on the pump's curve
    assert h[14] == pytest.approx(18 * 1.886e-4 * flow * 20.0 / 0.75, rel=0.02)


def test_waterworks_fails_when_its_tank_runs_dry():
    pytest.importorskip("wntr")
    with pytest.raises(ValueError, match="negative pressures"):
        waterworks.waterworks_day(np.array([*MAINS, 0.7, 180.0, 30.0, 6.0]))
