"""The 52 sections of a steel moment frame of 13 storeys and three bays.

It is solved by direct stiffness, in kN and m. A section's inertia and modulus follow
from its area, as they roughly do among rolled shapes. Loads and prices are made up.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.arena.chain import Bound, Chain, Link

STOREYS, HEIGHT = 13, 3.6
LINES = np.array([0.0, 7.5, 12.5, 20.0])  # Where the columns stand.
MODULUS, DENSITY = 2.1e8, 7.85  # kPa, t/m3
FLOOR_LOAD = 42.0  # kN/m
WIND = 28.0 * (np.arange(1, STOREYS + 1) / 3) ** 0.3  # kN at each floor
# The factors on gravity and on wind. By symmetry, wind from one side is enough.
CASES = np.array([[1.4, 0.0], [1.1, 1.5]])
MEMBERS = 7 * STOREYS
JOINT_DOFS = 3 * len(LINES)  # of one floor


class Members(NamedTuple):
    """Each member's group, length and six displacements, and the `3 x 6` map from those
    to its elongation and to the rotations of its ends against its chord."""

    groups: np.ndarray
    lengths: np.ndarray
    is_beam: np.ndarray
    dofs: np.ndarray
    deformation: np.ndarray


@cache
def members() -> Members:
    """A storey has four groups: outer and inner columns, and outer and inner beams."""
    rows = []
    for storey in range(STOREYS):
        below, above = 4 * storey, 4 * storey + 4
        for line, group in enumerate((0, 1, 1, 0)):
            rows.append((below + group, HEIGHT, False, below + line, above + line))
        for bay, (group, span) in enumerate(
            zip((2, 3, 2), np.diff(LINES), strict=True)
        ):
            rows.append((below + group, span, True, above + bay, above + bay + 1))
    groups, lengths, is_beam, starts, ends = map(np.array, zip(*rows, strict=True))
    dofs = (3 * np.c_[starts, ends][..., None] + np.arange(3)).reshape(-1, 6)
    cos, sin, zero = 1.0 * is_beam, 1.0 - is_beam, np.zeros(MEMBERS)
    elongation = np.c_[-cos, -sin, zero, cos, sin, zero]
    chord = np.c_[sin, -cos, zero, -sin, cos, zero] / lengths[:, None]
    deformation = np.stack([elongation, np.eye(6)[2] - chord, np.eye(6)[5] - chord], 1)
    return Members(groups, lengths, is_beam, dofs, deformation)


def sections(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each member's area, inertia and depth. Beams are deeper than columns."""
    areas = x[members().groups] / 1e4
    depths = np.where(members().is_beam, 4.8, 2.4) * np.sqrt(areas)
    return areas, 0.17 * areas * depths**2, depths


def _analyse(areas: np.ndarray, inertias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the displacements, and each member's axial force and end moments. The last
    axis of both is for gravity and for wind."""
    _, lengths, is_beam, dofs, deformation = members()
    rigidity = np.zeros((MEMBERS, 3, 3))
    rigidity[:, 0, 0] = areas
    rigidity[:, 1:, 1:] = np.multiply.outer(inertias, [[4, 2], [2, 4]])
    to_forces = MODULUS / lengths[:, None, None] * rigidity @ deformation
    size = JOINT_DOFS * (STOREYS + 1)
    stiffness, loads = np.zeros((size, size)), np.zeros((size, 2))
    blocks = deformation.transpose(0, 2, 1) @ to_forces
    np.add.at(stiffness, (dofs[:, :, None], dofs[:, None]), blocks)
    shear = FLOOR_LOAD * is_beam * lengths / 2
    clamped = np.outer(shear * lengths / 6, [0, 1, -1])
    np.add.at(loads[:, 0], dofs[:, [1, 4]], -shear[:, None])
    np.add.at(loads[:, 0], dofs[:, [2, 5]], -clamped[:, 1:])
    loads[JOINT_DOFS::JOINT_DOFS, 1] = WIND
    free, moves = slice(JOINT_DOFS, None), np.zeros_like(loads)
    moves[free] = np.linalg.solve(stiffness[free, free], loads[free])
    forces = to_forces @ moves[dofs]
    forces[..., 0] += clamped
    return moves, forces


def frame_response(x: np.ndarray) -> np.ndarray:
    """52 areas (cm2) -> mass of the columns and of the beams (t), summed depth of the
    floors' outer beams (m), 13 drifts in the wind (mm), and the stress at both ends of
    91 members in two load cases (MPa)."""
    _, lengths, is_beam, *_ = members()
    areas, inertias, depths = sections(x)
    moves, forces = _analyse(areas, inertias)
    axial, moments = np.split(abs(forces @ CASES.T), [1], axis=1)
    stresses = axial.T / areas + moments.T * depths / 2 / inertias
    masses = np.bincount(is_beam, DENSITY * areas * lengths)
    drifts = np.diff(moves[::JOINT_DOFS, 1])
    return np.r_[masses, depths[4::7].sum(), 1e3 * drifts, stresses.ravel() / 1e3]


def frame_cost(h: np.ndarray, _: np.ndarray) -> float:
    """Erected steel, and the facade that the depth of the floors adds (k$)."""
    columns, beams, depth = h[:3]
    return float(2.6 * columns + 2.2 * beams + 5.0 * depth)


def frame() -> Chain:
    limits = ([(40.0, 400.0)] * 2 + [(40.0, 200.0)] * 2) * STOREYS
    drifts = [Bound(3 + k, high=1e3 * HEIGHT / 400) for k in range(STOREYS)]
    stresses = [Bound(3 + STOREYS + k, high=320.0) for k in range(4 * MEMBERS)]
    # There are many local minima within 1% of this one, so a lower one may exist.
    return Chain(
        [Link(frame_response, limits), Link(frame_cost)],
        minimum=143.275724,
        constraints=[*drifts, *stresses],
        decile=158.994266,
        runs_per_input=4,
    )
