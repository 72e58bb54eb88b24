"""A finite-element cylindrical shell with transverse shear (Sanders' kinematics).

The mesh is the unrolled mid-surface: x along the axis and s = radius * angle around
it. Elements are eight-node quadrilaterals with 2 x 2 Gauss points; full integration
would lock a thin curved shell. Degrees of freedom are numbered field by field.
"""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import sparse

from botorch_nested.extras import require
from botorch_nested.test_functions.fuselage.laminate import Laminate

skfem = require("skfem", "fuselage")

# Three displacements (radial is outwards), then the two tilts of the normal.
FIELDS = AXIAL, HOOP, RADIAL, AXIAL_TILT, HOOP_TILT = range(5)
VALUE, D_X, D_S = range(3)


class Shell:
    """A closed cylinder with no supports.

    Args:
        radius: Of the mid-surface.
        laminate: The wall.
        x: Increasing axial positions of the element boundaries.
        angles: Their angular positions in degrees, from -180 to 180.

    Attributes:
        x, angle: The position of every node.
        end: The nodes at the largest x, in order of angle.
        areas: The area that each Gauss point stands for.
        stiffness: The sparse `dofs x dofs` stiffness matrix.
    """

    def __init__(
        self, radius: float, laminate: Laminate, x: np.ndarray, angles: np.ndarray
    ) -> None:
        self.radius, self.laminate = radius, laminate
        mesh = skfem.MeshQuad.init_tensor(x, radius * np.radians(angles))
        self._basis = skfem.Basis(mesh, skfem.ElementQuadS2(), intorder=3)
        self._kinematics = _kinematics(radius)

        # Nodes on the seam at -180 and 180 degrees become one, closing the cylinder.
        node_x, node_angle = self._basis.doflocs * [[1], [np.degrees(1 / radius)]]
        node_angle[np.isclose(node_angle, 180)] = -180
        places = np.column_stack([node_x, node_angle]).round(8)
        places, merged = np.unique(places, axis=0, return_inverse=True)
        self._unroll = sparse.eye_array(len(places), format="csr")[merged.ravel()]

        self.x, self.angle = places.T
        self.end = np.flatnonzero(self.x == self.x.max())
        self.n_dofs = len(FIELDS) * len(places)
        self.areas = self._basis.dx.ravel()
        self.stiffness = self._assemble()

    def dofs(self, nodes: np.ndarray, *fields: int) -> np.ndarray:
        """Return the indices of `fields` at `nodes`, one field after another."""
        return np.concatenate([field * len(self.x) + nodes for field in fields])

    def nodes(self, start: float, stop: float, half_angle: float = 180) -> np.ndarray:
        """Return the nodes with `start <= x <= stop` and `|angle| <= half_angle`."""
        inside = (start <= self.x) & (self.x <= stop) & (abs(self.angle) <= half_angle)
        return np.flatnonzero(inside)

    def patch_mean(
        self, field: int, x: float, angle: float, length: float = 0, width: float = 0
    ) -> np.ndarray:
        """Return the `dofs` weights that average a field over a rectangle.

        The rectangle is centred on (x, angle) and is a point by default. The same
        vector is the load of a unit force spread evenly over it.
        """
        points, weights = np.polynomial.legendre.leggauss(4)
        along = x + points * length / 2
        around = np.radians(angle) + points * width / (2 * self.radius)
        around = self.radius * ((around + np.pi) % (2 * np.pi) - np.pi)
        probes = self._basis.probes(np.array(list(product(along, around))).T)
        mean = np.kron(weights, weights) / 4 @ probes @ self._unroll
        return np.kron(np.eye(len(FIELDS))[field], mean)

    def strains(self, displacements: np.ndarray) -> np.ndarray:
        """Map `dofs x cases` displacements to `cases x points x 8` shell strains."""
        cases = []
        for case in displacements.T:
            fields = [
                self._basis.interpolate(self._unroll @ nodal)
                for nodal in case.reshape(len(FIELDS), -1)
            ]
            jets = np.array([[np.asarray(f), *f.grad] for f in fields])
            strains = np.tensordot(jets, self._kinematics, axes=([0, 1], [1, 2]))
            cases.append(strains.reshape(-1, 8))
        return np.stack(cases)

    def _assemble(self) -> sparse.csr_array:
        # The wall is uniform, so nine scalar matrices make up the whole stiffness:
        # far quicker than a form over five coupled fields.
        wall, B = self.laminate.stiffness(), self._kinematics
        stiffness = sparse.csr_array((self.n_dofs, self.n_dofs))
        for a, b in product((VALUE, D_X, D_S), repeat=2):
            form = skfem.BilinearForm(
                lambda u, v, _, a=a, b=b: (v, *v.grad)[a] * (u, *u.grad)[b]
            )
            scalar = self._unroll.T @ form.assemble(self._basis) @ self._unroll
            coupling = B[..., a].T @ wall @ B[..., b]
            stiffness += sparse.kron(coupling, scalar, format="csr")
        return stiffness


def _kinematics(radius: float) -> np.ndarray:
    """Return the `8 x fields x 3` weights of values and derivatives in each strain."""
    k = 1 / radius
    strains: list[dict[tuple[int, int], float]] = [
        {(AXIAL, D_X): 1},
        {(HOOP, D_S): 1, (RADIAL, VALUE): k},
        {(AXIAL, D_S): 1, (HOOP, D_X): 1},
        {(AXIAL_TILT, D_X): 1},
        {(HOOP_TILT, D_S): 1},
        # Sanders' terms in k keep a rigid rotation from twisting the wall.
        {
            (AXIAL_TILT, D_S): 1,
            (HOOP_TILT, D_X): 1,
            (HOOP, D_X): k / 2,
            (AXIAL, D_S): -k / 2,
        },
        {(RADIAL, D_X): 1, (AXIAL_TILT, VALUE): 1},
        {(RADIAL, D_S): 1, (HOOP_TILT, VALUE): 1, (HOOP, VALUE): -k},
    ]
    weights = np.zeros((len(strains), len(FIELDS), 3))
    for row, terms in zip(weights, strains, strict=True):
        for index, weight in terms.items():
            row[index] = weight
    return weights
