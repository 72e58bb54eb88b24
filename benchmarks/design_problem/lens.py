"""An antireflection coating of four layers, on which the defaults were tuned.

The optics come from tmm (Byrnes). The indices are typical ones, and the prices are made
up.
"""

import numpy as np

from benchmarks.design_problem.statement import Design
from botorch_nested import Variable

WAVELENGTHS = np.linspace(420.0, 680.0, 11)  # nm
# The index at 550 nm, Cauchy's B in square microns, and the rate in nm an hour.
MATERIALS = {
    "hafnia": (1.95, 0.015, 900.0),
    "titania": (2.35, 0.060, 500.0),
    "alumina": (1.65, 0.005, 1400.0),
    "zirconia": (2.05, 0.020, 1000.0),
    "tantala": (2.12, 0.025, 700.0),
}


def stack(x: np.ndarray) -> np.ndarray:
    """Four thicknesses and a material -> 11 reflectances (%), and hours of coating."""
    import tmm

    *depths, position = x
    index, dispersion, rate = list(MATERIALS.values())[int(position)]
    spectrum = []
    for wavelength in WAVELENGTHS:
        high = index + dispersion * ((1e3 / wavelength) ** 2 - 0.55**-2)
        indices = [1.0, 1.38, high, 1.46, high, 1.52]
        light = tmm.coh_tmm("s", indices, [np.inf, *depths, np.inf], 0, wavelength)
        spectrum.append(100 * light["R"])
    hours = (depths[0] + depths[2]) / 1800.0 + (depths[1] + depths[3]) / rate
    return np.append(spectrum, hours)


def cost(h: np.ndarray, _: np.ndarray | None = None) -> float:
    """Lost light, the tint of an uneven spectrum, and the time in the coater."""
    return float(h[:-1].mean() + 0.5 * h[:-1].std() + 0.5 * h[-1])


LENS = Design(
    # In nm, from the air in: magnesium fluoride, the material, silica, the material.
    variables={
        "cap": Variable(60, 130, step=5),
        "upper": Variable(10, 150),
        "spacer": Variable(10, 60),
        "lower": Variable(5, 40),
    },
    materials=list(MATERIALS),
    # A thicker stack would crack.
    summed=("cap", "lower", "spacer", "upper"),
    limit=240,
    simulate=stack,
    cost=cost,
)
