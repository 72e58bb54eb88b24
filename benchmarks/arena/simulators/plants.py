"""A packed-bed reactor and a machine-tool axis, for developing the defaults.

The physics comes from SciPy's LSODA, with Froment's textbook kinetics of o-xylene, and
from python-control (Fuller et al.). Prices and requirements are made up.
"""

import math
from typing import Any

import numpy as np
from scipy.integrate import odeint

from benchmarks.arena.chain import Chain, Link

# anhydride: SciPy tube that oxidises o-xylene in two salt baths -> condenser and profit

THERMOCOUPLES = 20
BORE = 0.0254  # m
AIR_MASS, AIR_CP = 29.48, 1.05  # kg/kmol, kJ/(kg K)
# Xylene to anhydride, anhydride to carbon oxides, and xylene to carbon oxides.
LOG_RATES = (19.837, 20.86, 18.97)  # of kmol per kg of catalyst, hour and atm2
ACTIVATIONS = (13636.0, 15859.0, 14444.0)  # K
HEATS = (1.285e6, 3.279e6, 4.564e6)  # kJ/kmol


def anhydride_tube(x: np.ndarray) -> np.ndarray:
    """T of two baths (K), catalyst share of the first zone, xylene in the feed (mol %),
    mass flux (kg/(m2 s)), length (m) -> T at 20 depths (K); xylene fed, xylene left,
    anhydride and air (mol/h); pressure drop (bar) and catalyst (kg).

    A hot bath and a rich feed make the tube run away and burn the product."""
    first_bath, second_bath, share, percent, flux, length = x.tolist()
    feed, air = percent / 100, 3600 * flux / AIR_MASS  # kmol/(m2 h)
    wall = 4 / BORE * 346.0 * (flux / 1.3) ** 0.6  # kJ/(m3 h K)

    def slopes(state: np.ndarray, _: float, bath: float, packing: float) -> list[float]:
        xylene, product, temperature = state.tolist()
        made, lost, burnt = (
            0.208 * packing * feed * left * math.exp(log_rate - energy / temperature)
            for left, log_rate, energy in zip(
                (xylene, product, xylene), LOG_RATES, ACTIVATIONS, strict=True
            )
        )
        heat = HEATS[0] * made + HEATS[1] * lost + HEATS[2] * burnt
        return [
            -(made + burnt) / (air * feed),
            (made - lost) / (air * feed),
            (heat - wall * (temperature - bath)) / (air * AIR_MASS * AIR_CP),
        ]

    state, profile = np.array([1.0, 0.0, first_bath]), []
    depths = np.linspace(0, length / 2, THERMOCOUPLES // 2 + 1)
    for zone in ((first_bath, 1300.0 * share), (second_bath, 1300.0)):
        states = odeint(slopes, state, depths, zone, rtol=1e-9, atol=1e-10, mxstep=9999)
        state = states[-1]
        profile += states[1:, 2].tolist()
    area = math.pi * BORE**2 / 4
    flows = 1e3 * area * air * np.array([feed, *(feed * state[:2]), 1.0])
    catalyst = 1300.0 * area * length * (1 + share) / 2
    return np.array([*profile, *flows, 0.05 * length * flux**1.8, catalyst])


def anhydride_profit(h: np.ndarray, z: np.ndarray) -> float:
    """The condenser's coolant T (K) and transfer units -> minus $ per tube and year."""
    profile, (fed, left, product, air, drop, catalyst) = np.split(h, [THERMOCOUPLES])
    coolant, units = z
    outlet = coolant + (440.0 - coolant) * math.exp(-units)
    vapour = air * 0.008 * math.exp(10600.0 * (1 / 404.0 - 1 / outlet))
    caught = max(product - vapour, 0.0)
    margin = 1.5 * 0.1481 * caught - 0.9 * 0.1062 * fed  # $/h
    incinerator = 0.05 * left
    vents = 0.02 * fed * (fed / air / 0.015) ** 4  # A rich feed can explode.
    blower = 8e-4 * air * math.log(1 + drop + 0.02 * units)
    cooling = 2e-5 * air * (units / 4 + math.exp((315.0 - coolant) / 12.0))
    # Hot catalyst sinters, but is changed no more than twice a year.
    charges = min(0.2 + np.mean(np.exp((profile - 680.0) / 20.0)), 2.0)
    running = 8000.0 * (margin - incinerator - vents - blower - cooling)
    return -float(running - catalyst * (15.0 + 40.0 * charges))


def anhydride() -> Chain:
    tube = [
        (600.0, 640.0),
        (620.0, 665.0),
        (0.4, 1.0),
        (0.8, 1.6),
        (0.8, 2.0),
        (1.2, 4.0),
    ]
    links = [
        Link(anhydride_tube, tube),
        Link(anhydride_profit, [(300.0, 345.0), (1.0, 5.0)]),
    ]
    return Chain(links, minimum=-179.325176)


# servo: a python-control feed axis on a springy screw -> the worst error of a cut

MOTOR, TABLE = 40.0, 120.0  # kg, as seen by the screw
SCREW = 1.6e7  # N/m
CURRENT_LAG = 1e-3  # s
TIMES = np.linspace(0.0, 0.36, 181)  # s
MOVE, MOVE_TIME = 0.01, 0.16  # m, s
CUT, CUT_TIME = 200.0, 0.22  # N, s


def servo_loop(x: np.ndarray) -> Any:
    """The demanded position, speed and acceleration, and the cutting force
    -> the table's error (um) and the motor's force (N)."""
    import control

    position_gain, speed_gain, reset, speed_share, inertia_share = x
    # Each signal is a row of weights on the six states and the four inputs.
    motor, table, motor_speed, table_speed, integral, force, *inputs = np.eye(10)
    position, speed, acceleration, cut = inputs
    slip = position_gain * (position - motor) + speed_share * speed - motor_speed
    demand = (MOTOR + TABLE) * (
        speed_gain * (slip + reset * integral) + inertia_share * acceleration
    )
    screw = SCREW * (motor - table) + 2500.0 * (motor_speed - table_speed)
    rates = [
        motor_speed,
        table_speed,
        (force - screw - 300.0 * motor_speed) / MOTOR,
        (screw - cut - 800.0 * table_speed) / TABLE,
        slip,
        (demand - force) / CURRENT_LAG,
    ]
    outputs = [1e6 * (position - table), force]
    return control.ss(
        *np.hsplit(np.array(rates), [6]), *np.hsplit(np.array(outputs), [6])
    )


def servo_axis(x: np.ndarray) -> np.ndarray:
    """Position gain, speed gain and reset rate (1/s), shares of speed and of inertia
    fed forward -> the table's error at 36 times (um) through a move and a cut, the peak
    force (N), and the RMS force that encoder noise causes (N)."""
    import control

    phase = 2 * np.pi * np.minimum(TIMES / MOVE_TIME, 1.0)
    inputs = [
        MOVE * (phase - np.sin(phase)) / (2 * np.pi),
        MOVE / MOVE_TIME * (1 - np.cos(phase)),
        MOVE / MOVE_TIME**2 * 2 * np.pi * np.sin(phase),
        CUT * np.clip((TIMES - CUT_TIME) / 0.02, 0, 1),
    ]
    loop = servo_loop(x)
    error, force = control.forced_response(loop, TIMES, np.array(inputs)).outputs
    # White noise on the measured speed enters where the demanded speed does.
    noise = 1e-5 * loop.B[:, 1:2] / x[3]
    scale = np.array([[1e-5], [1e-5], [1e-3], [1e-3], [1e-5], [10.0]])
    A, B = loop.A * scale.T / scale, noise / scale
    ripple = scale[5, 0] * math.sqrt(control.lyap(A, B * B.T)[5, 5])
    return np.append(error[5::5], [np.abs(force).max(), ripple])


def servo_score(h: np.ndarray, _: np.ndarray) -> float:
    """The worst error (um), with charges for noise and for force over 450 N."""
    error, (peak, ripple) = h[:-2], h[-2:]
    return float(np.abs(error).max() + 0.5 * max(peak - 450.0, 0.0) + 2.0 * ripple)


def servo() -> Chain:
    limits = [(20.0, 250.0), (130.0, 500.0), (5.0, 90.0), (0.9, 1.1), (0.0, 3.0)]
    return Chain([Link(servo_axis, limits), Link(servo_score)], minimum=50.2359021)
