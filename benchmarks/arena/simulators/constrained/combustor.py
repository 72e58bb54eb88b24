"""A staged gas-turbine combustor for syngas, whose flame must stay lit at idle.

The chemistry is Cantera's (Goodwin et al.), with the reactions of GRI-Mech 3.0 among
the species of hydrogen, carbon monoxide and nitrogen. Prices and requirements are made
up. The gas is cached, so do not call the problem from several threads at once.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from benchmarks.arena.chain import Bound, Chain, Link

SPECIES = "H2 H O O2 OH H2O HO2 H2O2 CO CO2 HCO N NNH NO N2O N2"
AIR, SYNGAS, STEAM = "O2:0.21, N2:0.79", "CO:0.45, H2:0.15, N2:0.4", "H2O:1"
# The inlet's T (K) and pressure (Pa), and the flows of air and of fuel (kg/s).
FULL_LOAD, IDLE = (700.0, 15e5, 1.0, 0.2), (480.0, 4e5, 0.35, 0.04)
BURNING = 300.0  # K above the inlet


@cache
def _gas() -> Any:
    import cantera

    full, names = cantera.Solution("gri30.yaml", transport_model=None), SPECIES.split()
    reactions = [
        reaction
        for reaction in full.reactions()
        if {*reaction.reactants, *reaction.products} <= set(names)
        and getattr(reaction.third_body, "name", "M") in ("M", *names)
    ]
    species = [full.species(name) for name in names]
    return cantera.Solution(
        thermo="ideal-gas", kinetics="gas", species=species, reactions=reactions
    )


def _stream(flow: float, moles: str, temperature: float) -> np.ndarray:
    """The flows of enthalpy (W) and of each species (kg/s), which add on mixing."""
    gas = _gas()
    gas.TPX = temperature, 1e5, moles
    return flow * np.append(gas.h, gas.Y)


def _state(stream: np.ndarray, pressure: float) -> Any:
    gas, flow = _gas(), stream[1:].sum()
    gas.TPY = 1000.0, pressure, stream[1:]
    gas.HP = stream[0] / flow, pressure
    return gas


def burn(feed: np.ndarray, pressure: float, litres: float, stirred: bool) -> np.ndarray:
    """Return what leaves a stirred zone that was lit, or a zone of plug flow."""
    import cantera

    gas, flow = _state(feed, pressure), feed[1:].sum()
    if stirred:
        inlet = cantera.Reservoir(gas, clone=True)
        gas.equilibrate("HP")
    zone = cantera.IdealGasConstPressureReactor(gas, volume=litres / 1e3, clone=False)
    if stirred:
        cantera.MassFlowController(inlet, zone, mdot=flow)
        cantera.MassFlowController(zone, inlet, mdot=flow)
    network = cantera.ReactorNet([zone])
    network.rtol, network.atol = 1e-5, 1e-11
    network.advance((30 if stirred else 1) * zone.mass / flow)
    return np.append(feed[0], flow * zone.phase.Y.clip(0))


def stays_lit(air_share: float, fuel_share: float, litres: float) -> bool:
    """Whether the primary zone burns at idle, when no steam is injected."""
    inlet, pressure, air, fuel = IDLE
    feed = _stream(air * air_share, AIR, inlet) + _stream(
        fuel * fuel_share, SYNGAS, inlet
    )
    return _state(burn(feed, pressure, litres, True), pressure).T > inlet + BURNING


def combustor_zones(x: np.ndarray) -> np.ndarray:
    """Primary shares of the air and of the fuel, secondary share of the other air,
    steam (kg/s), volumes of the two zones (L) -> NO and CO (ppm, dry, at 15% O2), T of
    the two zones and of the liner (K), 1 if it stays lit at idle or else 0, pressure
    loss (%), steam (kg/s) and volume (L). The last of the air cools the liner."""
    air_share, fuel_share, secondary, steam, first, second = x
    inlet, pressure, air, fuel = FULL_LOAD
    air, fuel = _stream(air, AIR, inlet), _stream(fuel, SYNGAS, inlet)
    feed = air_share * air + fuel_share * fuel + _stream(steam, STEAM, inlet)
    primary = burn(feed, pressure, first, stirred=True)
    if (flame := _state(primary, pressure).T) < inlet + BURNING:
        raise ValueError("The flame goes out at full load.")
    added = (1 - air_share) * secondary * air + (1 - fuel_share) * fuel
    burnt = burn(primary + added, pressure, second, stirred=False)
    burnout, cooling = _state(burnt, pressure).T, (1 - air_share) * (1 - secondary)
    exhaust = _state(burnt + cooling * air, pressure)
    nitric, monoxide, oxygen, water = exhaust["NO", "CO", "O2", "H2O"].X
    ppm = 1e6 * (0.209 - 0.15) / (0.209 * (1 - water) - oxygen)
    areas = np.array([first, second]) ** (2 / 3)
    heating = areas @ (np.array([flame, burnout]) / 1800.0) ** 4
    liner = inlet + (max(flame, burnout) - inlet) / (1 + 45.0 * cooling**0.8 / heating)
    loss = 2.0 + 6.0 * (air_share + steam) ** 2 * flame / inlet / areas[0] ** 2
    lit = stays_lit(air_share, fuel_share, first)
    emissions = ppm * nitric, ppm * monoxide
    return np.array(
        [*emissions, flame, burnout, liner, lit, loss, steam, first + second]
    )


def combustor_cost(h: np.ndarray, _: np.ndarray) -> float:
    """Fees, lost power, steam and liners, in $ an hour."""
    nitric, monoxide, _, _, liner, _, loss, steam, volume = h
    liners = 0.12 * volume ** (2 / 3) * (1 + math.exp((liner - 1100.0) / 60.0))
    return float(0.04 * nitric + 0.002 * monoxide + 0.3 * loss + 14.0 * steam + liners)


def combustor() -> Chain:
    limits = [
        (0.25, 0.7),
        (0.35, 1.0),
        (0.1, 0.9),
        (0.0, 0.12),
        (0.5, 6.0),
        (0.3, 12.0),
    ]
    constraints = [
        Bound(0, high=9.0),
        Bound(1, high=6.0),
        Bound(4, high=1100.0),
        Bound(5, low=0.5),
        Bound(6, high=4.0),
    ]
    links = [Link(combustor_zones, limits), Link(combustor_cost)]
    return Chain(links, minimum=1.235128, constraints=constraints, is_rough=True)
