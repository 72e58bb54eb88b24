"""A wind farm with 25 variables, on a smaller budget for each than the other problems.

The physics is the default wake model of FLORIS (NREL), with its 5 MW reference turbine.
The farm is cached, so do not call the problem from several threads at once.
"""

from functools import cache
from typing import Any

import numpy as np

from benchmarks.arena.chain import Chain, Link

# steering: FLORIS wakes of 5 x 5 turbines, with the wind along the rows -> total power

SPACING = 5 * 126.0  # m, five rotor diameters


@cache
def _farm() -> Any:
    from floris import FlorisModel

    farm = FlorisModel("defaults")
    east, north = SPACING * np.mgrid[:5, :5].reshape(2, -1)
    farm.set(
        layout_x=east,
        layout_y=north,
        reference_wind_height=90.0,
        wind_directions=[270.0],
        wind_speeds=[8.0],
        turbulence_intensities=[0.06],
    )
    return farm


def steering_farm(x: np.ndarray) -> np.ndarray:
    """25 yaw angles (deg), the upwind turbines first -> 25 powers (MW)."""
    farm = _farm()
    farm.set(yaw_angles=np.array([x], float))
    farm.run()
    return farm.get_turbine_powers()[0] / 1e6


def steering_power(h: np.ndarray, _: np.ndarray) -> float:
    """Minus the farm's power (MW)."""
    return -float(h.sum())


def steering() -> Chain:
    # The limits are the default ones of FLORIS's own optimisers.
    links = [Link(steering_farm, [(0.0, 25.0)] * 25), Link(steering_power)]
    # The power has jumps in its sixth digit, so a slightly lower minimum may exist.
    return Chain(links, minimum=-27.1633926, runs_per_input=6)
