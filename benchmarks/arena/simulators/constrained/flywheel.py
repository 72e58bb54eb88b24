"""The profile and the speed of a steel flywheel that stores 5 kWh.

The stresses are from axisymmetric elements of scikit-fem (Gustafsson and McBain). The
mesh follows the radius, so they have small jumps. Prices and requirements are made up.
"""

import math
from typing import Any

import numpy as np

from benchmarks.arena.chain import Bound, Chain, Link

MODULUS, POISSON, DENSITY = 205e9, 0.3, 7850.0  # SI
SHEAR = MODULUS / 2 / (1 + POISSON)
LAME = 2 * SHEAR * POISSON / (1 - 2 * POISSON)
BORE, ELEMENT = 0.03, 0.012  # m: the bore's radius, and about an element's width
# Where the thickness is chosen, as shares of the way from the bore to the rim.
STATIONS = np.array([0.0, 0.15, 0.4, 0.7, 0.85, 1.0])
ZONES = len(STATIONS) - 1


def _strains(u: Any, radius: np.ndarray) -> np.ndarray:
    """Radial, axial and hoop strains, and the shear strain times the root of 2."""
    shear = (u.grad[0, 1] + u.grad[1, 0]) / math.sqrt(2)
    return np.array([u.grad[0, 0], u.grad[1, 1], u[0] / radius, shear])


def _half_section(radius: float, thicknesses: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return a basis on the section above the midplane, and each element's zone."""
    import skfem

    stations = BORE + STATIONS * (radius - BORE)
    counts = np.ceil(np.diff(stations) / ELEMENT)
    radii = np.interp(np.arange(counts.sum() + 1), [0, *counts.cumsum()], stations)
    grid = skfem.MeshQuad.init_tensor(radii, np.linspace(0, 0.5, 5))
    r, share = grid.p
    points = np.array([r, share * np.interp(r, stations, thicknesses)])
    element = skfem.ElementVector(skfem.ElementQuad1())
    basis = skfem.Basis(skfem.MeshQuad(points, grid.t), element, intorder=2)
    return basis, np.searchsorted(stations, r[grid.t].mean(0)) - 1


def flywheel_rotor(x: np.ndarray) -> np.ndarray:
    """Radius (m), speed at the rim (m/s), six thicknesses (m) -> energy (kWh), mass of
    the rotor and of its blank (kg), windage (W at 1 Pa), speed (1000 rpm), polar over
    transverse inertia, growth of the bore (um), peak stress in five zones (MPa)."""
    import skfem

    radius, rim_speed, thicknesses = x[0], x[1], x[2:]
    basis, zones = _half_section(radius, thicknesses)
    spin = rim_speed / radius

    def energy(u: Any, v: Any, w: Any) -> np.ndarray:
        a, b = _strains(u, w.x[0]), _strains(v, w.x[0])
        return w.x[0] * (
            LAME * a[:3].sum(0) * b[:3].sum(0) + 2 * SHEAR * (a * b).sum(0)
        )

    stiffness = skfem.BilinearForm(energy).assemble(basis)
    pull = skfem.LinearForm(lambda v, w: DENSITY * (spin * w.x[0]) ** 2 * v[0])
    midplane = basis.nodal_dofs[1, basis.mesh.p[1] == 0]
    moves = skfem.solve(*skfem.condense(stiffness, pull.assemble(basis), D=midplane))
    r, z = np.asarray(basis.global_coordinates())
    deviator = _strains(basis.interpolate(moves), r).mean(-1)
    deviator[:3] -= deviator[:3].mean(0)
    von_mises = math.sqrt(6) * SHEAR * np.linalg.norm(deviator, axis=0) / 1e6
    masses = 4 * math.pi * DENSITY * r * basis.dx
    polar = np.sum(masses * r**2)
    return np.array(
        [
            polar * spin**2 / 2 / 3.6e6,
            masses.sum(),
            DENSITY * math.pi * radius**2 * thicknesses.max(),
            0.002 * rim_speed**2 * radius * (radius + 2 * thicknesses[-1]),
            spin * 0.03 / math.pi,
            polar / (polar / 2 + np.sum(masses * z**2)),
            1e6 * moves[basis.nodal_dofs[0, basis.mesh.p[0] == BORE]].max(),
            *(von_mises[zones == zone].max() for zone in range(ZONES)),
        ]
    )


def flywheel_cost(h: np.ndarray, z: np.ndarray) -> float:
    """The pressure in the housing (Pa) -> the cost of ten years ($)."""
    (_, mass, blank, windage, speed, *_), (pressure,) = h, z
    rotor = 4.0 * blank + 2.5 * (blank - mass)
    bearings = 0.9 * mass * speed**0.8
    return float(rotor + bearings + 7.0 * windage * pressure + 350.0 / pressure**0.5)


def flywheel() -> Chain:
    limits = [
        (0.3, 0.55),
        (330.0, 520.0),
        (0.1, 0.3),
        (0.08, 0.25),
        *[(0.03, 0.16)] * 4,
    ]
    constraints = [
        Bound(0, low=5.0),
        Bound(1, high=550.0),
        Bound(4, high=12.0),
        Bound(5, low=1.7),
        Bound(6, high=135.0),
        *(Bound(7 + zone, high=600.0 if zone else 800.0) for zone in range(ZONES)),
    ]
    links = [Link(flywheel_rotor, limits), Link(flywheel_cost, [(0.05, 2.0)])]
    return Chain(links, minimum=5100.204, constraints=constraints, is_rough=True)
