"""Problems on real simulators that the defaults were never tuned on.

Run our loop on them only to publish results: once they guide a change, they are tuned.
The physics comes from tmm (Byrnes), python-control (Fuller et al.) and Cantera (Goodwin
et al.) with the species of GRI-Mech 3.0. Prices and requirements are made up.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from benchmarks.arena.chain import Chain, Link

# coating: a tmm stack on glass -> the yearly cost of a heat-rejecting window

WAVELENGTHS = np.linspace(400.0, 1200.0, 25)  # nm
INDICES = [1.46, 2.35] * 8  # Silica and titania, from the air inwards.
SUNLIGHT = WAVELENGTHS**-5 / np.expm1(1.4388e7 / (5778.0 * WAVELENGTHS))
EYE_BANDS = np.exp(-0.5 * ((WAVELENGTHS - [[450.0], [550.0], [610.0]]) / 35.0) ** 2)


def coating_stack(thicknesses: np.ndarray) -> np.ndarray:
    """16 thicknesses (nm) -> 25 transmittances, and the hours of deposition."""
    import tmm

    indices, depths = [1.0, *INDICES, 1.52], [np.inf, *thicknesses, np.inf]
    spectrum = [tmm.coh_tmm("s", indices, depths, 0, w)["T"] for w in WAVELENGTHS]
    hours = thicknesses[::2].sum() / 1800.0 + thicknesses[1::2].sum() / 700.0
    return np.append(spectrum, hours)


def coating_cost(h: np.ndarray, _: np.ndarray) -> float:
    """Cooling, lighting, tint and coating, in $ per m2 and year."""
    transmitted = h[:-1] * SUNLIGHT
    blue, green, red = EYE_BANDS @ transmitted / (EYE_BANDS @ SUNLIGHT)
    cooling = 40.0 * transmitted.sum() / SUNLIGHT.sum()
    lighting = 25.0 * (1 - green) + 30.0 * (1 - green) ** 2
    tint = 150.0 * ((blue - green) ** 2 + (red - green) ** 2)
    return float(cooling + lighting + tint + 0.8 * h[-1])


def coating() -> Chain:
    # Around a quarter-wave stack for 950 nm, whose top layer is half as thick.
    nominal = 950.0 / 4 / np.array(INDICES) * ([0.5] + [1.0] * 15)
    limits = [(0.7 * depth, 1.3 * depth) for depth in nominal.tolist()]
    return Chain([Link(coating_stack, limits), Link(coating_cost)], minimum=21.966374)


# suspension: a python-control half car on a noisy rig -> a seat, and a ride score

FREQUENCIES = np.geomspace(0.5, 20.0, 120)  # Hz
BANDS = 12
SPEED = 20.0  # m/s
AXLES = np.array([1.2, -1.5])  # m ahead of the centre of mass
TYRE = 2.2e5  # N/m


def _half_car(springs: np.ndarray, dampers: np.ndarray) -> Any:
    """Two road heights -> heave, pitch and the heights of two wheels."""
    import control

    travel = np.column_stack([np.ones(2), AXLES, -np.eye(2)])
    stiffness = travel.T @ np.diag(springs) @ travel + np.diag([0, 0, TYRE, TYRE])
    damping = travel.T @ np.diag(dampers) @ travel
    inertia = np.array([[750.0], [1150.0], [45.0], [42.0]])
    A = np.block(
        [[np.zeros((4, 4)), np.eye(4)], [-stiffness / inertia, -damping / inertia]]
    )
    B = np.vstack([np.zeros((6, 2)), TYRE * np.eye(2) / inertia[2:]])
    return control.ss(A, B, np.eye(4, 8), 0)


def suspension_rig(x: np.ndarray) -> np.ndarray:
    """Front and rear springs (kN/m) and dampers (kN s/m) -> RMS floor acceleration in
    12 bands (m/s2), two RMS travels (mm), two RMS tyre loads (kN), and dive (deg)."""
    springs, dampers, omega = 1e3 * x[:2], 1e3 * x[2:], 2 * np.pi * FREQUENCIES
    # An ISO 8608 class B road, which reaches the rear wheel later.
    height = np.sqrt(64e-6 * 0.01 * SPEED / FREQUENCIES**2 * np.gradient(FREQUENCIES))
    road = height * np.exp(-1j * np.outer(AXLES[0] - AXLES, omega) / SPEED)
    response = _half_car(springs, dampers)(1j * omega)
    heave, pitch, *wheels = np.einsum("oif,if->of", response, road)
    floor = omega**2 * (heave + 0.3 * pitch)
    travel = 1e3 * (heave + np.outer(AXLES, pitch) - wheels)
    load = TYRE / 1e3 * (wheels - road)
    rms = [np.linalg.norm(s, axis=1) for s in (floor.reshape(BANDS, -1), travel, load)]
    dive = math.degrees(np.sum(750.0 / springs) / np.ptp(AXLES))
    return np.append(np.concatenate(rms), dive)


def suspension_score(h: np.ndarray, z: np.ndarray) -> float:
    """The seat's natural frequency (Hz) and damping ratio -> a score of the ride."""
    floor, (travel, load), dive = h[:BANDS], h[BANDS:-1].reshape(2, 2), h[-1]
    centres = np.exp(np.log(FREQUENCIES).reshape(BANDS, -1).mean(1))
    ratio, damping = centres / z[0], z[1]
    resonance = 1 - ratio**2 + 2j * damping * ratio
    sensitivity = np.minimum(np.sqrt(centres / 4), 8 / centres).clip(max=1)
    felt = np.linalg.norm(floor * sensitivity * (1 + 2j * damping * ratio) / resonance)
    stroke = 1e3 * np.linalg.norm(floor / (2 * np.pi * z[0]) ** 2 / resonance)  # mm
    sag = 9810.0 / (2 * np.pi * z[0]) ** 2  # mm
    handling = np.mean((load / 0.6) ** 2) + 0.3 * (dive / 1.5) ** 2
    space = 0.3 * np.mean((travel / 6.0) ** 2) + 0.1 * ((3 * stroke + sag) / 80.0) ** 2
    return float((felt / 0.45) ** 2 + handling + space)


def suspension() -> Chain:
    rig = Link(
        suspension_rig,
        [(10.0, 60.0)] * 2 + [(0.5, 5.0)] * 2,
        noise=lambda readings: 0.01 * np.abs(readings),
    )
    seat = Link(suspension_score, [(1.0, 4.0), (0.1, 0.9)])
    return Chain([rig, seat], minimum=1.20504473, declares_noise=True)


# hydrogen: Cantera steam reformer -> Cantera shift reactor -> adsorber and plant cost

SPECIES = ("CH4", "H2O", "CO", "CO2", "H2")
HEATING_VALUES = np.array([802.3, 0.0, 283.0, 0.0, 241.8])  # MJ/kmol


@cache
def _mixture(species: tuple[str, ...]) -> Any:
    import cantera

    known = {s.name: s for s in cantera.Species.list_from_file("gri30.yaml")}
    return cantera.Solution(thermo="ideal-gas", species=[known[s] for s in species])


def _enthalpy(amounts: np.ndarray, temperature: float) -> float:
    """MJ in so many kmol of each species."""
    gas = _mixture(SPECIES)
    gas.TP = temperature, 1e5
    return float(amounts @ gas.partial_molar_enthalpies) / 1e6


def _equilibrium(
    species: tuple[str, ...], amounts: np.ndarray, state: tuple[float, float], held: str
) -> tuple[np.ndarray, float]:
    """The kmol of each species and the temperature, from a state in K and bar."""
    gas = _mixture(species)
    gas.TPX = state[0], 1e5 * state[1], amounts
    mass = amounts @ gas.molecular_weights
    gas.equilibrate(held)
    return mass * gas.Y / gas.molecular_weights, gas.T


def hydrogen_reformer(x: np.ndarray) -> np.ndarray:
    """Outlet T (K), pressure (bar), steam to carbon -> per kmol of methane fed: kmol of
    five species, pressure, net heat (MJ) and capital charge ($)."""
    temperature, pressure, steam = x
    feed = np.array([1.0, steam, 0.0, 0.0, 0.0])
    syngas, _ = _equilibrium(SPECIES, feed, (temperature, pressure), "TP")
    duty = _enthalpy(syngas, temperature) - _enthalpy(feed, 800.0)
    preheat = _enthalpy(feed, 800.0) - _enthalpy(feed, 300.0) + 44.0 * steam
    recovered = 0.8 * (_enthalpy(syngas, temperature) - _enthalpy(syngas, 450.0))
    tubes = 1 + 0.3 * pressure / 25.0 * math.exp((temperature - 1150.0) / 55.0)
    capital = 0.004 * duty * tubes + 0.6 * syngas.sum() / pressure
    return np.append(syngas, [pressure, duty + preheat - recovered, capital])


def hydrogen_shift(h: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Inlet T (K), catalyst charge -> the reformer's outputs, after the shift."""
    syngas, (pressure, heat, capital), (inlet, catalyst) = h[:5], h[5:], z
    # Methane is inert on this catalyst.
    limit, outlet = _equilibrium(SPECIES[1:], syngas[1:], (inlet, pressure), "HP")
    activity = math.sqrt(pressure / 20.0) * math.exp(6000.0 * (1 / 600.0 - 1 / inlet))
    approach = -math.expm1(-8.0 * catalyst * activity / syngas.sum())
    shifted = syngas + approach * (np.append(syngas[0], limit) - syngas)
    released = _enthalpy(syngas, inlet) - _enthalpy(shifted, inlet)
    ageing = 1 + math.exp((inlet + approach * (outlet - inlet) - 740.0) / 30.0)
    totals = [heat - 0.8 * released, capital + 0.05 * catalyst * ageing]
    return np.append(shifted, [pressure * (1 - 0.015 * catalyst), *totals])


def hydrogen_cost(h: np.ndarray, z: np.ndarray) -> float:
    """Adsorbent charge, purge pressure (bar) -> $ per kg of hydrogen at 50 bar."""
    gas, (pressure, heat, capital), (adsorbent, purge) = h[:5], h[5:], z
    impurities = gas @ [1.5, 0.0, 2.5, 0.6, 0.0]
    recovery = (
        0.95 * (1 - 1.5 * purge / pressure) * -math.expm1(-adsorbent / impurities)
    )
    product = recovery * gas[4]
    tail = gas @ HEATING_VALUES - product * HEATING_VALUES[4]
    # Tail gas fires the reformer. A shortfall is bought, and a surplus raises steam.
    shortfall = heat / 0.9 - tail
    fuel = 0.007 * (HEATING_VALUES[0] + max(shortfall, 0.3 * shortfall))
    blower = 0.12 * (gas.sum() - gas[1] - product) * math.log(1 + 1.5 / purge)
    compressor = 0.12 * product * math.log(50.0 / pressure)
    cost = fuel + capital + 0.08 * adsorbent + blower + compressor
    return float(cost / (2.016 * product))


def hydrogen() -> Chain:
    links = [
        Link(hydrogen_reformer, [(1020.0, 1230.0), (8.0, 40.0), (2.0, 5.5)]),
        Link(hydrogen_shift, [(500.0, 700.0), (0.3, 5.0)]),
        Link(hydrogen_cost, [(2.0, 12.0), (0.2, 2.0)]),
    ]
    return Chain(links, minimum=1.48808594)
