"""One fuselage barrel on its cradle, in inches, lbf and psi.

Angles are in degrees from the bottom. The sizes, layup, materials, fixtures and
actuator sites are those of the public ANSYS model in otlutz/Fuselage-Actuator-RL.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.constants import giga, psi

from botorch_nested.test_functions.fuselage.laminate import Laminate, Layer, Material
from botorch_nested.test_functions.fuselage.shell import (
    AXIAL,
    FIELDS,
    HOOP,
    RADIAL,
    Shell,
)
from botorch_nested.test_functions.fuselage.statics import Supports, solve

LENGTH, RADIUS = 288.0, 108.0

GPA = giga / psi
CARBON = Material(121 * GPA, 8.6 * GPA, 4.7 * GPA, 3.1 * GPA, 0.27)
CORE = Material.isotropic(3.78 * GPA, 0.35)
PLY = 0.007874
WALL = Laminate(
    [Layer(CARBON, PLY, angle) for angle in 2 * (-45, 45, 90, -45, 45)]
    + 2 * [Layer(CORE, 0.8268)]
    + 3 * [Layer(CARBON, PLY, 90)]
)

FIXED_PAD, SLIDING_PAD, BAND = (90, 102), (186, 198), (190, 194)
PAD_HALF_ANGLE = 10

ACTUATOR_X = 276.0
SITES = tuple(range(-102, 103, 12))
# The public model loads and holds single nodes, which has no limit as the mesh is
# refined. A square foot as wide as the band does.
FOOT = 4.0

# Element boundaries, closest where the pads end and at the joint.
_MESH_X = (
    *(0, 45, 76, 87, 90, 93, 99, 102, 105, 116, 144, 172, 183),
    *(186, 190, 194, 198, 201, 212, 236, 258, 272, 280, 285, 288),
)
_MESH_ANGLES = (0, 6, 9, 10, 11, 15, *range(24, 181, 12))


def make_shell(refinement: int = 1) -> Shell:
    """Mesh the barrel, cutting each element of the default mesh `refinement` ways."""

    def cut(lines: Sequence[float] | np.ndarray) -> np.ndarray:
        steps = np.arange((len(lines) - 1) * refinement + 1) / refinement
        return np.interp(steps, np.arange(len(lines)), lines)

    angles = np.union1d(_MESH_ANGLES, np.negative(_MESH_ANGLES))
    return Shell(RADIUS, WALL, cut(_MESH_X), cut(angles))


def cradle(shell: Shell) -> Supports:
    """Return the fixed pad, the pad held vertically and the band held axially."""
    pad = shell.dofs(shell.nodes(*FIXED_PAD, PAD_HALF_ANGLE), *FIELDS)
    band = shell.dofs(shell.nodes(*BAND), AXIAL)
    sliding = shell.nodes(*SLIDING_PAD, PAD_HALF_ANGLE)
    # The upward displacement is hoop * sin(angle) - radial * cos(angle).
    level = zip(
        shell.dofs(sliding, RADIAL),
        shell.dofs(sliding, HOOP),
        np.tan(np.radians(shell.angle[sliding])),
        strict=True,
    )
    return Supports(np.concatenate([pad, band]), list(level))


def push(shell: Shell, angles: Sequence[float]) -> np.ndarray:
    """Return the `dofs x angles` displacements for 1 lbf outwards at each angle.

    The barrel is on its cradle, and every actuator site is held axially.
    """

    def feet(field: int, at: Sequence[float]) -> np.ndarray:
        return np.column_stack(
            [shell.patch_mean(field, ACTUATOR_X, a, FOOT, FOOT) for a in at]
        )

    holds = feet(AXIAL, SITES)
    loads = np.hstack([feet(RADIAL, angles), holds])
    displacements = solve(shell.stiffness, cradle(shell), loads)
    pushed, pulled = np.hsplit(displacements, [len(angles)])
    reactions = np.linalg.solve(holds.T @ pulled, holds.T @ pushed)
    return pushed - pulled @ reactions


def edge_distance(shell: Shell, displacements: np.ndarray) -> np.ndarray:
    """Map `dofs x ...` displacements to `end nodes x ...` in-plane distances."""
    radial, hoop = (displacements[shell.dofs(shell.end, f)] for f in (RADIAL, HOOP))
    return np.hypot(radial, hoop)
