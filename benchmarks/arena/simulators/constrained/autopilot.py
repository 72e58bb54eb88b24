"""One set of pitch gains for a flexible aircraft, in three flight conditions.

The responses are from python-control (Fuller et al.). The aircraft and the requirements
are made up, but typical. A run fails if the loop is unstable in any condition.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from benchmarks.arena.chain import Bound, Chain, Link


class Condition(NamedTuple):
    """The short period, and the first bending mode, in radians and seconds."""

    authority: float
    lift: float
    frequency: float
    damping: float
    bending: float


CONDITIONS = (
    Condition(3.0, 0.6, 1.4, 0.55, 30.0),  # approach
    Condition(6.0, 0.7, 2.2, 0.35, 27.0),  # cruise
    Condition(11.0, 1.2, 3.3, 0.4, 25.0),  # dive
)
DELAY = 0.03  # s
TIMES = np.linspace(0.0, 12.0, 241)  # s
FREQUENCIES = np.geomspace(0.05, 150.0, 400)  # rad/s


def _product(*polynomials: list[float] | np.ndarray) -> np.ndarray:
    return reduce(np.convolve, polynomials)


def _pitch_rate(condition: Condition) -> tuple[np.ndarray, np.ndarray]:
    """The numerator and denominator from the elevator to the rate that is sensed."""
    authority, lift, frequency, damping, bending = condition
    rigid = [1, 2 * damping * frequency, frequency**2]
    flexible = [1, 0.04 * bending, bending**2]
    sensed = _product([1, lift], flexible) - 0.35 * _product([1, 0], rigid)
    return authority * sensed, _product(rigid, flexible)


def closed_loop(x: np.ndarray, condition: Condition) -> list[float]:
    """Return the peak sensitivity; after a step of 1 deg, the overshoot (%), the time-
    weighted error (deg s2) and the elevator's peak rate (deg/s); and the elevator's RMS
    rate under the gyro's noise (deg/s)."""
    import control

    gain, integral, damper, notch, width, depth, bandwidth = x
    plant, poles = _pitch_rate(condition)
    # The notch, the delay in Pade's form, and the actuator.
    servo = _product(
        [1, 2 * depth * width * notch, notch**2], [-DELAY / 2, 1], [bandwidth**2]
    )
    lags = _product(
        [1, 2 * width * notch, notch**2],
        [DELAY / 2, 1],
        [1, 1.4 * bandwidth, bandwidth**2],
    )
    opened = _product(lags, poles, [1, 0, 0])
    closed = np.polyadd(opened, _product([damper, gain, integral], servo, plant))
    if np.roots(closed).real.max() >= 0:
        raise ValueError("The loop is unstable.")
    command = _product([gain, integral], servo)
    pitch, rate = (
        control.step_response(
            control.tf(_product(command, part), closed), TIMES
        ).outputs
        for part in (plant, _product(poles, [1, 0, 0]))
    )
    sensitivity = control.tf(opened, closed)(1j * FREQUENCIES)
    noise = (
        control.tf(damper * np.append(servo, 0), lags)(1j * FREQUENCIES) * sensitivity
    )
    return [
        abs(sensitivity).max(),
        100 * (pitch.max() - 1),
        np.mean(TIMES * abs(1 - pitch)) * TIMES[-1],
        abs(rate).max(),
        0.01 * np.sqrt(abs(noise) ** 2 @ np.gradient(FREQUENCIES)),
    ]


def autopilot_flights(x: np.ndarray) -> np.ndarray:
    """Gains on pitch, its integral and its rate; the notch's frequency (rad/s), width
    and depth; the actuator's bandwidth (rad/s) -> each of the five figures of
    `closed_loop` in three conditions, and the actuator's mass (kg)."""
    figures = np.transpose([closed_loop(x, condition) for condition in CONDITIONS])
    return np.append(figures, 6.0 + 0.008 * x[-1] ** 2)


def autopilot_score(h: np.ndarray, _: np.ndarray) -> float:
    """Tracking, the actuator's wear and its mass, weighted by time in flight."""
    (_, _, error, _, activity), mass = h[:-1].reshape(5, -1), h[-1]
    return float((error + 0.3 * activity**2) @ [0.3, 0.6, 0.1] + 0.02 * mass)


def autopilot() -> Chain:
    gains = [(0.3, 3.0), (0.05, 1.5), (0.1, 1.0)]
    limits = [*gains, (18.0, 36.0), (0.2, 1.0), (0.02, 0.5), (15.0, 60.0)]
    highest = {0: 2.5, 1: 20.0, 3: 20.0}
    constraints = [
        Bound(len(CONDITIONS) * figure + k, high=high)
        for figure, high in highest.items()
        for k in range(len(CONDITIONS))
    ]
    links = [Link(autopilot_flights, limits), Link(autopilot_score)]
    return Chain(links, minimum=1.3946532, constraints=constraints)
