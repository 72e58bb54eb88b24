"""A two-stage ammonia heat pump that lifts heat from a lake into a district network.

The properties are CoolProp's (Bell et al., 2014); prices and requirements are made up.
The hardware is chosen, and a loose iteration finds where it settles. The fluid is
cached, so do not call the problem from several threads at once.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import root

from benchmarks.arena.chain import Bound, Chain, Link
from benchmarks.arena.cycles import KELVIN

LAKE, RETURN = KELVIN + 10.0, KELVIN + 45.0
WATER_CP = 4.19  # kJ/(kg K)
NETWORK = 9.0 * WATER_CP  # kW/K
ICING = KELVIN - 1.0  # A colder evaporator freezes shut.


class Compression(NamedTuple):
    """In kg/s, kW, kJ/kg at the inlet and at the outlet, and K at the outlet."""

    flow: float
    power: float
    inlet: float
    outlet: float
    discharge: float


class Cycle(NamedTuple):
    """The compressors, and the heat (kW) taken from the lake and given to the network.

    `surplus` is the heat that the open intercooler gains, which is 0 when it settles.
    """

    low: Compression
    high: Compression
    taken: float
    given: float
    surplus: float


@cache
def _ammonia() -> Any:
    import CoolProp

    return CoolProp.AbstractState("HEOS", "Ammonia")


def _state(pair: str, first: float, second: float) -> Any:
    """The fluid at one of CoolProp's input pairs, in SI units, until the next call."""
    import CoolProp

    _ammonia().update(getattr(CoolProp, f"{pair}_INPUTS"), first, second)
    return _ammonia()


def _enthalpy(quality: float, temperature: float) -> float:
    return _state("QT", quality, temperature).hmass() / 1e3


def _compress(swept: float, suction: float, delivery: float) -> Compression:
    """A piston compressor of so many m3/s, between two saturation temperatures."""
    pressure = _state("QT", 1, delivery).p()
    vapour = _state("QT", 1, suction)
    ratio, inlet = pressure / vapour.p(), vapour.hmass() / 1e3
    flow = swept * (0.97 - 0.05 * (ratio ** (1 / 1.3) - 1)) * vapour.rhomass()
    ideal = _state("PSmass", pressure, vapour.smass())
    least = ideal.hmass() / 1e3 - inlet
    work = least / (0.86 - 0.012 * ratio - 0.08 / ratio**2)
    discharge = ideal.T() + 1e3 * (work - least) / ideal.cpmass()
    return Compression(flow, flow * work, inlet, inlet + work, discharge)


def _cycle(temperatures: np.ndarray, x: np.ndarray) -> Cycle:
    evaporating, middle, condensing = temperatures
    low = _compress(x[0], evaporating, middle)
    high = _compress(x[1], middle, condensing)
    subcooled = RETURN + (condensing - RETURN) * math.exp(-x[4] / (5.4 * high.flow))
    liquid, flashed = _enthalpy(0, subcooled), _enthalpy(0, middle)
    return Cycle(
        low,
        high,
        taken=low.flow * (low.inlet - flashed),
        given=high.flow * (high.outlet - liquid),
        surplus=low.flow * (low.outlet - flashed) - high.flow * (high.inlet - liquid),
    )


def heatpump_plant(x: np.ndarray) -> np.ndarray:
    """Swept volumes of two compressors (m3/s); UA of the evaporator, the condenser and
    the subcooler (kW/K); lake water (kg/s) -> heat, and power of the compressors and of
    the pump (kW); two discharge T, evaporating T and T of the returned lake water (C);
    condensing pressure (bar); price of the compressors and of the exchangers (k$)."""
    source = WATER_CP * x[5]
    evaporator = source * -math.expm1(-x[2] / source)
    condenser = NETWORK * -math.expm1(-x[3] / NETWORK)

    def imbalances(temperatures: np.ndarray) -> list[float]:
        cycle, (evaporating, _, condensing) = _cycle(temperatures, x), temperatures
        # The network's water passes the subcooler first, and the hot vapour last.
        liquid = _enthalpy(0, condensing)
        condensed = cycle.high.flow * (_enthalpy(1, condensing) - liquid)
        preheat = cycle.given - cycle.high.flow * (cycle.high.outlet - liquid)
        return [
            cycle.taken - evaporator * (LAKE - evaporating),
            cycle.surplus,
            condensed - condenser * (condensing - RETURN - preheat / NETWORK),
        ]

    settled = root(imbalances, KELVIN + np.array([2.0, 35.0, 72.0]), tol=1e-3)
    evaporating, _, condensing = settled.x
    if not settled.success or evaporating < ICING:
        raise ValueError("The heat pump has no steady state.")
    low, high, taken, given, _ = _cycle(settled.x, x)
    temperatures = low.discharge, high.discharge, evaporating, LAKE - taken / source
    return np.array(
        [
            given,
            low.power + high.power,
            x[5] * (0.06 + 1.5e-5 * x[5] ** 2),
            *np.subtract(temperatures, KELVIN),
            _state("QT", 1, condensing).p() / 1e5,
            420.0 * x[0] ** 0.7 + 760.0 * x[1] ** 0.7,
            3.2 * np.sum(x[2:5] ** 0.8),
        ]
    )


def heatpump_cost(h: np.ndarray, _: np.ndarray) -> float:
    """The levelised cost of heat ($/MWh), at 4,000 hours a year."""
    heat, compressors, pump, _, discharge, *_, machines, exchangers = h
    upkeep = 0.03 * machines * math.exp((discharge - 120.0) / 30.0)
    yearly = 0.11 * 2.2 * (machines + exchangers) + upkeep  # k$
    return float((90.0 * (compressors / 0.95 + pump) + 1e6 * yearly / 4000.0) / heat)


def heatpump() -> Chain:
    limits = [(0.12, 0.35), (0.04, 0.16), (60.0, 300.0), (30.0, 200.0), (1.0, 20.0)]
    links = [Link(heatpump_plant, [*limits, (20.0, 90.0)]), Link(heatpump_cost)]
    constraints = [
        Bound(0, low=1000.0),
        Bound(3, high=120.0),
        Bound(4, high=125.0),
        Bound(6, low=5.5),
        Bound(7, high=36.0),
    ]
    return Chain(links, minimum=57.25443, constraints=constraints, is_rough=True)
