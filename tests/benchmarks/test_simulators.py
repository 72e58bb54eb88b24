"""The arena's simulators. Those that are held out are in test_held_out.py."""

import math

import numpy as np
import pytest

from benchmarks.arena.problems import CHAINS
from benchmarks.arena.simulators import devices, pipes, plants, steering

YAWS = [22.423918, 23.365503, 22.870785, 23.232932, 22.368602]
YAWS += [13.820392, 12.741305, 12.169553, 12.000912, 13.362176]
BEST = {
    "anhydride": (
        "scipy",
        [624.0118, 649.87428, 1.0, 1.2621757, 1.3250112, 1.9883111, 322.09777, 1.93818],
    ),
    "servo": ("control", [250.0, 325.586553, 14.6879116, 1.047140556, 2.63866278]),
    "heatsink": ("skfem", [46.391808, 0.2, 0.9477978, 4.787292, 10.481193, 22.676408]),
    "tandem": (
        "tmm",
        [98.812526, 49.370144, 571.42023, 94.054889, 1.6452075, 2.333037, 37.559851],
    ),
    "steering": ("floris", [25.0] * 10 + YAWS + [0.0] * 5),
}


@pytest.mark.parametrize("name", BEST)
def test_the_best_known_point_attains_the_minimum(name):
    simulator, point = BEST[name]
    pytest.importorskip(simulator)
    chain, x = CHAINS[name](), np.array(point)
    low, high = np.array(chain.limits).T
    assert ((low <= x) & (x <= high)).all()
    assert chain.value(x) == pytest.approx(chain.minimum, rel=1e-7)


def test_a_trace_of_xylene_reacts_as_in_an_isothermal_first_order_network():
    h = plants.anhydride_tube(np.array([630.0, 630.0, 1.0, 1e-6, 1.3, 3.0]))
    profile, (fed, left, product, *_) = np.split(h, [plants.THERMOCOUPLES])
    contact = 0.208 * 1300.0 * 3.0 / (3600 * 1.3 / plants.AIR_MASS)
    rates = np.exp(plants.LOG_RATES - np.array(plants.ACTIVATIONS) / 630.0)
    made, lost, burnt = contact * rates
    remaining = math.exp(-made - burnt)
    formed = made * (math.exp(-lost) - remaining) / (made + burnt - lost)
    assert profile == pytest.approx(630.0)
    assert [left / fed, product / fed] == pytest.approx([remaining, formed], rel=1e-5)


def test_under_a_steady_cut_the_table_gives_way_by_the_stretch_of_the_screw():
    pytest.importorskip("control")
    h = plants.servo_axis(np.array([100.0, 400.0, 70.0, 1.0, 1.0]))
    assert h[-3] == pytest.approx(1e6 * plants.CUT / plants.SCREW, rel=0.02)


def test_a_straight_fin_follows_the_fin_equation():
    pytest.importorskip("skfem")
    length, half, film = 0.04, 5e-4, 50.0
    decay = math.sqrt(film / (devices.ALUMINIUM * half))
    resistance = devices.plate_resistance(length, (half, half), film, "root", 2)
    assert resistance == pytest.approx(decay / film / math.tanh(decay * length), 3e-3)


def test_a_tandem_without_layers_reflects_as_bare_silicon():
    pytest.importorskip("tmm")
    h = devices.tandem_stack(np.array([1e-6] * 4 + [1.65]))
    index = 3.42 + 0.13 / (devices.WAVELENGTHS / 1e3) ** 2.7
    assert h[2] == pytest.approx(devices.CURRENTS @ ((index - 1) / (index + 1)) ** 2)
    assert h[[0, 3]] == pytest.approx(0.0, abs=1e-5)


def test_upwind_turbines_take_a_usual_share_of_the_wind_and_shade_the_rest():
    pytest.importorskip("floris")
    powers = steering.steering_farm(np.zeros(25))
    wind = 0.5 * 1.225 * math.pi * 63.0**2 * 8.0**3 / 1e6
    assert powers[:5] / wind == pytest.approx(0.45, abs=0.02)
    assert powers[5:].max() < 0.5 * powers[0]


def test_steering_has_half_the_usual_budget():
    assert CHAINS["steering"]().budget == 6 * 26


ROUGHNESSES = {
    "pipes": """104.51706 122.28192 63.54535 108.48728 137.37554 143.38707 97.19715
        100.93337 91.46858 119.6496 80.87208 108.97744 131.85655 64.17664 104.88756
        115.10287 81.82011 113.49471 95.50968 104.60048""",
    "pipes-timed": """104.4948 122.42875 64.34556 109.57746 137.02398 143.00833 96.93853
        100.39908 89.47542 127.29465 80.93824 108.70714 133.95641 64.95019 105.00147
        115.0388 82.00197 113.48084 95.46576 103.79725""",
}


@pytest.mark.parametrize("name", ROUGHNESSES)
def test_a_fit_of_the_pipes_attains_the_minimum_within_the_floor_of_gaps(name):
    pytest.importorskip("wntr")
    chain, x = CHAINS[name](), np.array(ROUGHNESSES[name].split(), float)
    assert chain.value(x) == pytest.approx(chain.minimum, abs=0.05)


def test_the_pump_log_replays_the_day_of_the_true_pipes():
    pytest.importorskip("wntr")
    timed = pipes.pipes_readings(pipes.TRUE_ROUGHNESS, timed=True)
    assert timed == pytest.approx(pipes.pipes_readings(pipes.TRUE_ROUGHNESS), abs=0.1)
