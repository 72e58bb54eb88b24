"""The arena's problems with constraints, except those in test_held_out.py."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.arena import trials
from benchmarks.arena.problems import CHAINS
from benchmarks.arena.simulators.constrained import (
    autopilot,
    combustor,
    flywheel,
    frame,
    heatpump,
    tower,
)

BEST = {
    "tower": (
        "numpy",
        """0.1467085 0.9399645 0.1 0.1 1.9399645 0.2961813 0.1 3.1039567 0.1 4.1039567
        0.4033783 0.1922201 5.4282004 0.1 6.4282004 0.5738389 0.132482 7.9726014 0.1
        8.9726014 0.7048056 0.4202039 10.8665729 0.1 11.8665729 1.0343995 6.6838512
        10.8083247 13.8438558""",
    ),
    "heatpump": (
        "CoolProp",
        "0.22756239 0.0694965457 85.3712698 61.2941359 5.63917729 57.6123351",
    ),
    "combustor": ("cantera", "0.25 0.35 0.801246848 0.00944423714 2.35645 0.59238"),
    "flywheel": (
        "skfem",
        "0.449297084 389.751281 0.1 0.1 0.0574700126 0.09999993 0.1 0.1 0.430099264",
    ),
    "autopilot": (
        "control",
        "2.48019492 0.05 0.481347114 35.8621317 0.200000538 0.383570235 25.1828743",
    ),
    "frame": (
        "numpy",
        """123.285066 320.959661 74.6152364 199.999984 123.527389 377.582371
        78.6965399 200 113.488659 394.3901 82.5560733 200 111.183951 372.30889
        80.8828752 200 96.4331787 349.907677 82.8678977 200 112.292896 286.067973
        176.945931 40.7564875 232.878041 98.8464852 158.323679 40.8511396
        55.0810169 269.605412 78.3242704 200 98.1280455 205.130294 78.3600338 200
        40 214.136479 77.7956496 156.602777 109.549983 139.777332 77.5653563
        122.759222 40 158.715025 72.3715931 55.6105101 91.2479887 40 60.6580274
        54.5084594""",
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
    assert chain.value(x) == pytest.approx(chain.minimum, rel=1e-5)
    excess = chain.excess(chain.simulate(0, x[chain.columns[0]]))
    assert -1e-3 < excess.max() < 1e-5


@pytest.mark.parametrize("name", ["tower", "frame"])
def test_a_stored_decile_is_that_of_random_points_without_the_constraints(name):
    chain = CHAINS[name]()
    free = replace(chain, constraints=(), decile=None)
    assert trials.first_decile(free) == pytest.approx(chain.decile)


def test_the_legs_of_the_tower_carry_its_loads():
    wind, gravity, _ = tower.tower_stresses(np.ones(29))[1:].reshape(3, -1)[:, -6:]
    leans = np.tile([-240.0, 0.0, 240.0], 2)
    directions = np.array([leans, np.full(6, 360.0)]) / np.hypot(leans, 360.0)
    assert directions @ wind == pytest.approx([11 * 1.0, 0], abs=1e-8)
    assert directions @ gravity == pytest.approx([0, 55 * -10.0], abs=1e-8)


def test_the_frame_sways_and_bends_as_in_anastruct():
    anastruct = pytest.importorskip("anastruct")
    x, system = best_point("frame"), anastruct.SystemElements()
    areas, inertias, _ = frame.sections(x)
    places = [(a, frame.HEIGHT * k) for k in range(14) for a in frame.LINES]
    ends = frame.members().dofs[:, [0, 3]] // 3
    for (a, b), area, inertia in zip(ends, areas, inertias, strict=True):
        rigidities = {"EA": frame.MODULUS * area, "EI": frame.MODULUS * inertia}
        system.add_element([places[a], places[b]], **rigidities)
    nodes = [system.find_node_id(place) for place in places]
    system.add_support_fixed(nodes[:4])
    for node, wind in zip(nodes[4::4], frame.WIND, strict=True):
        system.point_load(node, Fx=wind)
    system.solve()
    h, sway = frame.frame_response(x), system.get_node_displacements(nodes[-4])["ux"]
    assert h[3:16].sum() == pytest.approx(1e3 * abs(sway), rel=1e-5)


def test_a_beam_between_rigid_columns_has_the_moment_of_a_clamped_one():
    x = np.tile([1e8, 1e8, 100.0, 100.0], frame.STOREYS)
    _, inertias, depths = frame.sections(x)
    moment = 1.4 * frame.FLOOR_LOAD * 7.5**2 / 12
    stress = frame.frame_response(x)[3 + frame.STOREYS + 4]
    assert stress == pytest.approx(moment * depths[4] / 2 / inertias[4] / 1e3, rel=1e-3)


def test_the_heat_pump_conserves_energy_and_has_a_usual_share_of_carnots_cop():
    x = best_point("heatpump")
    heat, power, _, _, _, evaporating, returned, *_ = heatpump.heatpump_plant(x)
    assert heat == pytest.approx(power + 4.19 * x[5] * (10.0 - returned), rel=1e-3)
    # Ammonia condenses at about 73.7 C at the 36 bar of this design.
    assert 0.65 < heat / power / ((273.15 + 73.7) / (73.7 - evaporating)) < 0.85
    with pytest.raises(ValueError, match="steady state"):
        heatpump.heatpump_plant(np.array([0.35, 0.16, 60.0, 100.0, 5.0, 20.0]))


def test_a_large_primary_zone_reaches_the_adiabatic_flame_temperature():
    cantera = pytest.importorskip("cantera")
    gas = cantera.Solution("gri30.yaml", transport_model=None)
    air, fuel = (cantera.Quantity(gas, constant="HP") for _ in range(2))
    air.TPX, air.mass = (700.0, 15e5, combustor.AIR), 0.5
    fuel.TPX, fuel.mass = (700.0, 15e5, combustor.SYNGAS), 0.12
    mixture = air + fuel
    mixture.equilibrate("HP")
    flame = combustor.combustor_zones(np.array([0.5, 0.6, 0.5, 0.0, 500.0, 5.0]))[2]
    # It is a little hotter, since NO is slow to form, and takes up heat.
    assert 0 < flame - mixture.T < 10.0


def test_the_best_combustor_is_on_the_edge_of_blowing_out():
    air, fuel, *_, litres, _ = best_point("combustor")
    assert combustor.stays_lit(air, fuel, litres)
    assert not combustor.stays_lit(air, fuel, 0.99 * litres)


def test_a_flat_flywheel_follows_the_formulas_of_a_thin_disc():
    pytest.importorskip("skfem")
    radius, speed, bore = 0.4, 400.0, flywheel.BORE
    h = flywheel.flywheel_rotor(np.array([radius, speed, *[0.01] * 6]))
    mass, ratio = 7850.0 * math.pi * (radius**2 - bore**2) * 0.01, (bore / radius) ** 2
    assert h[:2] == pytest.approx([mass * speed**2 * (1 + ratio) / 4 / 3.6e6, mass])
    hoop = 7850.0 * speed**2 * (3.3 + 0.7 * ratio) / 4
    assert h[6] == pytest.approx(1e6 * bore * hoop / flywheel.MODULUS, rel=0.02)


def test_the_autopilot_agrees_with_its_block_diagram():
    x, condition = best_point("autopilot"), autopilot.CONDITIONS[1]
    import control

    gain, integral, damper, notch, width, depth, bandwidth = x
    s, (authority, lift, frequency, damping, bending) = control.tf("s"), condition

    def mode(frequency, damping):
        return s**2 + 2 * damping * frequency * s + frequency**2

    aircraft = (s + lift) / mode(frequency, damping) - 0.35 * s / mode(bending, 0.02)
    servo = mode(notch, depth * width) / mode(notch, width) / mode(bandwidth, 0.7)
    delay = control.tf(*control.pade(autopilot.DELAY, 1))
    rate = authority * aircraft * bandwidth**2 * servo * delay
    loop = (gain + integral / s) * control.feedback(rate, damper) / s
    overshoot = 100 * (control.step_response(loop.feedback(), 12.0).outputs.max() - 1)
    assert autopilot.closed_loop(x, condition)[1] == pytest.approx(overshoot, abs=0.2)
    with pytest.raises(ValueError, match="unstable"):
        autopilot.autopilot_flights(x * [10, 1, 1, 1, 1, 1, 1])
