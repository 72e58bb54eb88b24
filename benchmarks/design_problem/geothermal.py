"""An organic Rankine cycle on a geothermal well, on which no default was tuned.

The fluids' properties are CoolProp's (Bell et al., 2014), and the prices are made up.
"""

import numpy as np

from benchmarks.arena.cycles import KELVIN, fluid_state
from benchmarks.design_problem.statement import Design
from botorch_nested import Variable

FLUIDS = ["R245fa", "IsoButane", "n-Pentane", "R1233zd(E)", "Isopentane", "n-Butane"]
# The brine's temperature in C and its heat flow in kW/K, and the air's temperature.
BRINE, BRINE_FLOW, AIR = 150.0, 210.0, 15.0


def cycle(x: np.ndarray) -> np.ndarray:
    """Boiling T (C), superheat and pinch (K), condensing T (C) and a fluid -> net MW,
    both exchangers' UA (MW/K), the exhaust (m^3/s) and the boiler's pressure (MPa)."""
    boiling, superheat, pinch, condensing, position = x
    fluid = FLUIDS[int(position)]
    _, low, h_liquid, s_liquid = fluid_state(fluid, "QT", 0.0, condensing + KELVIN)
    _, high, h_boiling, _ = fluid_state(fluid, "QT", 0.0, boiling + KELVIN)
    h_dry = fluid_state(fluid, "QT", 1.0, boiling + KELVIN)[2]
    pumping = (fluid_state(fluid, "PSmass", high, s_liquid)[2] - h_liquid) / 0.75
    live = boiling + superheat
    _, _, h_live, s_live = fluid_state(fluid, "PT", high, live + KELVIN)
    efficiency = 0.88 - 0.025 * np.log(high / low)
    work = efficiency * (h_live - fluid_state(fluid, "PSmass", low, s_live)[2])
    exhaust = fluid_state(fluid, "HmassP", h_live - work, low)[0]
    # The slope of the enthalpy in the pressure, at constant entropy, is the volume.
    volume = np.diff(
        [fluid_state(fluid, "PSmass", p, s_live)[2] for p in (low, low + 1)]
    )

    flow = 1e3 * BRINE_FLOW * (BRINE - boiling - pinch) / (h_live - h_boiling)
    enthalpies = np.array([h_live, h_dry, h_boiling, h_liquid + pumping])
    brine = BRINE - flow * (h_live - enthalpies) / (1e3 * BRINE_FLOW)
    gaps = np.maximum(brine - [live, boiling, boiling, condensing], 0.5)
    boiler = flow * (-np.diff(enthalpies) / np.sqrt(gaps[:-1] * gaps[1:])).sum()
    rejected = flow * (h_live - work - h_liquid)
    condenser = rejected / (0.9 * condensing + 0.1 * (exhaust - KELVIN) - AIR - 5)
    net = flow * (work - pumping) - 0.12 * condenser
    return np.array([net, boiler, condenser, 1e6 * flow * volume[0], high]) / 1e6


def cost(h: np.ndarray, _: np.ndarray | None = None) -> float:
    """The price of the well and the plant, in $ for each W of net power."""
    net, boiler, condenser, exhaust, pressure = h
    exchangers = 0.9 * boiler**0.85 * (1 + 0.2 * pressure) + 1.1 * condenser**0.85
    machines = 0.35 * exhaust**0.7 + 0.5 * abs(net) ** 0.7
    return float((3.0 + exchangers + machines) / max(net, 0.1))


GEOTHERMAL = Design(
    variables={
        "boiling": Variable(65, 125),
        "superheat": Variable(1, 30),
        "pinch": Variable(2, 20, step=1),
        "condensing": Variable(24, 55),
    },
    materials=FLUIDS,
    # The vapour stays at least the pinch below the brine, and 5 K more.
    summed=("pinch", "superheat", "boiling"),
    limit=BRINE - 5,
    simulate=cycle,
    cost=cost,
)
