"""A heat sink and a tandem solar cell, for developing the defaults.

The physics comes from scikit-fem (Gustafsson and McBain) and tmm (Byrnes). Optical
constants, prices and requirements are made up, but typical.
"""

import math

import numpy as np
from scipy.optimize import minimize_scalar

from benchmarks.arena.chain import Chain, Link

# heatsink: scikit-fem fins and base -> the yearly cost of a processor and its cooling

SIDE, DIE = 0.08, 0.02  # m: the square base, and the heated strip across it
ALUMINIUM = 200.0  # W/(m K)
DENSITY, VISCOSITY, CONDUCTIVITY, CP = 1.16, 1.85e-5, 0.0263, 1007.0  # Air, in SI.


def plate_resistance(
    length: float, widths: tuple[float, float], film: float, heated: str, rows: int
) -> float:
    """K m/W of a tapered aluminium section whose top is cooled, in SI units.

    The heat enters at its "root", or from the "die" under its first quarter. The mesh
    has so many `rows` of elements, and four times as many columns."""
    import skfem

    grid = np.linspace(0, 1, 4 * rows + 1), np.linspace(0, 1, rows + 1)
    square = skfem.MeshQuad.init_tensor(*grid)
    along, across = square.facets_satisfying, square.p[1]
    top = along(lambda p: p[1] == 1)
    if heated == "root":
        inlet = along(lambda p: p[0] == 0)
    else:
        inlet = along(lambda p: (p[1] == 0) & (p[0] < DIE / SIDE))
    points = [length * square.p[0], across * np.interp(square.p[0], [0, 1], widths)]
    mesh, element = skfem.MeshQuad(np.array(points), square.t), skfem.ElementQuad1()
    conduction = skfem.BilinearForm(lambda u, v, _: (u.grad * v.grad).sum(0))
    matrix = ALUMINIUM * conduction.assemble(skfem.Basis(mesh, element)).toarray()
    load = np.zeros(mesh.nvertices)
    # The edges are straight, so their integrals have a closed form.
    for a, b in square.facets[:, top].T:
        edge = math.dist(mesh.p[:, a], mesh.p[:, b])
        matrix[np.ix_([a, b], [a, b])] += film * edge / 6 * np.array([[2, 1], [1, 2]])
    np.add.at(load, square.facets[:, inlet].ravel(), 0.5 / len(inlet))
    return float(load @ np.linalg.solve(matrix, load))


def heatsink_fins(x: np.ndarray, rows: int = 2) -> np.ndarray:
    """Fin height, root thickness and gap, base thickness (mm), air flow (L/s)
    -> resistance to the inlet air (K/W), fan power (W), mass (g)."""
    height, root, gap, base, flow = 1e-3 * x
    fins, channel = SIDE / (root + gap), gap + root / 4  # The tips are half as thick.
    speed = flow / (fins * channel * height)
    # Laminar flow that develops between parallel plates.
    diameter = 2 * channel * height / (channel + height)
    reynolds = DENSITY * speed * diameter / VISCOSITY
    entry = SIDE / (diameter * reynolds)
    film = CONDUCTIVITY / diameter * (7.54**3 + (0.59 / entry**0.5) ** 3) ** (1 / 3)
    friction = 4 * entry * math.hypot(3.44 / entry**0.5, 24.0)
    losses = friction + 0.5 + (root / (root + gap)) ** 2
    drop = DENSITY / 2 * (losses * speed**2 + (flow / 4e-3) ** 2)  # With the duct's.
    half_fin = plate_resistance(height, (root / 2, root / 4), film, "root", rows)
    conductance = fins * SIDE * (2 / half_fin + film * gap)
    capacity = DENSITY * CP * flow
    cooling = -capacity * math.expm1(-conductance / capacity) / SIDE**2
    half_base = plate_resistance(SIDE / 2, (base, base), cooling, "die", rows)
    mass = 2.7e6 * SIDE * (SIDE * base + fins * height * 0.75 * root)
    return np.array([half_base / (2 * SIDE), drop * flow / 0.25, mass])


def heatsink_cost(h: np.ndarray, z: np.ndarray) -> float:
    """The room's air T (C) -> $/year for power, wear and metal, at a load of 120 W."""
    (resistance, fan, mass), (air,) = h, z
    junction = air + 120.0 * (resistance + 0.12)
    leakage = 12.0 * math.exp((junction - 70.0) / 45.0)
    chiller = 0.6 * math.exp(-air / 12.0)  # W per W removed
    power = (120.0 + leakage + fan) * (1 + chiller)
    wear = 30.0 * math.exp(7000.0 * (1 / 343.15 - 1 / (junction + 273.15)))
    return float(8.76 * 0.12 * power + wear + 0.04 * mass)


def heatsink() -> Chain:
    fins = [(20.0, 80.0), (0.2, 1.5), (0.7, 3.5), (2.0, 14.0), (3.0, 20.0)]
    links = [Link(heatsink_fins, fins), Link(heatsink_cost, [(12.0, 35.0)])]
    return Chain(links, minimum=171.48174)


# tandem: a tmm perovskite cell on silicon -> a metal grid, and the efficiency

WAVELENGTHS = np.linspace(365.0, 1145.0, 27)  # nm
ENERGIES = 1239.84 / WAVELENGTHS  # eV
PHOTONS = WAVELENGTHS**-4 / np.expm1(1.4388e7 / (5778.0 * WAVELENGTHS))
CURRENTS = 45.0 * PHOTONS / PHOTONS.sum()  # mA/cm2 in each band, under 100 mW/cm2
THERMAL = 0.02569  # V


def tandem_stack(x: np.ndarray) -> np.ndarray:
    """Thicknesses of MgF2, ITO, perovskite and interlayer (nm), band gap (eV)
    -> the currents of both cells, and those lost to reflection and in the ITO (mA/cm2),
    the top cell's open-circuit voltage (V), the ITO's sheet resistance (ohm)."""
    import tmm

    *depths, gap = x
    excess = 0.03 * np.logaddexp(0, (ENERGIES - gap) / 0.03)  # With an Urbach tail.
    perovskite = 2.4 + 0.5j * excess / np.sqrt(excess + 0.1)
    microns = WAVELENGTHS / 1e3
    ito = 2.05 - 0.3 * microns**2 + 1j * (0.04 * microns**3 + 5e-4 / microns**4)
    silicon = 3.42 + 0.13 / microns**2.7
    shares = [
        tmm.absorp_in_each_layer(
            tmm.coh_tmm("s", [1, 1.38, a, b, 2.7, c], [np.inf, *depths, np.inf], 0, w)
        )
        for a, b, c, w in zip(ito, perovskite, silicon, WAVELENGTHS, strict=True)
    ]
    reflected, _, parasitic, top, _, entering = CURRENTS * np.transpose(shares)
    bottom = entering / (1 + np.exp((WAVELENGTHS - 1130.0) / 30.0))
    top /= 1 + (depths[2] / 3000.0) ** 2  # Not every carrier is collected.
    # Halides segregate in wide gaps, and a thick film recombines more.
    deficit = 0.42 + 2.0 * (gap - 1.6) ** 2 + 1.5 * THERMAL * math.log(depths[2] / 400)
    currents = [band.sum() for band in (top, bottom, reflected, parasitic)]
    return np.array([*currents, gap - deficit, 4000.0 / depths[1]])


def tandem_efficiency(h: np.ndarray, z: np.ndarray) -> float:
    """The pitch (mm) and width (um) of the fingers -> minus the efficiency (%)."""
    (top, bottom, _, _, voltage, sheet), pitch, width = h, z[0] / 10, z[1] / 1e4  # cm
    lit = 1 - width / pitch
    series = sheet * pitch**2 / 12 + 1e-5 * 2.0**2 / 3 * pitch / (0.3 * width**2)

    def minus_power(current: float) -> float:
        upper = voltage + 1.5 * THERMAL * math.log((lit * top - current) / 20.0)
        lower = 0.72 + THERMAL * math.log((lit * bottom - current) / 20.0)
        return -current * (upper + lower - 1e-3 * series * current)

    currents = (0.0, lit * min(top, bottom))
    return float(
        minimize_scalar(minus_power, bounds=currents, options={"xatol": 1e-9}).fun
    )


def tandem() -> Chain:
    stack = [(50.0, 180.0), (20.0, 150.0), (250.0, 900.0), (20.0, 180.0), (1.55, 1.8)]
    grid = [(0.6, 4.0), (15.0, 100.0)]
    links = [Link(tandem_stack, stack), Link(tandem_efficiency, grid)]
    return Chain(links, minimum=-32.8265632)
