"""Shape control and joining, solved once for unit inputs and then superposed."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from torch import Tensor

from botorch_nested.test_functions.fuselage import barrel
from botorch_nested.test_functions.fuselage.laminate import Laminate
from botorch_nested.test_functions.fuselage.shell import RADIAL, Shell
from botorch_nested.test_functions.fuselage.statics import join_and_release

ACTUATORS = (-102, -78, -54, -30, -6, 6, 30, 54, 78, 102)
# A critical dimension is the edge's outward deviation at one of these angles. The
# bottom has none, because the cradle locates it.
STATIONS = (60, 120, 180, 240, 300)

# Part 1 arrives leaning and flattened: 0.8 in RMS from round, and 1.2 in at most.
INITIAL_DIMENSIONS = (0.47, 0.78, -0.31, -0.55, -0.31)

# Ripples too short for five dimensions to describe or the actuators to remove:
# waves per turn -> phase in degrees, for each part.
WAVINESS = ({5: 40, 6: 250, 7: 130, 8: 310}, {5: 170, 6: 20, 7: 280, 8: 100})
WAVE_AMPLITUDE = 0.01

# The von Mises stress is the length of this matrix times the in-plane stress.
_VON_MISES = np.array([[1, -1 / 2, 0], [0, 3**0.5 / 2, 0], [0, 0, 3**0.5]])
# Runs evaluated together: each takes a few megabytes.
_CHUNK = 8


class Assembly:
    """Both stages on one mesh of the barrel.

    Attributes:
        influence: The `5 x 10` change in the critical dimensions per lbf.
        edges: The `2 x end nodes x 11` maps from (h, x', 1) to the unstressed radial
            deviation of each part's edge.
    """

    def __init__(self, shell: Shell) -> None:
        gauges = np.array(
            [shell.patch_mean(RADIAL, barrel.LENGTH, angle) for angle in STATIONS]
        )
        pushed = barrel.push(shell, ACTUATORS + STATIONS)
        by_actuators, at_stations = np.hsplit(pushed, [len(ACTUATORS)])
        self.influence = gauges @ by_actuators

        # Edge shapes that change one dimension by an inch and leave the others.
        edge = shell.dofs(shell.end, RADIAL)
        built = at_stations[edge] @ np.linalg.inv(gauges @ at_stations)
        adjusted = by_actuators[edge] @ np.linalg.pinv(self.influence)

        waves = [_waviness(shell.angle[shell.end], phases) for phases in WAVINESS]
        first, second = (w - built @ (gauges[:, edge] @ w) for w in waves)
        first += (built - adjusted) @ INITIAL_DIMENSIONS
        none = np.zeros_like(built)
        first = np.column_stack([adjusted, none, first])
        second = np.column_stack([none, built, second])
        self.edges = np.stack([first, second])

        parts = join_and_release(shell, barrel.cradle(shell), *self.edges)
        self._strains = np.concatenate([shell.strains(u) for u in parts], axis=1)
        self._areas = np.tile(shell.areas, len(parts))
        self._wall = shell.laminate

    def dimensions(self, forces: Tensor) -> Tensor:
        """Map `... x 10` outward forces to part 1's `... x 5` critical dimensions."""
        influence = forces.new_tensor(self.influence)
        return forces.new_tensor(INITIAL_DIMENSIONS) + forces @ influence.T

    def residual_stress(self, first: Tensor, second: Tensor) -> Tensor:
        """Map both parts' `... x 5` dimensions to the `...` mean stress in psi."""
        first, second = torch.broadcast_tensors(first, second)
        inputs = torch.cat([first, second, torch.ones_like(first[..., :1])], -1)
        unit_strains = torch.from_numpy(self._strains).to(inputs)
        stresses = [
            mean_stress(torch.tensordot(rows, unit_strains, 1), self._areas, self._wall)
            for rows in inputs.reshape(-1, inputs.shape[-1]).split(_CHUNK)
        ]
        return torch.cat(stresses).reshape(inputs.shape[:-1])

    def solved_fields(self) -> dict[str, np.ndarray]:
        """Return what a program needs to run both stages without this package.

        h = initial + influence @ forces. The stress is the average, by `volumes`, of
        the lengths of `stress_maps` times the strains of (h, x', 1).
        """
        maps, volumes = _carbon_plies(self._areas, self._wall)
        return {
            "initial": np.array(INITIAL_DIMENSIONS),
            "influence": self.influence,
            "strains": self._strains,
            "stress_maps": maps,
            "volumes": volumes,
        }


@cache
def default_assembly() -> Assembly:
    """Return the assembly on the default mesh, solving it on the first call only."""
    return Assembly(barrel.make_shell())


def mean_stress(strains: Tensor, areas: np.ndarray, wall: Laminate) -> Tensor:
    """Average the von Mises stress over the volume of the wall's carbon plies.

    Args:
        strains: The `... x points x 8` shell strains.
        areas: The area that each of the points stands for.

    Returns:
        The `...` mean stress.
    """
    maps, volumes = map(strains.new_tensor, _carbon_plies(areas, wall))
    components = torch.tensordot(strains, maps, ([-1], [-1]))
    stress = torch.linalg.vector_norm(components, dim=-1)
    return (stress * volumes).sum((-2, -1)) / volumes.sum()


def _carbon_plies(areas: np.ndarray, wall: Laminate) -> tuple[np.ndarray, np.ndarray]:
    """Return the `plies x 3 x 8` von Mises maps and the `points x plies` volumes."""
    plies = np.array([layer.material != barrel.CORE for layer in wall.layers])
    volumes = np.outer(areas, wall.thicknesses[plies])
    return _VON_MISES @ wall.stress_maps()[plies], volumes


def _waviness(angles: np.ndarray, phases: dict[int, int]) -> np.ndarray:
    waves = [np.cos(np.radians(n * angles + phase)) for n, phase in phases.items()]
    return WAVE_AMPLITUDE * np.sum(waves, axis=0)
