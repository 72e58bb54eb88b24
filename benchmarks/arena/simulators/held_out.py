"""Two problems held out from development: do not read on if you tune the defaults.

Run our loop on them only to confirm a finished change. The physics comes from pvlib
(Anderson et al., 2023) and Cantera (Goodwin et al.) with the species of GRI-Mech 3.0.
Prices and measurements are made up. The gas is cached, so do not call `engine` from
several threads at once.
"""

import math
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks.arena.chain import Chain, Link

# module: pvlib single-diode model of 60 cells -> robust misfit to three measured sweeps

IRRADIANCES = np.array([[1000.0], [800.0], [250.0]])  # W/m2
CELL_TEMPERATURES = np.array([[25.0], [55.0], [15.0]])  # C
VOLTAGES = np.array([[38.0], [34.0], [37.0]]) * np.linspace(0, 1, 10) ** 0.5  # V
CELLS_THERMAL = 60 * 0.0256926  # V
TRACER_SD = 0.02  # A


def module_sweeps(x: np.ndarray) -> np.ndarray:
    """Photocurrent (A), open-circuit voltage without a shunt (V), ideality, series and
    shunt resistances (ohm), band gap (eV) -> the currents (A) of 3 sweeps of 10."""
    import pvlib

    photocurrent, voltage, ideality, series, shunt, gap = x
    slope = ideality * CELLS_THERMAL
    dark = photocurrent / math.expm1(voltage / slope)
    circuit = pvlib.pvsystem.calcparams_desoto(
        IRRADIANCES,
        CELL_TEMPERATURES,
        alpha_sc=0.004,
        a_ref=slope,
        I_L_ref=photocurrent,
        I_o_ref=dark,
        R_sh_ref=shunt,
        R_s=series,
        EgRef=gap,
    )
    return pvlib.pvsystem.i_from_v(VOLTAGES, *circuit).ravel()


def module_misfit(measured: np.ndarray, h: np.ndarray, _: np.ndarray) -> float:
    """A soft L1 loss: chi-square for small residuals, and linear in large ones."""
    return float(2 * np.sum(np.hypot(1, (h - measured) / TRACER_SD) - 1))


def module() -> Chain:
    truth = module_sweeps(np.array([9.13, 38.2, 1.09, 0.34, 210.0, 1.13]))
    measured = truth + TRACER_SD * np.random.RandomState(7).standard_t(3, truth.size)
    limits = [
        (8.5, 10.0),
        (36.0, 40.0),
        (0.9, 1.6),
        (0.1, 0.9),
        (50.0, 800.0),
        (0.9, 1.3),
    ]
    links = [Link(module_sweeps, limits), Link(partial(module_misfit, measured))]
    return Chain(links, minimum=32.4849181)


# engine: Cantera fuel-air cycle of a gas engine -> exhaust boiler, catalyst and profit

SPECIES = ("CH4", "O2", "N2", "CO2", "H2O", "CO", "H2", "OH", "O", "H", "NO")
HEATING_VALUE = 50.0e6  # J/kg
SWEPT = 0.6  # m3/s


@cache
def _gas() -> Any:
    import cantera

    known = {s.name: s for s in cantera.Species.list_from_file("gri30.yaml")}
    return cantera.Solution(thermo="ideal-gas", species=[known[s] for s in SPECIES])


def engine_cycle(x: np.ndarray) -> np.ndarray:
    """Expansion ratio, share of the stroke that compresses, equivalence ratio, boost
    (bar), share of the charge that is recirculated exhaust -> fuel and shaft power
    (kW), exhaust flow (kg/s) and T (K), peak pressure (bar), end-gas T (K), NO (g/s),
    and the work of the gas exchange (kW)."""
    expansion, stroke, richness, boost, recirculated = x
    gas, fresh = _gas(), 1 - recirculated
    gas.TPX = (
        320.0 + 60.0 * recirculated,
        1e5 * boost,
        {
            "CH4": fresh * richness,
            "O2": 2 - 2 * recirculated * richness,
            "N2": 7.52,
            "CO2": recirculated * richness,
            "H2O": 2 * recirculated * richness,
        },
    )
    flow, volume, start = SWEPT * stroke * gas.density, gas.v, gas.u
    fuel = flow * gas.Y[0] * HEATING_VALUE
    gas.SV = gas.s, volume / (stroke * expansion)
    compression, squeezed, unburnt = gas.u - start, gas.P, gas.T
    gas.equilibrate("UV")
    flame, peak, nitric, top = gas.T, gas.P, gas.Y[-1], gas.u
    gas.SV = gas.s, volume / stroke
    gas.equilibrate("SV")
    # A cool flame goes out at the walls and a hot one heats them; NO needs heat too.
    burnt = 1 / (1 + math.exp((1850.0 - flame) / 90.0))
    indicated = burnt * (0.86 - 4e-5 * (flame - 2000.0)) * (top - gas.u - compression)
    exchange = SWEPT * 1e5 * (0.5 * (boost - 1) - 0.06 * boost**3)
    friction = SWEPT * (0.8e5 + 0.005 * peak)
    return np.array(
        [
            fuel / 1e3,
            (flow * indicated + exchange - friction) / 1e3,
            flow * fresh,
            0.85 * gas.T * (1e5 / gas.P) ** 0.15,
            peak / 1e5,
            unburnt * (0.5 + 0.5 * peak / squeezed) ** 0.24,
            1e3 * flow * fresh * nitric / (1 + math.exp((2550.0 - flame) / 110.0)),
            exchange / 1e3,
        ]
    )


def engine_profit(h: np.ndarray, z: np.ndarray) -> float:
    """Transfer units of the boiler and of the NO catalyst -> minus the profit ($/h)."""
    (fuel, shaft, flow, exhaust, peak, end_gas, nitric, _), (boiler, catalyst) = h, z
    heat = 1.12 * flow * (exhaust - 370.0) * -math.expm1(-boiler)  # kW
    back_pressure = 1.5 * flow**2 * (boiler + catalyst)  # kW
    # Retarding the spark against knock costs power.
    knock = max(end_gas * (peak / 150.0) ** 0.1 - 900.0, 0.0)
    power = 0.96 * shaft / (1 + knock / 600.0) - back_pressure
    emissions = 3.6 * nitric * (0.3 + 8.0 * math.exp(-catalyst))
    upkeep = 4.0 + 6.0 * (peak / 170.0) ** 3 + flow * (0.8 * boiler + 0.5 * catalyst)
    return -float(0.12 * power + 0.025 * heat - 0.035 * fuel - emissions - upkeep)


def engine() -> Chain:
    cycle = [(9.0, 18.0), (0.45, 1.0), (0.5, 1.0), (1.2, 4.5), (0.0, 0.3)]
    links = [Link(engine_cycle, cycle), Link(engine_profit, [(0.5, 5.0), (0.5, 6.0)])]
    return Chain(links, minimum=-18.7748613)
