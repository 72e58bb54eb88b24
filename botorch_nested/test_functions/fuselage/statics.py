"""Linear statics with supports, and the joining of two shells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from botorch_nested.test_functions.fuselage.shell import (
    AXIAL,
    AXIAL_TILT,
    FIELDS,
    RADIAL,
    Shell,
)


@dataclass(frozen=True)
class Supports:
    """Constraints on the degrees of freedom u.

    Attributes:
        fixed: Indices at which u is zero.
        ties: Triples (i, j, ratio) for u[i] = ratio * u[j], where u[j] is free.
    """

    fixed: np.ndarray
    ties: Sequence[tuple[int, int, float]] = ()

    def motions(self, n_dofs: int) -> sparse.csc_array:
        """Return a `dofs x free` basis of the displacements that are allowed."""
        motions = sparse.eye_array(n_dofs, format="lil")
        free = np.ones(n_dofs, dtype=bool)
        free[self.fixed] = False
        for dependent, independent, ratio in self.ties:
            motions[dependent, independent] = ratio
            free[dependent] = False
        return motions.tocsc()[:, free]


def solve(
    stiffness: sparse.csr_array, supports: Supports, loads: np.ndarray
) -> np.ndarray:
    """Map `dofs x cases` loads to displacements, with one factorisation for all."""
    motions = supports.motions(len(loads))
    # The matrix is positive definite: pivoting would only spoil the sparse ordering.
    factor = splu(
        (motions.T @ stiffness @ motions).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return motions @ factor.solve(motions.T @ loads)


def join_and_release(
    shell: Shell, supports: Supports, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Clamp two parts' ends to a round jig, fasten them together and remove the jig.

    Both parts are `shell` on `supports`, the second as a mirror image in the joint.

    Args:
        first, second: Each part's `end nodes x cases` unstressed radial deviations.

    Returns:
        Each part's `dofs x cases` displacements from its unstressed shape, in its
        own axes.
    """
    n, K = shell.n_dofs, shell.stiffness

    # The jig sets the radius only: the ends may slide and tilt against it.
    jig = shell.dofs(shell.end, RADIAL)
    clamped = np.zeros((n, 2 * first.shape[1]))
    clamped[jig] = -np.hstack([first, second])
    on_jig = Supports(np.concatenate([supports.fixed, jig]), supports.ties)
    clamped += solve(K, on_jig, -K @ clamped)
    jig_forces = np.zeros_like(clamped)
    jig_forces[jig] = K[jig] @ clamped

    # From here on the two ends move as one. The mirror reverses the axial fields.
    fasteners = [
        (dof + n, dof, -1.0 if field in (AXIAL, AXIAL_TILT) else 1.0)
        for field in FIELDS
        for dof in shell.dofs(shell.end, field)
    ]
    joined = Supports(
        np.concatenate([supports.fixed, supports.fixed + n]),
        [*supports.ties, *((i + n, j + n, r) for i, j, r in supports.ties), *fasteners],
    )
    release = -np.vstack(np.hsplit(jig_forces, 2))
    spring_back = solve(sparse.block_diag([K, K], format="csr"), joined, release)
    final = np.vstack(np.hsplit(clamped, 2)) + spring_back
    return final[:n], final[n:]
