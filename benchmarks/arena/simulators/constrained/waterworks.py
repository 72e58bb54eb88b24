"""The mains, pump and tank of a town. It is held out: do not read on if you tune.

The physics is EPANET's, on the layout and demands of its example Net1, through WNTR
(Klise et al.). Prices and requirements are made up. A run fails if EPANET warns about
the ordinary day, as when the tank runs dry.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.arena.chain import Bound, Chain, Link

# The pipes that share a diameter, and their length (ft).
MAINS = {
    ("10",): 10530.0,
    ("11", "110"): 5480.0,
    ("111", "21"): 10560.0,
    ("112",): 5280.0,
    ("12", "113", "22"): 15840.0,
    ("121", "122", "31"): 15840.0,
}
JUNCTIONS = ("11", "12", "13", "21", "22", "23", "31", "32")
HYDRANTS, FIRE_FLOW = ("13", "23", "32"), 1000.0  # gpm
PUMP, TANK = "9", "2"
FLOOR, START = 100.0, 120.0  # ft: the tank's lowest level, and its level at midnight
STOP = 16 * 3600  # s: the pump rests from then on, when power is expensive


@contextmanager
def _network(x: np.ndarray) -> Iterator[Any]:
    """Open a solver on the design."""
    import wntr
    from wntr.epanet.util import EN

    *diameters, speed, height, width, rest = x.tolist()
    path = Path(wntr.__file__).parent / "library" / "networks" / "Net1.inp"
    solver = wntr.epanet.toolkit.ENepanet()
    solver.ENopen(str(path), os.devnull, "")
    try:
        for names, diameter in zip(MAINS, diameters, strict=True):
            for name in names:
                solver.ENsetlinkvalue(
                    solver.ENgetlinkindex(name), EN.DIAMETER, diameter
                )
        tank, pump = solver.ENgetnodeindex(TANK), solver.ENgetlinkindex(PUMP)
        solver.ENsetnodevalue(tank, EN.ELEVATION, 700.0 + height - FLOOR)
        solver.ENsetnodevalue(tank, EN.TANKDIAM, width)
        for control in (2, 1):
            solver.ENdeletecontrol(control)
        for second, setting in ((0, speed), (STOP, 0.0), (STOP + 3600 * rest, speed)):
            solver.ENaddcontrol(EN.TIMER, pump, setting, 0, round(second))
        solver.ENopenH()
        yield solver
    finally:
        solver.ENclose()


def _day(solver: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the pressures (psi) and the tank's depth (ft) at each step, and kWh."""
    from wntr.epanet.util import EN

    nodes = [solver.ENgetnodeindex(name) for name in JUNCTIONS]
    tank, pump = solver.ENgetnodeindex(TANK), solver.ENgetlinkindex(PUMP)
    floor = solver.ENgetnodevalue(tank, EN.ELEVATION) + FLOOR
    pressures, depths, energy, step = [], [], 0.0, 1
    solver.ENinitH(10)
    while step:
        solver.ENrunH()
        if solver.Warnflag:
            raise ValueError(solver.errcodelist[-1])
        pressures.append([solver.ENgetnodevalue(node, EN.PRESSURE) for node in nodes])
        depths.append(solver.ENgetnodevalue(tank, EN.HEAD) - floor)
        power, step = solver.ENgetlinkvalue(pump, EN.ENERGY), solver.ENnextH()
        energy += power * step / 3600
    return np.array(pressures), np.array(depths), energy


def _fire(solver: Any, hydrant: str) -> float:
    """Return the pressure (psi) at a hydrant that is opened at midnight."""
    from wntr.epanet.util import EN

    node = solver.ENgetnodeindex(hydrant)
    usual = solver.ENgetnodevalue(node, EN.BASEDEMAND)
    solver.ENsetnodevalue(node, EN.BASEDEMAND, usual + FIRE_FLOW)
    solver.ENinitH(10)
    solver.ENrunH()
    pressure = solver.ENgetnodevalue(node, EN.PRESSURE)
    solver.ENsetnodevalue(node, EN.BASEDEMAND, usual)
    return pressure


def waterworks_day(x: np.ndarray) -> np.ndarray:
    """Six diameters (in), the pump's relative speed, the tank's height and diameter
    (ft), the pump's rest (h) -> the least pressure at 8 junctions, the greatest at any,
    and that at 3 hydrants in a fire (psi); the tank's gain in the day (ft) and its
    least store (1000 gal); energy (kWh) and its share in expensive hours; price of the
    mains and of the tank (k$)."""
    with _network(x) as solver:
        pressures, depths, energy = _day(solver)
        fires = [_fire(solver, hydrant) for hydrant in HYDRANTS]
    height, width, rest = x[-3:]
    store = 7.48e-3 * math.pi / 4 * width**2  # 1000 gal/ft
    return np.array(
        [
            *pressures.min(0),
            pressures.max(),
            *fires,
            depths[-1] - depths[0],
            store * depths.min(),
            energy,
            (6.0 - rest) / (24.0 - rest),
            np.dot(list(MAINS.values()), 15.0 + 1.6 * x[:6] ** 1.5) / 1e3,
            9.0 * (50.0 * store) ** 0.7 * (1 + (height / 150.0) ** 2),
        ]
    )


def waterworks_cost(h: np.ndarray, _: np.ndarray) -> float:
    """Capital, power and leaks, in k$ a year."""
    energy, expensive, mains, tank = h[-4:]
    power = 0.365 * energy * (0.09 + 0.2 * expensive)
    return float(0.06 * (mains + tank) + power + 0.6 * h[: len(JUNCTIONS)].mean())


def waterworks() -> Chain:
    mains = [(8.0, 20.0), (8.0, 18.0), *[(4.0, 14.0)] * 4]
    limits = [*mains, (0.7, 1.0), (80.0, 180.0), (30.0, 70.0), (0.5, 6.0)]
    constraints = [
        *(Bound(junction, low=45.0) for junction in range(8)),
        Bound(8, high=95.0),
        *(Bound(9 + hydrant, low=20.0) for hydrant in range(3)),
        Bound(12, low=0.0),
        Bound(13, low=120.0),
    ]
    links = [Link(waterworks_day, limits), Link(waterworks_cost)]
    # The pressures have kinks and jumps, so the minimum is known to a gap of about -3.
    return Chain(links, minimum=346.819072, constraints=constraints, is_rough=True)
