"""Classical lamination theory, in inches and psi.

In-plane components are ordered (axial, hoop, shear), with engineering shear strain.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

SHEAR_CORRECTION = 5 / 6


@dataclass(frozen=True)
class Material:
    """A transversely isotropic material whose fibres run along direction 1."""

    e1: float
    e2: float
    g12: float
    g23: float
    nu12: float

    @classmethod
    def isotropic(cls, e: float, nu: float) -> Material:
        """Return the material with Young's modulus `e` and Poisson's ratio `nu`."""
        g = e / (2 * (1 + nu))
        return cls(e, e, g, g, nu)


@dataclass(frozen=True)
class Layer:
    """One layer, with its fibres turned `angle` degrees from hoop towards axial."""

    material: Material
    thickness: float
    angle: float = 0.0

    def stiffness(self) -> np.ndarray:
        """Return the `3 x 3` map from in-plane strain to stress, in shell axes."""
        m, (a, h) = self.material, self._fibre()
        compliance = np.diag([1 / m.e1, 1 / m.e2, 1 / m.g12])
        compliance[0, 1] = compliance[1, 0] = -m.nu12 / m.e1
        to_fibre_axes = np.array(
            [
                [a * a, h * h, a * h],
                [h * h, a * a, -a * h],
                [-2 * a * h, 2 * a * h, a * a - h * h],
            ]
        )
        return to_fibre_axes.T @ np.linalg.solve(compliance, to_fibre_axes)

    def shear_compliance(self) -> np.ndarray:
        """Return the `2 x 2` map from transverse shear stress to strain."""
        along = np.outer(self._fibre(), self._fibre())
        return along / self.material.g12 + (np.eye(2) - along) / self.material.g23

    def _fibre(self) -> tuple[float, float]:
        angle = np.radians(self.angle)
        return np.sin(angle), np.cos(angle)


class Laminate:
    """A stack of layers, listed from the inside of the shell outwards."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.layers = tuple(layers)
        self.thicknesses = np.array([layer.thickness for layer in layers])
        self.thickness = self.thicknesses.sum()
        # Each layer's centre, measured from the mid-surface.
        tops = self.thicknesses.cumsum()
        self.heights = tops - (self.thicknesses + self.thickness) / 2

    def stiffness(self) -> np.ndarray:
        """Return the `8 x 8` map from shell strains to forces and moments.

        The strains are 3 membrane strains, 3 curvatures and 2 transverse shears.
        """
        abd, compliance = np.zeros((6, 6)), np.zeros((2, 2))
        for layer, z in zip(self.layers, self.heights, strict=True):
            t = layer.thickness
            moments = t * np.array([[1, z], [z, z**2 + t**2 / 12]])
            abd += np.kron(moments, layer.stiffness())
            # Layers carry transverse shear in series, so a soft core governs it.
            compliance += t * layer.shear_compliance()
        shear = SHEAR_CORRECTION * self.thickness**2 * np.linalg.inv(compliance)
        return block_diag(abd, shear)

    def stress_maps(self) -> np.ndarray:
        """Return `layers x 3 x 8` maps from shell strains to mid-layer stresses."""
        return np.stack(
            [
                layer.stiffness() @ (np.eye(3, 8) + z * np.eye(3, 8, 3))
                for layer, z in zip(self.layers, self.heights, strict=True)
            ]
        )
