"""Simulators with two levels. A cost is the share of the elements and time steps.

`shield` and `gear` are held out: run our loop on them only to publish results. Finite
elements come from scikit-fem (Gustafsson and McBain). Loads and prices are made up.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.arena import tuned
from benchmarks.arena.chain import Chain, Link
from benchmarks.arena.simulators import devices


class Levels(NamedTuple):
    """A problem at its true level, and a `coarse` first link at a `cost` below 1."""

    chain: Chain
    coarse: Callable[[np.ndarray], np.ndarray]
    cost: float


def _with_first(chain: Chain, simulator: Callable, minimum: float) -> Chain:
    first, *others = chain.links
    links = [replace(first, function=simulator), *others]
    return replace(chain, links=links, minimum=minimum)


def heatsink() -> Levels:
    """Meshes of 4 and 64 elements."""
    coarse, fine = (partial(devices.heatsink_fins, rows=rows) for rows in (1, 4))
    return Levels(_with_first(devices.heatsink(), fine, 171.61936668), coarse, 1 / 16)


def fermentation(x: np.ndarray, steps: int) -> np.ndarray:
    """The arena's `kinetics`, by so many semi-implicit steps an hour."""
    mu_max, k_sugar, k_ethanol, y_biomass, y_ethanol, death = x.tolist()

    def advanced(start: np.ndarray, at: np.ndarray) -> np.ndarray:
        biomass, sugar, ethanol = at.tolist()
        rate = mu_max * biomass / (k_sugar + sugar) / (1 + ethanol / k_ethanol)
        # Implicit in the sugar, which so stays positive.
        eaten = start[1] * rate / (y_biomass * steps + rate)
        grown = y_biomass * eaten - death * biomass / steps
        return start + [grown, -eaten, y_ethanol * eaten]

    state, states = np.array([0.3, 100.0, 0.0]), []
    for _ in range(40 * steps):
        states.append(state := advanced(state, (state + advanced(state, state)) / 2))
    return np.transpose(states[steps - 1 :: steps]).ravel()


def kinetics() -> Levels:
    """Time steps of an hour and of 2.4 minutes."""
    coarse, fine = (partial(fermentation, steps=steps) for steps in (1, 25))
    return Levels(_with_first(tuned.kinetics(), fine, 117.644889878), coarse, 1 / 25)


def bracket_stresses(x: np.ndarray, rows: int) -> np.ndarray:
    """Five depths (mm) along a steel cantilever, 400 mm long and 10 mm thick
    -> its tip's sag (mm), the RMS von Mises stress in four spans (MPa), mass (kg)."""
    import skfem
    from skfem.helpers import sym_grad
    from skfem.models.elasticity import linear_elasticity, linear_stress

    grid = np.linspace(0, 400, 4 * rows + 1), np.linspace(-0.5, 0.5, rows + 1)
    strip = skfem.MeshQuad.init_tensor(*grid)
    along, across = strip.p
    depth = np.interp(along, np.linspace(0, 400, 5), x)
    mesh = skfem.MeshQuad(np.array([along, across * depth]), strip.t)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    lame = 69231.0, 80769.0  # MPa, in plane stress
    load, tip = basis.zeros(), basis.nodal_dofs[1, along == 400]
    load[tip] = 400.0 / len(tip)  # N for each mm of thickness
    root = basis.nodal_dofs[:, along == 0].ravel()
    stiffness = linear_elasticity(*lame).assemble(basis)
    moved = skfem.solve(*skfem.condense(stiffness, load, D=root))
    (xx, xy), (_, yy) = linear_stress(*lame)(sym_grad(basis.interpolate(moved)))
    squares = ((xx**2 - xx * yy + yy**2 + 3 * xy**2) * basis.dx).sum(1)
    span = (along[strip.t].mean(0) // 100).astype(int)
    areas = np.bincount(span, basis.dx.sum(1))
    stresses = np.sqrt(np.bincount(span, squares) / areas)
    return np.array([moved[tip].mean(), *stresses, 7.85e-5 * areas.sum()])


def bracket_cost(h: np.ndarray, _: np.ndarray) -> float:
    """The mass, with charges for sag and for fatigue, in kg."""
    sag, *stresses, mass = h
    return float(mass + 0.4 * sag + 0.1 * np.sum((np.array(stresses) / 110.0) ** 4))


def bracket() -> Levels:
    """Meshes of 16 and 400 elements. The coarse one locks in shear."""
    coarse, fine = (partial(bracket_stresses, rows=rows) for rows in (2, 10))
    depths = [(45.0, 110.0), (40.0, 100.0), (30.0, 90.0), (25.0, 70.0), (10.0, 50.0)]
    links = [Link(fine, depths), Link(bracket_cost)]
    return Levels(Chain(links, minimum=2.4888430336), coarse, 1 / 25)


def shield_temperatures(x: np.ndarray, elements: int, steps: int) -> np.ndarray:
    """Thicknesses of ceramic, felt, foam and aluminium (mm), and the felt's density
    (kg/m3) -> the peak temperatures behind each layer (K) through ten minutes of
    heating and twenty of cooling, and the mass (kg/m2)."""
    import skfem

    densities = np.array([600.0, x[4], 60.0, 2700.0])
    edges = np.append(0, np.cumsum(x[:4])) / 1e3
    nodes = np.interp(np.linspace(0, 4, 4 * elements + 1), range(5), edges)
    basis = skfem.Basis(skfem.MeshLine(nodes), skfem.ElementLineP1())
    # Dense felt conducts more, and radiates less.
    felt = 0.02 + 2e-4 * x[4] + 5.0 / x[4]
    k, c = (
        np.repeat(values, elements)[:, None]
        for values in ([0.25, felt, 0.035, 150.0], 1000.0 * densities)
    )
    conduction = skfem.BilinearForm(lambda u, v, _: k * u.grad[0] * v.grad[0])
    capacity = skfem.LinearForm(lambda v, _: c * v).assemble(basis) * steps / 1800.0
    matrix = conduction.assemble(basis).toarray() + np.diag(capacity)
    matrix[0, 0] += 80.0  # W/(m2 K)
    inverse, T = np.linalg.inv(matrix), np.full(len(nodes), 300.0)
    history = []
    for time in (np.arange(steps) + 0.5) * 1800.0 / steps:
        heat = capacity * T
        heat[0] += 80.0 * (1400.0 if time < 600.0 else 300.0)
        history.append(T := inverse @ heat)
    peaks = np.max(history, 0)[elements::elements]
    return np.append(peaks, densities @ x[:4] / 1e3)


def shield_cost(h: np.ndarray, _: np.ndarray) -> float:
    """The mass, with charges for ageing of the felt, foam and frame, in kg/m2."""
    excess = (h[[0, 1, 3]] - [1050.0, 600.0, 400.0]) / [150.0, 120.0, 60.0]
    return float(h[4] + np.exp(excess).sum())


def shield() -> Levels:
    """8 elements and 12 time steps, and 32 elements and 120 steps."""
    coarse = partial(shield_temperatures, elements=2, steps=12)
    fine = partial(shield_temperatures, elements=8, steps=120)
    limits = [(2.0, 16.0), (30.0, 150.0), (20.0, 150.0), (0.2, 2.0), (20.0, 150.0)]
    links = [Link(fine, limits), Link(shield_cost)]
    return Levels(Chain(links, minimum=17.108549456), coarse, 1 / 40)


def gear_drop(x: np.ndarray, steps: int) -> np.ndarray:
    """An oleo strut's preload (kN) and gas column (m), its damping as it first closes
    and at 0.3 m of stroke, and as it opens (kN s2/m2) -> after a drop at 3 m/s, the
    8-norms of the ground load (kN) and the stroke (m), and the RMS climb rate (m/s)."""
    preload, column, first, last, opening = x.tolist()
    body = wheel = 0.0  # m, downwards
    body_rate = wheel_rate = 3.0
    dt, history = 1.0 / steps, []
    for _ in range(steps):
        stroke, rate = body - wheel, body_rate - wheel_rate
        gas = preload / max(1 - stroke / column, 0.02) ** 1.3 + 2e3 * min(stroke, 0)
        closing = first + (last - first) * min(max(stroke / 0.3, 0), 1)
        # Implicit in the damper, which is stiff against the light wheel (t).
        damping = (closing if rate > 0 else opening) * abs(rate)
        tyre = 900.0 * max(wheel, 0)
        body_rate += dt * (9.81 / 3 - gas / 2.0)  # The wings carry two thirds.
        wheel_rate += dt * (9.81 + (gas - tyre) / 0.08)
        impulse = dt * damping * (body_rate - wheel_rate) / (1 + 13.0 * dt * damping)
        body_rate, wheel_rate = body_rate - impulse / 2.0, wheel_rate + impulse / 0.08
        body, wheel = body + dt * body_rate, wheel + dt * wheel_rate
        history.append((tyre, stroke, min(body_rate, 0)))
    powers = np.array([8, 8, 2])
    return (np.array(history) ** powers).mean(0) ** (1 / powers)


def gear_cost(h: np.ndarray, _: np.ndarray) -> float:
    """The mass of the frame and of the strut, with a charge for bouncing, in kg."""
    load, stroke, bounce = h
    return float(0.05 * load**2 + 900.0 * stroke**2 + 150.0 * bounce**2)


def gear() -> Levels:
    """Time steps of 5 ms and of 0.25 ms."""
    coarse, fine = (partial(gear_drop, steps=steps) for steps in (200, 4000))
    limits = [(3.0, 20.0), (0.25, 0.7), (1.0, 8.0), (1.0, 20.0), (5.0, 60.0)]
    return Levels(
        Chain([Link(fine, limits), Link(gear_cost)], minimum=116.4739511),
        coarse,
        1 / 20,
    )


PROBLEMS = {f.__name__: f for f in (heatsink, kinetics, bracket, shield, gear)}


def uninformative(levels: Levels) -> Levels:
    """The coarse level gives the outputs of a random point."""
    low, high = np.transpose(levels.chain.links[0].limits)

    def coarse(x: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng(zlib.crc32(x.tobytes()))
        return levels.coarse(rng.uniform(low, high))

    return levels._replace(coarse=coarse)


def deceptive(levels: Levels) -> Levels:
    """It is right about every other variable, and has the rest mirrored."""
    low, high = np.transpose(levels.chain.links[0].limits)
    is_mirrored = np.arange(len(low)) % 2 == 0
    return levels._replace(
        coarse=lambda x: levels.coarse(np.where(is_mirrored, low + high - x, x))
    )
