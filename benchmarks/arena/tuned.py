"""A solar plant, a fermentation and a truss, on which the defaults were tuned.

The physics comes from pvlib (Anderson et al., 2023), SciPy's LSODA and anaStruct
(Vink). Prices, requirements and measurements are made up.
"""

import math
from functools import cache
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.arena.chain import Chain, Link, Measurements, least_squares

# solar: pvlib array on 1 ha in Greensboro -> a battery on a time-of-use tariff

HOURS = np.arange(24)
LOAD = (
    220
    + 160 * np.exp(-(((HOURS - 9) / 2.5) ** 2))
    + 300 * np.exp(-(((HOURS - 18) / 3) ** 2))
)
TARIFF = np.where((HOURS >= 16) & (HOURS < 22), 0.30, 0.11)  # $/kWh


@cache
def _weather() -> dict[str, np.ndarray]:
    """The daylight hours of the typical year that pvlib ships."""
    import pvlib

    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    table, site = pvlib.iotools.read_tmy3(path, coerce_year=1990, map_variables=True)
    times = table.index - np.timedelta64(30, "m")
    sun = pvlib.solarposition.get_solarposition(
        times, site["latitude"], site["longitude"]
    )
    columns = {
        key: table[key] for key in ("ghi", "dni", "dhi", "temp_air", "wind_speed")
    }
    columns |= {
        "zenith": sun["apparent_zenith"],
        "azimuth": sun["azimuth"],
        "hour": times.hour,
    }
    daylight = sun["apparent_zenith"].to_numpy() < 88
    return {key: np.asarray(column)[daylight] for key, column in columns.items()}


def solar_inner(x: np.ndarray) -> np.ndarray:
    """Tilt, azimuth (deg), ground cover, DC/AC
    -> 24 mean hourly AC kW, capital cost ($/day)."""
    import pvlib

    tilt, azimuth, cover, dc_ac = x
    w = _weather()
    sun = w["zenith"], w["azimuth"]
    light = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, *sun, w["dni"], w["ghi"], w["dhi"]
    )
    shaded = pvlib.shading.shaded_fraction1d(
        *sun, azimuth - 90.0, tilt, collector_width=1.0, pitch=1.0 / cover
    )
    masked = pvlib.shading.sky_diffuse_passias(
        pvlib.shading.masking_angle(tilt, cover, 0.5)
    )
    glass = pvlib.iam.ashrae(pvlib.irradiance.aoi(tilt, azimuth, *sun))
    effective = (
        light["poa_direct"] * glass * (1 - shaded)
        + light["poa_sky_diffuse"] * (1 - masked)
        + light["poa_ground_diffuse"] * (1 - cover)
    )
    cell = pvlib.temperature.faiman(effective, w["temp_air"], w["wind_speed"])
    peak = 2000.0 * cover  # kW
    dc = 0.9 * pvlib.pvsystem.pvwatts_dc(effective, cell, peak, -0.0037)
    ac = pvlib.inverter.pvwatts(dc, peak / dc_ac / 0.96)
    capital = peak * (750.0 + 200.0 / dc_ac) * 0.08 / 365
    return np.append(np.bincount(w["hour"], weights=ac, minlength=24) / 365, capital)


def solar_outer(h: np.ndarray, z: np.ndarray) -> float:
    """Battery energy (kWh) and power (kW) -> $/day; it stores sun for the evening."""
    capacity, rating = z
    stored = bill = highest = 0.0
    for demand, price in zip(LOAD - h[:24], TARIFF, strict=True):
        if demand < 0:
            charge = min(-demand, rating, (capacity - stored) / 0.9)
            stored += 0.9 * charge
            bill += 0.02 * (demand + charge)
        else:
            discharge = min(demand, rating, stored) if price > 0.2 else 0.0
            stored -= discharge
            bill += price * (demand - discharge)
            highest = max(highest, demand - discharge)
    battery = (280.0 * capacity + 250.0 * rating) * 0.12 / 365
    return float(h[24] + battery + bill + 0.3 * highest)


def solar() -> Chain:
    links = [
        Link(solar_inner, [(0.0, 60.0), (110.0, 270.0), (0.2, 0.9), (1.0, 2.0)]),
        Link(solar_outer, [(0.0, 4000.0), (0.0, 800.0)]),
    ]
    return Chain(links, minimum=862.474543)


# kinetics: SciPy batch fermentation -> misfit to noisy measurements

SAMPLE_TIMES = np.linspace(1.0, 40.0, 40)  # h
SENSOR_SD = np.repeat([0.2, 2.0, 1.0], len(SAMPLE_TIMES))  # g/L


def kinetics_inner(x: np.ndarray) -> np.ndarray:
    """Top growth rate (1/h), Monod constant (g/L), ethanol inhibition (g/L),
    biomass yield, ethanol yield, death rate (1/h)
    -> biomass, sugar and ethanol (g/L) at 40 times each."""
    mu_max, k_sugar, k_ethanol, y_biomass, y_ethanol, death = x

    def rates(_: float, state: np.ndarray) -> list[float]:
        biomass, sugar, ethanol = state
        growth = (
            mu_max
            * biomass
            * sugar
            / (k_sugar + abs(sugar))
            / (1 + ethanol / k_ethanol)
        )
        uptake = growth / y_biomass
        return [growth - death * biomass, -uptake, y_ethanol * uptake]

    run = solve_ivp(
        rates, (0, 40), [0.3, 100, 0], "LSODA", SAMPLE_TIMES, rtol=1e-8, atol=1e-9
    )
    return run.y.ravel()


def kinetics() -> Chain:
    truth = kinetics_inner(np.array([0.33, 9.0, 28.0, 0.09, 0.45, 0.025]))
    measured = truth + SENSOR_SD * np.random.RandomState(7).standard_normal(truth.size)
    limits = [
        (0.1, 0.8),
        (0.5, 30.0),
        (5.0, 100.0),
        (0.03, 0.2),
        (0.3, 0.51),
        (0.0, 0.1),
    ]
    return least_squares(
        Link(kinetics_inner, limits), Measurements(measured, SENSOR_SD), 117.643645
    )


# truss: the classic ten-bar cantilever in anaStruct -> penalised weight

JOINTS = [(720, 360), (720, 0), (360, 360), (360, 0), (0, 360), (0, 0)]  # in
BARS = [(4, 2), (2, 0), (5, 3), (3, 1), (3, 2), (1, 0), (4, 3), (5, 2), (2, 1), (3, 0)]


def truss_inner(x: np.ndarray) -> np.ndarray:
    """10 areas (in2) -> weight (lb), 10 stresses (ksi), 4 vertical deflections (in)."""
    from anastruct import SystemElements

    frame = SystemElements()
    bars = [
        frame.add_truss_element([JOINTS[a], JOINTS[b]], EA=1e4 * area)
        for (a, b), area in zip(BARS, x, strict=True)
    ]
    nodes = [frame.find_node_id(joint) for joint in JOINTS]
    frame.add_support_hinged(nodes[4:])
    for node in (nodes[1], nodes[3]):
        frame.point_load(node, Fy=-100.0)
    frame.solve()
    forces = np.array([frame.get_element_results(bar)["Nmax"] for bar in bars])
    sag = [frame.get_node_displacements(node)["uy"] for node in nodes[:4]]
    lengths = [math.dist(JOINTS[a], JOINTS[b]) for a, b in BARS]
    return np.array([0.1 * np.dot(lengths, x), *(forces / x), *sag])


def truss_outer(h: np.ndarray, z: np.ndarray) -> float:
    """Weight (lb), with an exact penalty on stress over 25 ksi or sag over 2 in."""
    usage = max(np.abs(h[1:11]).max() / 25.0, np.abs(h[11:]).max() / 2.0)
    return float(h[0] * (1 + 2 * max(0.0, usage - 1)))


def truss() -> Chain:
    links = [Link(truss_inner, [(0.1, 35.0)] * 10), Link(truss_outer)]
    return Chain(links, minimum=5060.85366)
