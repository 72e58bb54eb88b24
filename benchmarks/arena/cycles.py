"""Two power cycles on CoolProp (Bell et al., 2014), on which the defaults were tuned.

The physics is CoolProp's; prices and requirements are made up. Its fluids are cached,
so do not call a problem from several threads at once.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from benchmarks.arena.chain import Chain, Link

KELVIN = 273.15

# rankine: CoolProp gas turbine -> CoolProp steam bottoming cycle


@cache
def _fluid(name: str) -> Any:
    import CoolProp

    return CoolProp.AbstractState("HEOS", name)


def fluid_state(
    name: str, pair: str, first: float, second: float
) -> tuple[float, float, float, float]:
    """T, p, h, s in SI units; pair is one of CoolProp's input pairs, such as "PT"."""
    import CoolProp

    fluid = _fluid(name)
    fluid.update(getattr(CoolProp, f"{pair}_INPUTS"), first, second)
    return fluid.T(), fluid.p(), fluid.hmass(), fluid.smass()


def _log_mean(a: float, b: float) -> float:
    a, b = max(a, 0.1), max(b, 0.1)
    return a if abs(a - b) < 1e-9 else (a - b) / math.log(a / b)


def rankine_inner(x: np.ndarray) -> np.ndarray:
    """Pressure ratio, firing T (K), compressor and turbine efficiencies
    -> exhaust T (K), net work and heat input (kJ/kg), capital ($ per kg/s of air)."""
    ratio, firing, eta_c, eta_t = x
    _, ambient, h1, s1 = fluid_state("Air", "PT", 101325.0, 288.15)
    h2 = h1 + (fluid_state("Air", "PSmass", ratio * ambient, s1)[2] - h1) / eta_c
    _, _, h3, s3 = fluid_state("Air", "PT", 0.96 * ratio * ambient, firing)
    h4 = h3 - eta_t * (h3 - fluid_state("Air", "PSmass", 1.04 * ambient, s3)[2])
    exhaust = fluid_state("Air", "HmassP", h4, 1.04 * ambient)[0]
    compressor = 75.0 * ratio * math.log(ratio) / (0.92 - eta_c)
    turbine = (
        900.0
        * math.log(ratio)
        / (0.94 - eta_t)
        * (1 + math.exp((firing - 1600.0) / 60.0))
    )
    work = h3 - h4 - (h2 - h1)
    return np.array([exhaust, work / 1e3, (h3 - h2) / 1e3, 4e4 + compressor + turbine])


def rankine_outer(h: np.ndarray, z: np.ndarray) -> float:
    """Steam pressure (bar), superheater effectiveness, pinch (K), condenser T (C)
    -> $/MWh."""
    heat, capital, work = combined_plant(h, z)
    return float((25.0 * heat + 0.025 * capital) / work)


def combined_plant(h: np.ndarray, z: np.ndarray) -> tuple[float, float, float]:
    """Return the heat input, the capital and the net work of both cycles."""
    exhaust, work, heat, capital = h
    pressure, effectiveness, pinch, condenser = z[0] * 1e5, z[1], z[2], z[3] + KELVIN
    cp_gas = 1100.0
    boiling, _, h_liquid, _ = fluid_state("Water", "PQ", pressure, 0.0)
    h_vapour = fluid_state("Water", "PQ", pressure, 1.0)[2]
    _, low, h_feed, s_feed = fluid_state("Water", "QT", 0.0, condenser)
    _, _, h_dry, s_dry = fluid_state("Water", "QT", 1.0, condenser)
    exhaust = max(exhaust, boiling + pinch + 1.0)
    live = boiling + effectiveness * (exhaust - boiling)
    _, _, h_live, s_live = fluid_state("Water", "PT", pressure, live)
    h_ideal = h_feed + condenser * (s_live - s_feed)
    wetness = max(0.0, (s_dry - s_live) / (s_dry - s_feed))
    h_out = h_live - (0.92 - 0.4 * wetness) * (h_live - h_ideal)
    steam = (
        cp_gas * (exhaust - boiling - pinch) / (h_live - h_liquid)
    )  # kg per kg of air
    power = steam * (h_live - h_out - (pressure - low) / 750.0) / 1e3
    after_superheater = exhaust - steam * (h_live - h_vapour) / cp_gas
    stack = boiling + pinch - steam * (h_liquid - h_feed) / cp_gas
    boiler_ua = steam * (
        2 * (h_live - h_vapour) / _log_mean(exhaust - live, after_superheater - boiling)
        + (h_vapour - h_liquid) / _log_mean(after_superheater - boiling, pinch)
        + (h_liquid - h_feed) / _log_mean(pinch, stack - condenser)
    )
    alloy = 1 + pressure / 1.5e7 + math.exp((live - 870.0) / 40.0)
    condenser_ua = steam * (min(h_out, h_dry) - h_feed) / (condenser - 295.0)
    capital += 2.5 * boiler_ua * alloy + 0.6 * condenser_ua + 450.0 * power
    return heat, capital, max(work + power, 20.0)


def rankine() -> Chain:
    gas = [(6.0, 30.0), (1250.0, 1750.0), (0.78, 0.91), (0.82, 0.93)]
    steam = [(15.0, 140.0), (0.4, 0.97), (3.0, 40.0), (26.0, 60.0)]
    links = [Link(rankine_inner, gas), Link(rankine_outer, steam)]
    return Chain(links, minimum=58.0406145)


# fragile: CoolProp subcritical organic Rankine cycle -> geothermal plant cost


def fragile_inner(x: np.ndarray) -> np.ndarray:
    """Condensing T (C), pump pressure ratio, superheat (K), turbine efficiency
    -> net work, heat input (kJ/kg), turbine price ($/kW), condensing T and the 9-point
    heating curve (K).

    CoolProp raises ValueError when the pump takes R134a past its critical pressure, and
    here and there just below it. The optimum lies on that ragged edge."""
    condensing, ratio, superheat, efficiency = x[0] + KELVIN, *x[1:]
    _, low, h1, s1 = fluid_state("R134a", "QT", 0.0, condensing)
    high = ratio * low
    dew = fluid_state("R134a", "PQ", high, 1.0)[0]
    h2 = h1 + (fluid_state("R134a", "PSmass", high, s1)[2] - h1) / 0.8
    _, _, h3, s3 = fluid_state("R134a", "PT", high, dew + superheat)
    turbine = efficiency * (h3 - fluid_state("R134a", "PSmass", low, s3)[2])
    curve = [
        fluid_state("R134a", "HmassP", enthalpy, high)[0]
        for enthalpy in np.linspace(h2, h3, 9)
    ]
    price = 400.0 + 40.0 / (0.93 - efficiency)
    return np.array(
        [(turbine - (h2 - h1)) / 1e3, (h3 - h2) / 1e3, price, condensing, *curve]
    )


def fragile_outer(h: np.ndarray, z: np.ndarray) -> float:
    """Heater pinch (K), air-cooler effectiveness -> $/MWh from brine at 165 C."""
    work, heat, price, condensing = h[:4]
    curve, (pinch, effectiveness) = h[4:], z
    brine = 165.0 + KELVIN
    remaining = np.linspace(1, 0, 9) * heat  # kJ/kg still to be added at each point
    flow = max(
        np.min(4.25 * (brine - pinch - curve[:-1]) / remaining[:-1]), 0.01
    )  # kg/kg brine
    gaps = brine - flow * remaining / 4.25 - curve
    heater_ua = sum(flow * heat / 8 / _log_mean(*gaps[i : i + 2]) for i in range(8))
    air = flow * (heat - work) / (effectiveness * max(condensing - 288.0, 1.0))  # kW/K
    cooler_ua = -air * math.log(1 - effectiveness)
    net = max(flow * work - 0.18 * air, 1.0)
    capital = 1.2e5 + 450.0 * heater_ua + 700.0 * cooler_ua + price * flow * work
    return float(0.014 * capital / net)


def fragile() -> Chain:
    links = [
        Link(fragile_inner, [(20.0, 45.0), (2.0, 6.0), (2.0, 45.0), (0.7, 0.91)]),
        Link(fragile_outer, [(2.0, 25.0), (0.2, 0.9)]),
    ]
    return Chain(links, minimum=58.2957298)
