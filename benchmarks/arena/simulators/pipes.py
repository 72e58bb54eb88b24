"""The calibration of a water network's 20 roughnesses to a day of 480 readings.

The physics is EPANET's, on its example Net3, through WNTR (Klise et al.). The readings
are made up. A tank's level switches a pump, so the misfit of `pipes` has jumps;
`pipes-timed` replays the pump's log instead. The solver is cached, so do not call a
problem from several threads at once.
"""

import os
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.arena.chain import Chain, Link, Measurements, least_squares

GROUPS = 20
TRUE_ROUGHNESS = np.random.RandomState(3).uniform(80, 140, GROUPS)
PRESSURE_SD, FLOW_SD = 0.3, 30.0  # psi, gpm
PUMP, BYPASS, LEVEL_CONTROLS = "335", "330", (18, 17, 16, 15)
# The second, and whether the pump runs from then on, at the true roughness.
PUMP_LOG = [(25742, 0), (40295, 1), (48752, 0), (56864, 1)]


class Network(NamedTuple):
    """An open solver, and its indices of the groups of pipes and of the sensors."""

    solver: Any
    groups: list[np.ndarray]
    loggers: list[int]
    meters: list[int]


def _replay_pump_log(solver: Any) -> None:
    from wntr.epanet.util import EN

    for control in LEVEL_CONTROLS:
        solver.ENdeletecontrol(control)
    for second, running in PUMP_LOG:
        for link, setting in ((PUMP, running), (BYPASS, 1 - running)):
            solver.ENaddcontrol(
                EN.TIMER, solver.ENgetlinkindex(link), setting, 0, second
            )


@cache
def _network(timed: bool) -> Network:
    """Pipes are grouped by diameter, and then from north to south."""
    import wntr

    path = str(Path(wntr.__file__).parent / "library" / "networks" / "Net3.inp")
    model, solver = wntr.network.WaterNetworkModel(path), wntr.epanet.toolkit.ENepanet()
    solver.ENopen(path, os.devnull, "")
    solver.ENsettimeparam(wntr.epanet.util.EN.DURATION, 23 * 3600)
    if timed:
        _replay_pump_log(solver)
    mains = [pipe for _, pipe in model.pipes() if pipe.diameter < 1]  # No tank risers.
    mains.sort(key=lambda pipe: (pipe.diameter, -pipe.start_node.coordinates[1]))
    return Network(
        solver,
        np.array_split([solver.ENgetlinkindex(pipe.name) for pipe in mains], GROUPS),
        [solver.ENgetnodeindex(name) for name in model.junction_name_list[::6]],
        [solver.ENgetlinkindex(name) for name in ("20", "40", "50", "60")],
    )


def pipes_readings(roughness: np.ndarray, timed: bool = False) -> np.ndarray:
    """20 Hazen-Williams coefficients -> for each of 24 hours, 16 pressures and 4 flows,
    in deviations of their sensors."""
    from wntr.epanet.util import EN

    solver, groups, loggers, meters = _network(timed)
    for group, value in zip(groups, roughness, strict=True):
        for pipe in group:
            solver.ENsetlinkvalue(int(pipe), EN.ROUGHNESS, float(value))
    solver.ENopenH()
    solver.ENinitH(10)  # Flows start afresh, so a run does not depend on the last.
    readings, step = [], 1
    while step:
        if solver.ENrunH() % 3600 == 0:
            readings += [
                solver.ENgetnodevalue(n, EN.PRESSURE) / PRESSURE_SD for n in loggers
            ]
            readings += [solver.ENgetlinkvalue(n, EN.FLOW) / FLOW_SD for n in meters]
        step = solver.ENnextH()
    solver.ENcloseH()
    return np.array(readings)


def pipes(timed: bool = False) -> Chain:
    truth = pipes_readings(TRUE_ROUGHNESS)
    measured = truth + np.random.RandomState(7).standard_normal(truth.size)
    network = Link(partial(pipes_readings, timed=timed), [(60.0, 150.0)] * GROUPS)
    minimum = 447.739144 if timed else 446.232142
    fit = least_squares(network, Measurements(measured), minimum)
    return replace(fit, is_rough=True, runs_per_input=6)
